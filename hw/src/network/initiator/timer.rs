//! Says when a retransmit queue has waited too long for an answer, and when it has done so too often.
//!
//! Latency: 2 cycles.

use moneta_abi::network::{ATTEMPTS, DOUBLINGS};

use crate::prelude::*;

block! {
    pub struct Timer() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub microseconds: Signal<In, Bits<32>>,
        pub timeout_us: Signal<In, Bits<20>>,
        /// Starts all over: an answer has come, or none is due.
        pub content: Signal<In, bool>,
        /// Starts this wait again: a request has only now left.
        pub sent: Signal<In, bool>,
        pub expired: Signal<Out, bool>,
        pub exhausted: Signal<Out, bool>,
        last_attempt: Constant<Bits<6>> = constant(ATTEMPTS - 1),
        doublings: Constant<Bits<6>> = constant(DOUBLINGS),
        since: DFF<Bits<32>>,
        limit: DFF<Bits<32>>,
        late: Reg<bool>,
        expiries: Reg<Bits<6>>,
        waited: Signal<Local, Bits<32>>,
    }
}

impl Logic for Timer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, since, limit, late, expiries);
        self.late.reset.next = self.reset.val();
        self.expiries.reset.next = self.reset.val();

        self.limit.d.next = bit_cast::<32, 20>(self.timeout_us.val()) << self.doublings.val();
        if self.expiries.q.val() < self.doublings.val() {
            self.limit.d.next = bit_cast::<32, 20>(self.timeout_us.val())
                << bit_cast::<2, 6>(self.expiries.q.val());
        }
        self.waited.next = self.microseconds.val() - self.since.q.val();
        self.late.d.next = self.waited.val() > self.limit.q.val();
        self.expired.next = self.late.q.val();
        self.exhausted.next =
            self.late.q.val() && (self.expiries.q.val() == self.last_attempt.val());
        if self.content.val() || self.sent.val() || self.late.q.val() {
            self.since.d.next = self.microseconds.val();
            self.late.d.next = false;
        }
        self.expiries.d.next = self.expiries.q.val() + self.late.q.val();
        if self.content.val() || self.exhausted.val() {
            self.expiries.d.next = 0.into();
        }
    }
}
