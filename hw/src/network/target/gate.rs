//! Checks each parsed request, and hands it on.
//!
//! A request is served only in its own epoch. A node's writes are applied in the order of their
//! numbers: an earlier one is only acknowledged again, so a late duplicate never overwrites newer
//! data, and a later one is dropped until the missing one has come.
//!
//! Only a write can be held back, and only by the media. Nothing here waits for the wire, so pause
//! frames cannot deadlock.
//!
//! Latency: none for the payload. A write's first word waits 1 cycle.

use moneta_abi::network::MAX_NODES;

use crate::network::packets::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Ruling {
    /// It is a reply, or has been dealt with.
    Pass,
    Read,
    Item,
    /// It has yet to be announced, and is to be applied or only acknowledged.
    Apply,
    Acknowledge,
    Copy,
}

block! {
    pub struct Gate() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub node_config: Signal<In, NodeConfig>,
        pub capacity: Signal<In, Bits<CAPACITY_BITS>>,
        pub opened: Signal<In, Header>,
        pub judging: Signal<In, bool>,
        pub content: Sink<Content>,
        pub read: Notify<Header>,
        pub item: Notify<ControlPacket>,
        pub accepted: Source<Accepted>,
        pub words: Source<Word>,
        pub malformed: Signal<Out, bool>,
        pub refused: Signal<Out, bool>,
        pub duplicate: Signal<Out, bool>,
        max_words: Constant<Span> = constant(SLOT_WORDS),
        next_numbers: Table<Bits<32>> = Table::new(MAX_NODES),
        measure: Measure,
        ruling: Reg<Ruling>,
        epoch: DFF<Epoch>,
        in_array: DFF<bool>,
        kind: Signal<Local, Kind>,
        reach: Signal<Local, Bits<14>>,
        ahead: Signal<Local, Bits<32>>,
        from_host: Signal<Local, bool>,
    }
}

impl Logic for Gate {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, ruling, epoch, in_array);
        clock!(self, clock, next_numbers);
        self.ruling.reset.next = self.reset.val();
        self.epoch.d.next = self.node_config.val().epoch;
        self.next_numbers.reset.next =
            self.reset.val() || (self.epoch.q.val() != self.node_config.val().epoch);

        self.kind.next = self.opened.val().kind;
        self.from_host.next = self.opened.val().origin == Origin::Mailbox;
        self.measure.header.next = self.opened.val();
        self.reach.next = bit_cast::<14, ADDRESS_BITS>(self.opened.val().address & COLUMN_MASK)
            + bit_cast::<14, COLUMN_BITS>(self.opened.val().length_less_one);
        self.in_array.d.next = (bit_cast::<CAPACITY_BITS, ADDRESS_BITS>(self.opened.val().address)
            < self.capacity.val())
            && !self.reach.val().get_bit(13)
            && ((self.kind.val() != Kind::Read)
                || (self.measure.span.val() <= self.max_words.val()));
        self.next_numbers.read_address.next = bit_cast::<16, 4>(self.opened.val().node);
        self.next_numbers.write_address.next = bit_cast::<16, 4>(self.opened.val().node);
        self.next_numbers.write_data.next = self.opened.val().number + 1;
        self.next_numbers.write_enable.next = false;
        self.ahead.next = self.opened.val().number - self.next_numbers.read_data.val();

        self.read.valid.next = self.ruling.q.val() == Ruling::Read;
        self.read.item.next = self.opened.val();
        self.item.valid.next = (self.ruling.q.val() == Ruling::Item) && self.content.valid.val();
        self.item.item.next.header = self.opened.val();
        self.item.item.next.data = self.content.item.val().data;
        self.accepted.valid.next =
            (self.ruling.q.val() == Ruling::Apply) || (self.ruling.q.val() == Ruling::Acknowledge);
        self.accepted.item.next.header = self.opened.val();
        self.accepted.item.next.applies = self.ruling.q.val() == Ruling::Apply;
        self.words.valid.next = (self.ruling.q.val() == Ruling::Copy) && self.content.valid.val();
        self.words.item.next = self.content.item.val().data;
        self.content.ready.next = !self.accepted.valid.val()
            && ((self.ruling.q.val() != Ruling::Copy) || self.words.ready.val());

        if self.read.valid.val() || self.item.valid.val() {
            self.ruling.d.next = Ruling::Pass;
        } else if self.accepted.valid.val() && self.accepted.ready.val() {
            self.ruling.d.next = Ruling::Pass;
            if (self.ruling.q.val() == Ruling::Apply) && (self.kind.val() == Kind::Write) {
                self.ruling.d.next = Ruling::Copy;
            }
        }

        self.malformed.next = false;
        self.refused.next = false;
        self.duplicate.next = false;
        if self.judging.val() {
            self.ruling.d.next = Ruling::Pass;
            if (self.kind.val() == Kind::Get) || (self.kind.val() == Kind::Set) {
                self.ruling.d.next = Ruling::Item;
            } else if (self.kind.val() != Kind::Data) && (self.kind.val() != Kind::Done) {
                if !self.in_array.q.val() {
                    self.malformed.next = true;
                } else if (self.opened.val().epoch != self.node_config.val().epoch)
                    || (!self.node_config.val().serving && !self.from_host.val())
                {
                    self.refused.next = true;
                } else if self.kind.val() == Kind::Read {
                    self.ruling.d.next = Ruling::Read;
                } else if self.kind.val() == Kind::Confirm {
                    self.ruling.d.next = Ruling::Acknowledge;
                } else if self.from_host.val() || (self.ahead.val() == 0) {
                    self.ruling.d.next = Ruling::Apply;
                    self.next_numbers.write_enable.next = !self.from_host.val();
                } else if self.ahead.val().get_bit(31) {
                    self.ruling.d.next = Ruling::Acknowledge;
                    self.duplicate.next = true;
                } else {
                    self.refused.next = true;
                }
            }
        }
    }
}
