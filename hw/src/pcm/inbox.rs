//! Queues what the ring delivers, and serves reads and writes alternately. The scheduler's buffers
//! and credit guarantee the room.
//!
//! Latency: 2 cycles, and 3 for words.

use super::access::{Access, Work};
use crate::controller::CommandHeader;
use crate::controller::{QUEUED_WORDS, QUEUED_WRITES};
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};

block! {
    pub struct Inbox(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub from_ring: Listen<Flit>,
        pub access: Source<Access>,
        pub words: Source<Payload>,
        reads: Fifo<Access> = Fifo::new(config.buffers),
        writes: Fifo<Access> = Fifo::new(QUEUED_WRITES),
        data: Fifo<Payload> = Fifo::new(QUEUED_WORDS),
        next_word: Stage<Payload>,
        writes_turn: Reg<bool>,
        kind: Signal<Local, FlitKind>,
        header: Signal<Local, CommandHeader>,
        arriving: Signal<Local, Access>,
        writing: Signal<Local, bool>,
    }
}

impl Logic for Inbox {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, writes_turn);
        clock!(self, clock, reads, writes, data, next_word);
        self.next_word.reset.next = self.reset.val();
        self.reads.reset.next = self.reset.val();
        self.writes.reset.next = self.reset.val();
        self.data.reset.next = self.reset.val();
        self.writes_turn.reset.next = self.reset.val();

        self.kind.next = self.from_ring.item.val().kind;
        self.header.next = self.from_ring.item.val().data.into();
        self.arriving.next.line = self.header.val().line;
        self.arriving.next.first = self.header.val().first;
        self.arriving.next.last = self.header.val().last;
        self.arriving.next.slot = self.from_ring.item.val().slot;
        match self.kind.val() {
            FlitKind::Read => self.arriving.next.work = Work::Read,
            FlitKind::Zero => self.arriving.next.work = Work::Zero,
            _ => self.arriving.next.work = Work::Write,
        }
        self.reads.push.valid.next =
            self.from_ring.valid.val() && (self.kind.val() == FlitKind::Read);
        self.reads.push.item.next = self.arriving.val();
        self.writes.push.valid.next = self.from_ring.valid.val()
            && ((self.kind.val() == FlitKind::Write) || (self.kind.val() == FlitKind::Zero));
        self.writes.push.item.next = self.arriving.val();
        self.data.push.valid.next = self.from_ring.valid.val()
            && ((self.kind.val() == FlitKind::Data) || (self.kind.val() == FlitKind::Skip));
        self.data.push.item.next.data = self.from_ring.item.val().data;
        self.data.push.item.next.failed = self.kind.val() == FlitKind::Skip;
        Source::<Payload>::join(&mut self.data.pop, &mut self.next_word.enter);
        Source::<Payload>::link(&mut self.words, &mut self.next_word.leave);

        self.writing.next = self.writes.pop.valid.val()
            && (self.writes_turn.q.val() || !self.reads.pop.valid.val());
        self.access.valid.next = self.reads.pop.valid.val() || self.writes.pop.valid.val();
        self.access.item.next = self.reads.pop.item.val();
        if self.writing.val() {
            self.access.item.next = self.writes.pop.item.val();
        }
        self.reads.pop.ready.next = self.access.ready.val() && !self.writing.val();
        self.writes.pop.ready.next = self.access.ready.val() && self.writing.val();
        if self.access.valid.val() && self.access.ready.val() {
            self.writes_turn.d.next = !self.writing.val();
        }
    }
}
