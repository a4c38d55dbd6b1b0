//! Sends each checked request to the read queue, to the write queue, or straight to its end.
//!
//! In ordered mode a request waits here until the queues are empty and nothing runs in the other
//! direction. Each pipeline keeps its own order, so all requests then take effect as they arrived.
//!
//! A drain waits to one side for the requests admitted before it, and holds up nobody.
//!
//! Latency: none into the queues.

use super::Transfer;
use crate::prelude::*;

/// A request that the scheduler has taken on, for the counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Admitted {
    pub length: Bits<LENGTH_BITS>,
    pub action: Action,
    pub from_client: bool,
}

block! {
    pub struct Admission() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub ordered: Signal<In, bool>,
        pub queues_empty: Signal<In, bool>,
        pub transfer: Sink<Transfer>,
        pub read: Source<Transfer>,
        pub write: Source<Transfer>,
        pub finished: Source<Finished>,
        pub ended: Listen<Finished>,
        pub admitted: Notify<Admitted>,
        /// Sets of physical tags: the running reads and writes, and those that the drain waits for.
        reading: Reg<Bits<64>>,
        writing: Reg<Bits<64>>,
        awaited: DFF<Bits<64>>,
        /// Each set may have members. These fall a cycle after it empties.
        any_reading: Reg<bool>,
        any_writing: Reg<bool>,
        any_awaited: DFF<bool>,
        draining: Reg<bool>,
        drain_tag: DFF<PhysicalTag>,
        ends: Stage<Finished>,
        ongoing: Signal<Local, Bits<64>>,
        tag_bit: Signal<Local, Bits<64>>,
        drained: Signal<Local, bool>,
    }
}

impl Logic for Admission {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, reading, writing, awaited, draining, drain_tag);
        clock!(self, clock, ends, any_reading, any_writing, any_awaited);
        self.any_reading.reset.next = self.reset.val();
        self.any_writing.reset.next = self.reset.val();
        self.reading.reset.next = self.reset.val();
        self.writing.reset.next = self.reset.val();
        self.draining.reset.next = self.reset.val();
        self.ends.reset.next = self.reset.val();
        Source::<Finished>::link(&mut self.finished, &mut self.ends.leave);

        self.ongoing.next = !bits::<64>(0);
        if self.ended.valid.val() {
            self.ongoing.next = !(bits::<64>(1) << self.ended.item.val().tag);
        }
        self.reading.d.next = self.reading.q.val() & self.ongoing.val();
        self.writing.d.next = self.writing.q.val() & self.ongoing.val();
        self.awaited.d.next = self.awaited.q.val() & self.ongoing.val();
        self.tag_bit.next = bits::<64>(1) << self.transfer.item.val().tag;

        self.any_reading.d.next = self.reading.q.val().any();
        self.any_writing.d.next = self.writing.q.val().any();
        self.any_awaited.d.next = self.awaited.q.val().any() || !self.draining.q.val();

        self.drained.next = self.draining.q.val() && !self.any_awaited.q.val();
        self.ends.enter.valid.next = self.drained.val();
        self.ends.enter.item.next.scheduled = false;
        self.ends.enter.item.next.reason = 0.into();
        self.ends.enter.item.next.tag = self.transfer.item.val().tag;
        self.ends.enter.item.next.status = self.transfer.item.val().status;
        if self.drained.val() {
            self.ends.enter.item.next.tag = self.drain_tag.q.val();
            self.ends.enter.item.next.status = Status::Ok;
            self.draining.d.next = !self.ends.enter.ready.val();
        }

        self.read.valid.next = false;
        self.read.item.next = self.transfer.item.val();
        self.write.valid.next = false;
        self.write.item.next = self.transfer.item.val();
        self.admitted.valid.next = false;
        self.admitted.item.next.length = self.transfer.item.val().length;
        self.admitted.item.next.action = self.transfer.item.val().action;
        self.admitted.item.next.from_client = self.transfer.item.val().channel.any();

        if !self.transfer.valid.val() {
            self.transfer.ready.next = false;
        } else if (self.transfer.item.val().status != Status::Ok)
            || (self.transfer.item.val().action == Action::Barrier)
        {
            // A barrier is dispatched only once its channel is idle, so it has nothing left to do.
            self.ends.enter.valid.next = true;
            self.transfer.ready.next = self.ends.enter.ready.val() && !self.drained.val();
        } else if self.transfer.item.val().action == Action::Drain {
            self.transfer.ready.next = !self.draining.q.val();
            if !self.draining.q.val() {
                self.draining.d.next = true;
                self.drain_tag.d.next = self.transfer.item.val().tag;
                self.awaited.d.next =
                    (self.reading.q.val() | self.writing.q.val()) & self.ongoing.val();
            }
        } else if self.transfer.item.val().action == Action::Read {
            self.read.valid.next =
                !self.ordered.val() || (self.queues_empty.val() && !self.any_writing.q.val());
            self.transfer.ready.next = self.read.valid.val() && self.read.ready.val();
            if self.transfer.ready.val() {
                self.admitted.valid.next = true;
                self.any_reading.d.next = true;
                self.reading.d.next =
                    (self.reading.q.val() & self.ongoing.val()) | self.tag_bit.val();
            }
        } else {
            self.write.valid.next =
                !self.ordered.val() || (self.queues_empty.val() && !self.any_reading.q.val());
            self.transfer.ready.next = self.write.valid.val() && self.write.ready.val();
            if self.transfer.ready.val() {
                self.admitted.valid.next = true;
                self.any_writing.d.next = true;
                self.writing.d.next =
                    (self.writing.q.val() & self.ongoing.val()) | self.tag_bit.val();
            }
        }
    }
}
