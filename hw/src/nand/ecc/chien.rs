//! Tries each bit of a codeword as a root of the error locator, from the check word towards the first word.
//! It stops once it has as many roots as the locator's degree.
//!
//! Latency: 2 cycles, and 8 for each word.

use moneta_abi::nand::ecc::{ORDER, STRENGTH, alpha};

use super::field::*;
use crate::prelude::*;

/// The bits that are tried in one cycle.
const WIDTH: usize = 16;

/// The wrong bits of one word, which is counted back from the check word.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct WordErrors {
    pub mask: Word,
    pub word: Bits<6>,
}

/// What bit `place` of the terms adds to its term, `bits` further on in the codeword.
fn advanced(place: usize, bits: usize) -> u16 {
    let degree = STRENGTH - place / ELEMENT_BITS;
    alpha(place % ELEMENT_BITS + ORDER - degree * bits)
}

fn evaluation(bits: usize) -> Linear<LOCATOR_BITS> {
    Linear::new(|place| advanced(place, bits))
}

fn step(term: usize) -> Linear<LOCATOR_BITS> {
    Linear::new(|place| if place / ELEMENT_BITS == term { advanced(place, WIDTH) } else { 0 })
}

block! {
    pub struct Chien() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub locator: Listen<ErrorLocator>,
        /// The words of the sector, without its check word.
        pub sector_words: Signal<In, Bits<6>>,
        pub errors: Notify<WordErrors>,
        pub done: Signal<Out, bool>,
        pub found: Signal<Out, Bits<4>>,
        /// Both are highest first.
        evaluations: Vec<Linear<LOCATOR_BITS>> = (0..WIDTH).rev().map(evaluation).collect(),
        steps: Vec<Linear<LOCATOR_BITS>> = (0..COEFFICIENTS).rev().map(step).collect(),
        searching: Reg<bool>,
        terms: DFF<Bits<LOCATOR_BITS>>,
        degree: DFF<Bits<4>>,
        roots: DFF<Bits<WIDTH>>,
        /// The last eight cycles' roots, and the number of the latest of them. That starts at -2.
        mask: DFF<Word>,
        slice: DFF<Bits<10>>,
        count: DFF<Bits<4>>,
        word: Signal<Local, Bits<6>>,
        has_word: Signal<Local, bool>,
        term: Signal<Local, Element>,
    }
}

impl Logic for Chien {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, searching, terms, degree, roots, mask, slice, count);
        self.searching.reset.next = self.reset.val();
        for i in 0..self.evaluations.len() {
            self.evaluations[i].enable.next = self.searching.q.val();
            self.evaluations[i].operand.next = self.terms.q.val();
        }
        for i in 0..self.steps.len() {
            self.steps[i].enable.next = self.searching.q.val();
            self.steps[i].operand.next = self.terms.q.val();
        }

        self.word.next = self.slice.q.val().get_bits::<6>(3);
        self.has_word.next = self.searching.q.val()
            && (self.slice.q.val().get_bits::<3>(0) == 7)
            && !self.slice.q.val().get_bit(9);
        self.errors.valid.next = self.has_word.val() && self.mask.q.val().any();
        self.errors.item.next.mask = self.mask.q.val();
        self.errors.item.next.word = self.word.val();
        self.done.next = self.has_word.val()
            && ((self.count.q.val() >= self.degree.q.val())
                || (self.word.val() == self.sector_words.val()));
        self.term.next = 0.into();
        self.found.next = self.count.q.val();

        if self.locator.valid.val() {
            self.searching.d.next = true;
            self.terms.d.next = self.locator.item.val().coefficients;
            self.degree.d.next = self.locator.item.val().degree;
            self.roots.d.next = 0.into();
            self.slice.d.next = 0x3fe.into();
            self.count.d.next = 0.into();
        } else if self.done.val() {
            self.searching.d.next = false;
        } else if self.searching.q.val() {
            for i in 0..self.steps.len() {
                self.term.next = self.steps[i].result.val();
                self.terms.d.next = (self.terms.d.val() << ELEMENT_SHIFT)
                    | bit_cast::<LOCATOR_BITS, ELEMENT_BITS>(self.term.val());
            }
            for i in 0..self.evaluations.len() {
                self.roots.d.next = self.roots.d.val() << 1;
                if self.evaluations[i].result.val() == 0 {
                    self.roots.d.next = self.roots.d.val() | 1;
                }
                self.count.d.next = self.count.d.val() + self.roots.q.val().get_bit(i);
            }
            self.mask.d.next =
                (self.mask.q.val() >> 16) | (bit_cast::<WORD_BITS, 16>(self.roots.q.val()) << 112);
            self.slice.d.next = self.slice.q.val() + 1;
        }
    }
}
