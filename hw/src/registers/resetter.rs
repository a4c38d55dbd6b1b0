//! Resets the core when the driver asks, between two packets, so that the link never sees half of
//! one. The reset lasts long enough for the memory ports to return the reads that they owe.
//!
//! Latency: 1 cycle from the reset pin. The driver's reset lasts 127 cycles.

use moneta_abi::registers::RESET;

use crate::prelude::*;

block! {
    pub struct Resetter() {
        pub clock: Signal<In, Clock>,
        pub pin: Signal<In, bool>,
        pub store: Listen<Store>,
        pub sending: Signal<In, bool>,
        pub hold: Signal<Out, bool>,
        /// For the blocks that are in the middle of the link's packets, and for all others.
        pub link_reset: Signal<Out, bool>,
        pub core_reset: Signal<Out, bool>,
        reset_at: Constant<RegisterOffset> = constant(RESET.offset),
        hard: DFF<bool>,
        either: DFF<bool>,
        remaining: Reg<Bits<7>>,
    }
}

impl Logic for Resetter {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, hard, either, remaining);
        self.remaining.reset.next = self.hard.q.val();
        self.hard.d.next = self.pin.val();
        self.either.d.next = self.pin.val();
        self.link_reset.next = self.hard.q.val();
        self.core_reset.next = self.either.q.val();
        self.hold.next = self.remaining.q.val().any();

        if self.store.valid.val()
            && (self.store.item.val().page == 0)
            && (self.store.item.val().offset == self.reset_at.val())
        {
            self.remaining.d.next = 127.into();
        } else if self.hold.val() && !self.sending.val() {
            self.either.d.next = true;
            self.remaining.d.next = self.remaining.q.val() - 1;
        }
    }
}
