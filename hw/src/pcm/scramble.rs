//! One round of the address randomiser that `moneta_abi::pcm::scramble` defines.
//!
//! Latency: none.

use moneta_abi::pcm::{SCRAMBLE_DOWN, SCRAMBLE_KEY, SCRAMBLE_UP};

use crate::prelude::*;

block! {
    pub struct Scramble() {
        pub mask: Signal<In, Line>,
        pub plain: Signal<In, Line>,
        pub mixed: Signal<Out, Line>,
        key: Constant<Line> = constant(SCRAMBLE_KEY),
        up: Constant<Bits<5>> = constant(SCRAMBLE_UP),
        near: Constant<Bits<5>> = constant(SCRAMBLE_DOWN[0]),
        far: Constant<Bits<5>> = constant(SCRAMBLE_DOWN[1]),
        sum: Signal<Local, Line>,
    }
}

impl Logic for Scramble {
    #[hdl_gen]
    fn update(&mut self) {
        self.sum.next = (self.plain.val() + (self.plain.val() << self.up.val()) + self.key.val())
            & self.mask.val();
        self.mixed.next = self.sum.val()
            ^ (self.sum.val() >> self.near.val())
            ^ (self.sum.val() >> self.far.val());
    }
}
