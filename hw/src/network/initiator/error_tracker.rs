//! Passes on the ends of all requests, and fails each that has had a remote fragment fail.
//!
//! Latency: none. A failure counts from the next cycle.

use crate::prelude::*;

block! {
    pub struct ErrorTracker() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub failures: Vec<Listen<PhysicalTag>> = several(2),
        pub enter: Sink<Finished>,
        pub leave: Source<Finished>,
        failed: Reg<Bits<64>>,
        tag_bit: Signal<Local, Bits<64>>,
        marked: Signal<Local, Bits<64>>,
    }
}

impl Logic for ErrorTracker {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, failed);
        self.failed.reset.next = self.reset.val();

        self.tag_bit.next = bits::<64>(1) << self.enter.item.val().tag;
        self.enter.ready.next = self.leave.ready.val();
        self.leave.valid.next = self.enter.valid.val();
        self.leave.item.next = self.enter.item.val();
        if (self.failed.q.val() & self.tag_bit.val()).any() {
            self.leave.item.next.status = Status::DmaError;
        }

        self.marked.next = self.failed.q.val();
        if self.enter.valid.val() && self.leave.ready.val() {
            self.marked.next = self.failed.q.val() & !self.tag_bit.val();
        }
        for i in 0..self.failures.len() {
            if self.failures[i].valid.val() {
                self.marked.next =
                    self.marked.val() | (bits::<64>(1) << self.failures[i].item.val());
            }
        }
        self.failed.d.next = self.marked.val();
    }
}
