//! Finds the controller and the line of a request's first stripe. A request for another node keeps its
//! stripe's number as its line, as if there were one controller.
//!
//! Latency: 1 cycle for 1, 2, 4 or 8 controllers. Other counts need a long division: 24 cycles.

use moneta_abi::media::LINE_BYTES;
use moneta_abi::memory;

use super::Transfer;
use crate::prelude::*;

const STRIPE_BITS: usize = 23;

block! {
    pub struct Locator() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub request: Sink<TaggedCommand>,
        pub transfer: Source<Transfer>,
        slice_bits: Constant<Bits<5>> = constant(memory::SLICE_BYTES.ilog2()),
        line_bytes: Constant<Bits<LENGTH_BITS>> = constant(LINE_BYTES),
        all_steps: Constant<Bits<5>> = constant(STRIPE_BITS),
        full: Reg<bool>,
        /// During a division, `line` shifts from dividend to quotient and `controller` is the remainder.
        held: DFF<Transfer>,
        steps: DFF<Bits<5>>,
        stripe: Signal<Local, Line>,
        /// Counted from the start of the first stripe.
        reach: Signal<Local, Bits<LENGTH_BITS>>,
        line: Signal<Local, Line>,
        trial: Signal<Local, Bits<4>>,
        reduced: Signal<Local, Bits<4>>,
        below: Signal<Local, Bits<4>>,
    }
}

impl Logic for Locator {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, full, held, steps);
        self.full.reset.next = self.reset.val();
        self.request.ready.next = !self.full.q.val();
        self.transfer.valid.next = self.full.q.val() && (self.steps.q.val() == 0);
        self.transfer.item.next = self.held.q.val();

        self.stripe.next = bit_cast::<LINE_NUMBER_BITS, GLOBAL_ADDRESS_BITS>(
            self.request.item.val().address >> LINE_SHIFT,
        ) & STRIPE_MASK;
        self.reach.next = bit_cast::<LENGTH_BITS, GLOBAL_ADDRESS_BITS>(
            self.request.item.val().address & COLUMN_MASK,
        ) + self.request.item.val().length;
        self.below.next = self.controllers.val() - 1;
        self.line.next = self.held.q.val().line;
        self.trial.next = (bit_cast::<4, CONTROLLER_BITS>(self.held.q.val().controller) << 1)
            + self.line.val().get_bit(22);
        self.reduced.next = self.trial.val() - self.controllers.val();

        if !self.full.q.val() {
            self.full.d.next = self.request.valid.val();
            self.held.d.next.window = self.request.item.val().window;
            self.held.d.next.length = self.request.item.val().length;
            self.held.d.next.first =
                bit_cast::<BUFFER_OFFSET_BITS, 6>(self.request.item.val().slice)
                    << self.slice_bits.val();
            self.held.d.next.column =
                bit_cast::<COLUMN_BITS, GLOBAL_ADDRESS_BITS>(self.request.item.val().address);
            self.held.d.next.channel = self.request.item.val().channel;
            self.held.d.next.tag = self.request.item.val().tag;
            self.held.d.next.action = self.request.item.val().action;
            self.held.d.next.status = self.request.item.val().status;
            self.held.d.next.region =
                bit_cast::<4, GLOBAL_ADDRESS_BITS>(self.request.item.val().address >> REGION_SHIFT);
            self.held.d.next.role = self.request.item.val().role;
            self.held.d.next.last = self.reach.val() <= self.line_bytes.val();
            self.held.d.next.controller =
                self.stripe.val().get_bits::<3>(0) & self.below.val().get_bits::<3>(0);
            self.held.d.next.line = self.stripe.val();
            self.steps.d.next = 0.into();
            if (self.request.item.val().role == Role::Initiator)
                || (self.request.item.val().role == Role::Repair)
            {
                self.held.d.next.controller = 0.into();
            } else if self.controllers.val() == 8 {
                self.held.d.next.line = self.stripe.val() >> 3;
            } else if self.controllers.val() == 4 {
                self.held.d.next.line = self.stripe.val() >> 2;
            } else if self.controllers.val() == 2 {
                self.held.d.next.line = self.stripe.val() >> 1;
            } else if self.controllers.val() != 1 {
                self.held.d.next.controller = 0.into();
                self.steps.d.next = self.all_steps.val();
            }
        } else if self.steps.q.val().any() {
            self.steps.d.next = self.steps.q.val() - 1;
            self.held.d.next.line = (self.line.val() << 1) & STRIPE_MASK;
            self.held.d.next.controller = self.trial.val().get_bits::<3>(0);
            if self.trial.val() >= self.controllers.val() {
                self.held.d.next.line = ((self.line.val() << 1) & STRIPE_MASK) | 1;
                self.held.d.next.controller = self.reduced.val().get_bits::<3>(0);
            }
        } else if self.transfer.ready.val() {
            self.full.d.next = false;
        }
    }
}
