//! Sends each segment to its controller as a command header and its words, or to the permission table.
//!
//! The header waits for the first word, so that no bank is held during the DMA's round trip.
//!
//! Latency: 1 cycle for the header, then none. Two more cycles pass between segments.

use super::scoreboard::Sent;
use crate::controller::CommandHeader;
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Outgoing {
    pub line: Line,
    pub first: Column,
    pub last: Column,
    pub controller: ControllerIndex,
    pub tag: PhysicalTag,
    pub action: Action,
    pub finishes: bool,
    pub is_for_target: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Sending {
    Idle,
    /// The scoreboard takes a cycle to answer.
    Enquire,
    CommandHeader,
    Words,
    Batch,
    Record,
}

block! {
    pub struct Sender() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub outgoing: Sink<Outgoing>,
        pub words: Sink<Payload>,
        pub to_ring: Source<Flit>,
        pub batch: Source<TableWord>,
        /// Shows the segment from `Enquire` on, and is valid once it has been sent.
        pub sent: Notify<Sent>,
        /// Its header leaves.
        pub ordered: Signal<Out, bool>,
        pub has_credit: Signal<In, bool>,
        pub stalled: Signal<Out, bool>,
        state: Reg<Sending>,
        current: DFF<Outgoing>,
        size: DFF<Bits<10>>,
        unsent: DFF<Bits<10>>,
        failed: DFF<bool>,
        header: Signal<Local, CommandHeader>,
        is_zero: Signal<Local, bool>,
    }
}

impl Logic for Sender {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, current, size, unsent, failed);
        self.state.reset.next = self.reset.val();

        self.is_zero.next = self.current.q.val().action == Action::Zero;
        self.header.next.line = self.current.q.val().line;
        self.header.next.first = self.current.q.val().first;
        self.header.next.last = self.current.q.val().last;

        self.outgoing.ready.next = self.state.q.val() == Sending::Idle;
        self.words.ready.next = false;
        self.ordered.next = false;
        self.stalled.next =
            (self.state.q.val() == Sending::CommandHeader) && !self.has_credit.val();
        self.to_ring.valid.next = false;
        self.to_ring.item.next.data = self.words.item.val().data;
        self.to_ring.item.next.index = 0.into();
        self.to_ring.item.next.slot = 0.into();
        self.to_ring.item.next.to = bit_cast::<4, CONTROLLER_BITS>(self.current.q.val().controller);
        self.to_ring.item.next.kind = FlitKind::Data;
        self.batch.valid.next = (self.state.q.val() == Sending::Batch) && self.words.valid.val();
        self.batch.item.next.data = self.words.item.val().data;
        self.batch.item.next.failed = self.words.item.val().failed;
        self.batch.item.next.last = self.unsent.q.val() == 1;
        self.batch.item.next.tag = self.current.q.val().tag;
        self.sent.valid.next = self.state.q.val() == Sending::Record;
        self.sent.item.next.words = self.size.q.val();
        self.sent.item.next.controller = self.current.q.val().controller;
        self.sent.item.next.tag = self.current.q.val().tag;
        self.sent.item.next.finishes = self.current.q.val().finishes;
        self.sent.item.next.is_for_target = self.current.q.val().is_for_target;
        self.sent.item.next.failed = self.failed.q.val();

        match self.state.q.val() {
            Sending::Idle => {
                self.current.d.next = self.outgoing.item.val();
                self.failed.d.next = false;
                self.size.d.next =
                    bit_cast::<10, COLUMN_BITS>(self.outgoing.item.val().last >> WORD_SHIFT)
                        - bit_cast::<10, COLUMN_BITS>(self.outgoing.item.val().first >> WORD_SHIFT)
                        + 1;
                if self.outgoing.valid.val() {
                    self.state.d.next = Sending::Enquire;
                }
            }
            Sending::Enquire => {
                self.unsent.d.next = self.size.q.val();
                self.state.d.next = Sending::CommandHeader;
                if self.current.q.val().action == Action::UpdateTable {
                    self.state.d.next = Sending::Batch;
                }
            }
            Sending::CommandHeader => {
                self.to_ring.valid.next =
                    self.has_credit.val() && (self.is_zero.val() || self.words.valid.val());
                self.to_ring.item.next.data =
                    bit_cast::<128, { CommandHeader::BITS }>(self.header.val().into());
                self.to_ring.item.next.kind = FlitKind::Write;
                if self.is_zero.val() {
                    self.to_ring.item.next.kind = FlitKind::Zero;
                }
                if self.to_ring.valid.val() && self.to_ring.ready.val() {
                    self.ordered.next = true;
                    self.state.d.next = Sending::Words;
                    if self.is_zero.val() {
                        self.state.d.next = Sending::Record;
                    }
                }
            }
            Sending::Words => {
                self.to_ring.valid.next = self.words.valid.val();
                self.words.ready.next = self.to_ring.ready.val();
                if self.words.item.val().failed {
                    self.to_ring.item.next.kind = FlitKind::Skip;
                }
                if self.words.valid.val() && self.to_ring.ready.val() {
                    self.failed.d.next = self.failed.q.val() || self.words.item.val().failed;
                    self.unsent.d.next = self.unsent.q.val() - 1;
                    if self.unsent.q.val() == 1 {
                        self.state.d.next = Sending::Record;
                    }
                }
            }
            Sending::Batch => {
                self.words.ready.next = self.batch.ready.val();
                if self.words.valid.val() && self.batch.ready.val() {
                    self.unsent.d.next = self.unsent.q.val() - 1;
                    if self.unsent.q.val() == 1 {
                        self.state.d.next = Sending::Idle;
                    }
                }
            }
            Sending::Record => self.state.d.next = Sending::Idle,
        }
    }
}
