//! A queue in which requests take turns: the one in front gives up one stripe and goes to the back.
//! A small request so waits for one stripe of each large one, not for all of it.
//!
//! Latency: 4 cycles.

use moneta_abi::media::LINE_BYTES;

use super::Transfer;
use crate::prelude::*;

block! {
    pub struct Segmenter(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub transfer: Sink<Transfer>,
        pub segment: Source<Transfer>,
        /// The channel of each request whose last segment has left.
        pub issued: Source<Channel>,
        /// No request has a segment still to be cut.
        pub empty: Signal<Out, bool>,
        line_bytes: Constant<Bits<LENGTH_BITS>> = constant(LINE_BYTES),
        /// Deeper than there are tags, so that the front can always go to the back.
        queue: Fifo<Transfer> = Fifo::new(2 * config.tags),
        head: RegisterSlice<Transfer>,
        cut: RegisterSlice<Transfer>,
        issues: Stage<Channel>,
        /// What is left of the request that was in front a cycle ago.
        going_back: Reg<bool>,
        rest: DFF<Transfer>,
        front: Signal<Local, Transfer>,
        room: Signal<Local, Bits<LENGTH_BITS>>,
        next_controller: Signal<Local, Bits<4>>,
    }
}

impl Logic for Segmenter {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, queue, head, cut, issues, going_back, rest);
        self.going_back.reset.next = self.reset.val();
        self.queue.reset.next = self.reset.val();
        self.head.reset.next = self.reset.val();
        self.cut.reset.next = self.reset.val();
        self.issues.reset.next = self.reset.val();
        Source::<Channel>::link(&mut self.issued, &mut self.issues.leave);
        self.empty.next =
            self.queue.empty.val() && !self.head.leave.valid.val() && !self.going_back.q.val();

        Source::<Transfer>::join(&mut self.queue.pop, &mut self.head.enter);
        self.front.next = self.head.leave.item.val();
        self.room.next =
            self.line_bytes.val() - bit_cast::<LENGTH_BITS, COLUMN_BITS>(self.front.val().column);
        self.cut.enter.valid.next = self.head.leave.valid.val();
        self.head.leave.ready.next = self.cut.enter.ready.val();
        self.cut.enter.item.next = self.front.val();
        if !self.front.val().last {
            self.cut.enter.item.next.length = self.room.val();
        }

        self.going_back.d.next =
            self.head.leave.valid.val() && self.cut.enter.ready.val() && !self.front.val().last;
        self.rest.d.next = self.front.val();
        self.rest.d.next.length = self.front.val().length - self.room.val();
        self.rest.d.next.first =
            self.front.val().first + self.room.val().get_bits::<BUFFER_OFFSET_BITS>(0);
        self.rest.d.next.column = 0.into();
        self.next_controller.next = bit_cast::<4, CONTROLLER_BITS>(self.front.val().controller) + 1;
        self.rest.d.next.controller = self.next_controller.val().get_bits::<CONTROLLER_BITS>(0);
        if self.next_controller.val() == self.controllers.val() {
            self.rest.d.next.controller = 0.into();
            self.rest.d.next.line = self.front.val().line + 1;
        }

        self.transfer.ready.next = !self.going_back.q.val();
        self.queue.push.valid.next = self.going_back.q.val() || self.transfer.valid.val();
        self.queue.push.item.next = self.transfer.item.val();
        if self.going_back.q.val() {
            self.queue.push.item.next = self.rest.q.val();
            self.queue.push.item.next.last = self.rest.q.val().length <= self.line_bytes.val();
        }

        self.segment.valid.next = self.cut.leave.valid.val() && !self.issued.valid.val();
        self.segment.item.next = self.cut.leave.item.val();
        self.cut.leave.ready.next = self.segment.valid.val() && self.segment.ready.val();
        self.issues.enter.valid.next =
            self.segment.valid.val() && self.segment.ready.val() && self.segment.item.val().last;
        self.issues.enter.item.next = self.segment.item.val().channel;
    }
}
