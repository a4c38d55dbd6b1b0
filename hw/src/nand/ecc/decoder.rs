//! Finds the wrong bits of a codeword from its remainder, and keeps them until the codeword is read again.
//!
//! It does not judge its own result. With too many errors it finds some other bits, or none, and the
//! codeword fails its second pass through the divider.
//!
//! Latency: 42 cycles, and 8 for each word from the check word back to the first error.

use moneta_abi::nand::ecc::STRENGTH;

use super::berlekamp_massey::BerlekampMassey;
use super::chien::{Chien, WordErrors};
use super::field::{ErrorLocator, Parity};
use crate::prelude::*;

block! {
    pub struct Decoder() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub remainder: Listen<Parity>,
        pub sector_words: Signal<In, Bits<6>>,
        /// Gives the number of wrong bits.
        pub decoded: Notify<Bits<4>>,
        /// From 2 cycles after that: the words that have them, in the codeword's order.
        pub errors: Source<WordErrors>,
        solver: BerlekampMassey = BerlekampMassey::new(),
        chien: Chien = Chien::new(),
        /// The search finds them last first. A locator has at most as many roots as this has places.
        stack: Ram<WordErrors> = Ram::new(STRENGTH),
        depth: Reg<Bits<4>>,
    }
}

impl Logic for Decoder {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, depth);
        clock!(self, clock, solver, chien, stack);
        self.depth.reset.next = self.reset.val();
        self.solver.reset.next = self.reset.val();
        self.chien.reset.next = self.reset.val();
        Listen::<Parity>::link(&mut self.remainder, &mut self.solver.remainder);
        Notify::<ErrorLocator>::join(&mut self.solver.solved, &mut self.chien.locator);
        self.chien.sector_words.next = self.sector_words.val();
        self.decoded.valid.next = self.chien.done.val();
        self.decoded.item.next = self.chien.found.val();

        self.errors.valid.next = self.depth.q.val().any();
        self.errors.item.next = self.stack.read_data.val();
        if self.chien.errors.valid.val() {
            self.depth.d.next = self.depth.q.val() + 1;
        } else if self.errors.valid.val() && self.errors.ready.val() {
            self.depth.d.next = self.depth.q.val() - 1;
        }
        self.stack.write_enable.next = self.chien.errors.valid.val();
        self.stack.write_address.next = bit_cast::<16, 4>(self.depth.q.val());
        self.stack.write_data.next = self.chien.errors.item.val();
        self.stack.read_address.next = bit_cast::<16, 4>(self.depth.d.val()) - 1;
    }
}
