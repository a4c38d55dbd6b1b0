//! Reads a command's sectors from the memory port into the page buffer.
//!
//! A sector that leaves a remainder is decoded, and then read a second time with its wrong bits flipped. It
//! is sound only if it then leaves none, and has the right checksum.
//!
//! Latency: 40 cycles a sector, and the port's. A sector with errors takes twice that, and the decoder's.

use super::engine::Load;
use super::messages::BufferWrite;
use crate::controller::{PortOperation, PortRequest, PortResponse};
use crate::nand::ecc::{Parity, SectorWord, WordErrors};
use crate::nand::messages::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Loading {
    Idle,
    Begin,
    Words,
    Judge,
    Decoding,
}

block! {
    pub struct Loader() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub page_words: Signal<In, PageWord>,
        pub command: Signal<In, FlashCommand>,
        pub start: Signal<In, bool>,
        pub source: Signal<In, Load>,
        pub loaded: Notify<bool>,
        /// The bits that were corrected in a sound sector.
        pub corrected: Notify<Bits<4>>,
        pub request: Source<PortRequest>,
        pub may_read: Signal<In, bool>,
        pub response: Listen<PortResponse>,
        pub to_buffer: Notify<BufferWrite>,
        pub to_divider: Notify<SectorWord>,
        pub divider_is_busy: Signal<In, bool>,
        pub checksum: Signal<In, Bits<CHECKSUM_BITS>>,
        pub remainder: Signal<In, Parity>,
        pub decode: Notify<Parity>,
        pub sector_words: Signal<Out, Bits<6>>,
        pub decoded: Listen<Bits<4>>,
        pub errors: Sink<WordErrors>,
        state: Reg<Loading>,
        sector: DFF<Sector>,
        size: DFF<Bits<6>>,
        is_second_pass: DFF<bool>,
        flipped: DFF<Bits<4>>,
        address: DFF<PortWord>,
        to_ask: DFF<Bits<6>>,
        /// The words of the sector that are still to come. The check word comes at 0.
        left: DFF<Bits<6>>,
        next_word: DFF<PageWord>,
        has_word: Reg<bool>,
        word: DFF<SectorWord>,
        first_word: Signal<Local, PageWord>,
        rest: Signal<Local, PageWord>,
        arriving: Signal<Local, bool>,
        stored_checksum: Signal<Local, Bits<CHECKSUM_BITS>>,
    }
}

impl Logic for Loader {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(
            self,
            clock,
            state,
            sector,
            size,
            is_second_pass,
            flipped,
            address,
            to_ask,
            left,
            next_word,
            word
        );
        clock!(self, clock, has_word);
        self.state.reset.next = self.reset.val();
        self.has_word.reset.next = self.reset.val();
        self.sector_words.next = 0.into();
        if self.state.q.val() == Loading::Decoding {
            self.sector_words.next = self.size.q.val();
        }
        self.first_word.next = bit_cast::<PAGE_WORD_BITS, SECTOR_NUMBER_BITS>(self.sector.q.val())
            << SECTOR_WORDS_SHIFT;
        self.rest.next = self.page_words.val() - self.first_word.val();

        self.request.valid.next = (self.state.q.val() == Loading::Words)
            && self.to_ask.q.val().any()
            && self.may_read.val();
        self.request.item.next.operation = PortOperation::Read;
        self.request.item.next.address = bit_cast::<PORT_ADDRESS_BITS, 32>(self.address.q.val());
        self.request.item.next.data = 0.into();
        self.request.item.next.enables = 0.into();
        self.request.item.next.closes = false;
        if self.request.valid.val() && self.request.ready.val() {
            self.address.d.next = self.address.q.val() + 1;
            self.to_ask.d.next = self.to_ask.q.val() - 1;
        }

        self.arriving.next = (self.state.q.val() == Loading::Words)
            && (self.response.valid.val() || self.source.val().is_filled);
        self.errors.ready.next = self.arriving.val()
            && self.errors.valid.val()
            && (self.errors.item.val().word == self.left.q.val());
        self.has_word.d.next = self.arriving.val();
        if self.arriving.val() {
            self.word.d.next.data = self.response.item.val().data;
            if self.source.val().is_filled {
                self.word.d.next.data = self.source.val().filler;
            } else if self.errors.ready.val() {
                self.word.d.next.data = self.response.item.val().data ^ self.errors.item.val().mask;
            }
            self.word.d.next.is_first = self.left.q.val() == self.size.q.val();
            self.word.d.next.is_check = self.left.q.val() == 0;
            self.left.d.next = self.left.q.val() - 1;
        }
        self.to_divider.valid.next = self.has_word.q.val() && !self.source.val().is_filled;
        self.to_divider.item.next = self.word.q.val();
        self.to_buffer.valid.next = self.has_word.q.val() && !self.word.q.val().is_check;
        self.to_buffer.item.next.data = self.word.q.val().data;
        self.to_buffer.item.next.word = self.next_word.q.val();
        if self.to_buffer.valid.val() {
            self.next_word.d.next = self.next_word.q.val() + 1;
        }

        self.stored_checksum.next =
            bit_cast::<CHECKSUM_BITS, WORD_BITS>(self.word.q.val().data >> PARITY_SHIFT);
        self.decode.valid.next = false;
        self.decode.item.next = 0.into();
        self.loaded.valid.next = false;
        self.loaded.item.next = false;
        self.corrected.valid.next = false;
        self.corrected.item.next = self.flipped.q.val();

        match self.state.q.val() {
            Loading::Idle => {
                if self.start.val() {
                    self.sector.d.next = self.command.val().first_sector;
                    self.is_second_pass.d.next = false;
                    self.state.d.next = Loading::Begin;
                }
            }
            Loading::Begin => {
                self.size.d.next = SECTOR_WORDS.into();
                if self.rest.val() < SECTOR_WORDS {
                    self.size.d.next = bit_cast::<6, PAGE_WORD_BITS>(self.rest.val());
                }
                self.left.d.next = self.size.d.val();
                self.to_ask.d.next = self.size.d.val() + 1;
                if self.source.val().is_filled {
                    self.to_ask.d.next = 0.into();
                }
                self.next_word.d.next = self.first_word.val();
                self.address.d.next = self.command.val().seal_at
                    + bit_cast::<32, PAGE_WORD_BITS>(self.first_word.val())
                    + bit_cast::<32, SECTOR_NUMBER_BITS>(self.sector.q.val())
                    + 1;
                self.state.d.next = Loading::Words;
            }
            Loading::Words => {
                if self.arriving.val() && (self.left.q.val() == 0) {
                    self.state.d.next = Loading::Judge;
                }
            }
            Loading::Judge => {
                if self.has_word.q.val() || self.divider_is_busy.val() {
                    self.state.d.next = Loading::Judge;
                } else if self.source.val().is_filled
                    || (!self.remainder.val().any()
                        && (self.checksum.val() == self.stored_checksum.val()))
                {
                    self.corrected.valid.next = self.is_second_pass.q.val();
                    self.is_second_pass.d.next = false;
                    self.sector.d.next = self.sector.q.val() + 1;
                    self.state.d.next = Loading::Begin;
                    if self.sector.q.val() == self.command.val().last_sector {
                        self.loaded.valid.next = true;
                        self.loaded.item.next = true;
                        self.state.d.next = Loading::Idle;
                    }
                } else if self.remainder.val().any() && !self.is_second_pass.q.val() {
                    self.decode.valid.next = true;
                    self.decode.item.next = self.remainder.val();
                    self.state.d.next = Loading::Decoding;
                } else {
                    self.loaded.valid.next = true;
                    self.state.d.next = Loading::Idle;
                }
            }
            Loading::Decoding => {
                if self.decoded.valid.val() {
                    self.flipped.d.next = self.decoded.item.val();
                    self.is_second_pass.d.next = true;
                    self.state.d.next = Loading::Begin;
                }
            }
        }
    }
}
