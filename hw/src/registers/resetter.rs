//! Resets the core when the driver asks, without upsetting what it is connected to.
//!
//! The reset starts between two packets, so the link never sees half of one. It lasts until the
//! memory ports have returned the reads that they owe, so none is taken for a later one's.
//!
//! Latency: 1 cycle from the reset pin. The driver's reset lasts at least 3 cycles.

use moneta_abi::registers::RESET;

use crate::prelude::*;

block! {
    pub struct Resetter() {
        pub clock: Signal<In, Clock>,
        pub pin: Signal<In, bool>,
        pub store: Listen<Store>,
        pub sending: Signal<In, bool>,
        pub ports_owe: Signal<In, bool>,
        /// The driver's reset is about to start, or has not ended.
        pub hold: Signal<Out, bool>,
        /// The pin alone, for what must outlast the driver's reset, and both, for all else.
        pub hard_reset: Signal<Out, bool>,
        pub core_reset: Signal<Out, bool>,
        reset_at: Constant<RegisterOffset> = constant(RESET.offset),
        hard: DFF<bool>,
        either: DFF<bool>,
        remaining: Reg<Bits<2>>,
    }
}

impl Logic for Resetter {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, hard, either, remaining);
        self.remaining.reset.next = self.hard.q.val();
        self.hard.d.next = self.pin.val();
        self.either.d.next = self.pin.val();
        self.hard_reset.next = self.hard.q.val();
        self.core_reset.next = self.either.q.val();
        self.hold.next = self.remaining.q.val().any() || self.either.q.val();

        if self.remaining.q.val().any() && !self.sending.val() {
            self.either.d.next = true;
            self.remaining.d.next = self.remaining.q.val() - 1;
            if self.ports_owe.val() {
                self.remaining.d.next = 3.into();
            }
        }
        if self.store.valid.val()
            && (self.store.item.val().page == 0)
            && (self.store.item.val().offset == self.reset_at.val())
        {
            self.remaining.d.next = 3.into();
        }
    }
}
