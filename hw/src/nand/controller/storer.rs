//! Writes the page buffer to the memory port, with a check word after each sector. The wrong bits that the
//! block's wear causes go in after the check words have been computed.
//!
//! Latency: 37 cycles a sector.

use crate::controller::{PortOperation, PortRequest};
use crate::nand::ecc::{Parity, SectorWord};
use crate::nand::messages::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Storing {
    Idle,
    Words,
    Checksum,
    Check,
}

block! {
    pub struct Storer() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub settings: Signal<In, ChannelSettings>,
        pub command: Signal<In, FlashCommand>,
        pub start: Signal<In, bool>,
        pub stored: Signal<Out, bool>,
        /// The page buffer's words, from the first.
        pub words: Sink<Payload>,
        pub request: Source<PortRequest>,
        pub to_divider: Notify<SectorWord>,
        pub divider_is_busy: Signal<In, bool>,
        pub checksum: Signal<In, Bits<CHECKSUM_BITS>>,
        pub remainder: Signal<In, Parity>,
        pub wrong_bit: Signal<In, Word>,
        pub advance: Signal<Out, bool>,
        state: Reg<Storing>,
        address: DFF<PortWord>,
        taken: DFF<PageWord>,
        writes: Stage<PortRequest>,
        word: Signal<Local, Word>,
        after: Signal<Local, PageWord>,
    }
}

impl Logic for Storer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, address, taken);
        clock!(self, clock, writes);
        self.state.reset.next = self.reset.val();
        self.writes.reset.next = self.reset.val();
        Source::<PortRequest>::link(&mut self.request, &mut self.writes.leave);

        self.word.next = 0.into();
        self.words.ready.next = false;
        self.writes.enter.valid.next = false;
        self.to_divider.valid.next = false;
        if self.state.q.val() == Storing::Words {
            self.words.ready.next = self.writes.enter.ready.val();
            self.writes.enter.valid.next = self.words.valid.val();
            self.to_divider.valid.next = self.words.valid.val() && self.writes.enter.ready.val();
            self.word.next = self.words.item.val().data;
            // Beyond what was fetched, the buffer holds another command's data.
            if !self.command.val().has_spare
                && (self.taken.q.val() >= self.settings.val().data_words)
            {
                self.word.next = !bits::<WORD_BITS>(0);
            }
        } else if (self.state.q.val() != Storing::Idle) && !self.divider_is_busy.val() {
            self.word.next =
                bit_cast::<WORD_BITS, CHECKSUM_BITS>(self.checksum.val()) << PARITY_SHIFT;
            if self.state.q.val() == Storing::Checksum {
                self.to_divider.valid.next = true;
            } else {
                self.word.next =
                    self.word.val() | bit_cast::<WORD_BITS, PARITY_BITS>(self.remainder.val());
                self.writes.enter.valid.next = true;
            }
        }
        self.to_divider.item.next.data = self.word.val();
        self.to_divider.item.next.is_check = self.state.q.val() == Storing::Checksum;
        self.to_divider.item.next.is_first =
            (self.state.q.val() == Storing::Words) && (self.taken.q.val().get_bits::<5>(0) == 0);

        self.writes.enter.item.next.operation = PortOperation::Write;
        self.writes.enter.item.next.address =
            bit_cast::<PORT_ADDRESS_BITS, 32>(self.address.q.val());
        self.writes.enter.item.next.enables = 0xffff.into();
        self.writes.enter.item.next.closes = self.state.q.val() == Storing::Check;
        self.writes.enter.item.next.data = 0.into();
        if self.writes.enter.valid.val() {
            self.writes.enter.item.next.data = self.word.val() ^ self.wrong_bit.val();
        }
        self.advance.next = self.writes.enter.valid.val() && self.writes.enter.ready.val();
        if self.advance.val() {
            self.address.d.next = self.address.q.val() + 1;
        }
        self.after.next = self.taken.q.val() + 1;
        self.stored.next = false;

        match self.state.q.val() {
            Storing::Idle => {
                if self.start.val() {
                    self.address.d.next = self.command.val().seal_at + 1;
                    self.taken.d.next = 0.into();
                    self.state.d.next = Storing::Words;
                }
            }
            Storing::Words => {
                if self.advance.val() {
                    self.taken.d.next = self.after.val();
                    if (self.after.val().get_bits::<5>(0) == 0)
                        || (self.after.val() == self.settings.val().page_words)
                    {
                        self.state.d.next = Storing::Checksum;
                    }
                }
            }
            Storing::Checksum => {
                if !self.divider_is_busy.val() {
                    self.state.d.next = Storing::Check;
                }
            }
            Storing::Check => {
                if self.advance.val() {
                    self.state.d.next = Storing::Words;
                    if self.taken.q.val() == self.settings.val().page_words {
                        self.stored.next = true;
                        self.state.d.next = Storing::Idle;
                    }
                }
            }
        }
    }
}
