//! Divides a codeword by the generator, a word in each cycle, and sums its sector's checksum.
//!
//! The remainder of a sound codeword is 0. That of one whose parity bits are 0 is the parity.
//!
//! Latency: 2 cycles.

use moneta_abi::nand::ecc::{STRENGTH, shifted};

use super::field::{Element, Linear, Parity};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct SectorWord {
    pub data: Word,
    pub is_first: bool,
    pub is_check: bool,
}

/// Thirteen bits of what a word leaves when it moves above the parity.
fn slice(index: usize) -> Linear<WORD_BITS> {
    Linear::new(|place| (shifted(1 << place, PARITY_BITS) >> (index * ELEMENT_BITS)) as u16)
}

block! {
    pub struct Divider() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub words: Listen<SectorWord>,
        pub erases: Signal<In, Bits<ERASES_BITS>>,
        /// The two results do not yet include every word.
        pub busy: Signal<Out, bool>,
        pub checksum: Signal<Out, Bits<CHECKSUM_BITS>>,
        pub remainder: Signal<Out, Parity>,
        /// Highest first.
        slices: Vec<Linear<WORD_BITS>> = (0..STRENGTH).rev().map(slice).collect(),
        has_word: Reg<bool>,
        word: DFF<SectorWord>,
        so_far: DFF<Parity>,
        crc: Crc = Crc::new(),
        overflow: Signal<Local, Word>,
        reduced: Signal<Local, Parity>,
        slice: Signal<Local, Element>,
    }
}

impl Logic for Divider {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, word, so_far);
        clock!(self, clock, has_word, crc);
        self.has_word.reset.next = self.reset.val();
        self.has_word.d.next = self.words.valid.val();
        if self.words.valid.val() {
            self.word.d.next = self.words.item.val();
        }
        self.busy.next = self.has_word.q.val();
        self.remainder.next = self.so_far.q.val();

        self.crc.word.valid.next = self.has_word.q.val() && !self.word.q.val().is_check;
        self.crc.word.item.next = self.word.q.val().data;
        self.crc.first.next = self.word.q.val().is_first;
        self.checksum.next = self.crc.value.val().get_bits::<CHECKSUM_BITS>(0) ^ self.erases.val();

        self.overflow.next = self.word.q.val().data >> PARITY_SHIFT;
        if !self.word.q.val().is_first {
            self.overflow.next = self.overflow.val()
                | (bit_cast::<WORD_BITS, PARITY_BITS>(self.so_far.q.val()) << CHECKSUM_SHIFT);
        }
        self.reduced.next = 0.into();
        for i in 0..self.slices.len() {
            self.slices[i].enable.next = self.has_word.q.val();
            self.slices[i].operand.next = self.overflow.val();
            self.slice.next = self.slices[i].result.val();
            self.reduced.next = (self.reduced.val() << ELEMENT_SHIFT)
                | bit_cast::<PARITY_BITS, ELEMENT_BITS>(self.slice.val());
        }
        if self.has_word.q.val() {
            self.so_far.d.next =
                self.reduced.val() ^ bit_cast::<PARITY_BITS, WORD_BITS>(self.word.q.val().data);
        }
    }
}
