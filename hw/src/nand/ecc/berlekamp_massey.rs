//! Finds a remainder's syndromes, and from them the error locator, by the inversionless Berlekamp-Massey
//! algorithm. A binary code needs only every other iteration.
//!
//! Latency: 38 cycles.

use moneta_abi::nand::ecc::{STRENGTH, alpha};

use super::field::*;
use crate::prelude::*;

const SYNDROMES: usize = 2 * STRENGTH - 1;

/// One step of Horner's rule at α^`power`. The operand is the sum so far, above the next byte.
fn horner(power: usize) -> Linear<21> {
    Linear::new(|place| if place < 8 { alpha(power * place) } else { alpha(power * 8 + place - 8) })
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Solving {
    Idle,
    Syndromes,
    /// An iteration is these three. They share the multipliers.
    Discrepancy,
    Scale,
    Update,
    Done,
}

block! {
    pub struct BerlekampMassey() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub remainder: Listen<Parity>,
        pub solved: Notify<ErrorLocator>,
        last_byte: Constant<Bits<4>> = constant(PARITY_BITS / 8 - 1),
        last_iteration: Constant<Bits<4>> = constant(STRENGTH - 1),
        horner: Vec<Linear<21>> = (1..=SYNDROMES).map(horner).collect(),
        multipliers: Vec<Multiplier> = (0..COEFFICIENTS).map(|_| Multiplier::new()).collect(),
        state: Reg<Solving>,
        count: DFF<Bits<4>>,
        rest: DFF<Parity>,
        /// Eight zeros and then the syndromes. It moves down two places in each iteration.
        window: Vec<DFF<Element>> = several(STRENGTH + SYNDROMES),
        locator: Vec<DFF<Element>> = several(COEFFICIENTS),
        correction: Vec<DFF<Element>> = several(COEFFICIENTS),
        products: Vec<DFF<Element>> = several(COEFFICIENTS),
        discrepancy: DFF<Element>,
        /// The discrepancy at which the degree last grew.
        scale: DFF<Element>,
        degree: DFF<Bits<4>>,
        grows: Signal<Local, bool>,
        sum: Signal<Local, Element>,
        coefficients: Signal<Local, Bits<LOCATOR_BITS>>,
        element: Signal<Local, Element>,
    }
}

impl Logic for BerlekampMassey {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, count, rest, discrepancy, scale, degree);
        self.state.reset.next = self.reset.val();
        for i in 0..self.window.len() {
            self.window[i].clock.next = self.clock.val();
            self.window[i].d.next = self.window[i].q.val();
        }
        for i in 0..self.horner.len() {
            self.horner[i].enable.next = self.state.q.val() == Solving::Syndromes;
            self.element.next = self.window[i + 8].q.val();
            self.horner[i].operand.next = (bit_cast::<21, ELEMENT_BITS>(self.element.val()) << 8)
                | bit_cast::<21, 8>(self.rest.q.val().get_bits::<8>(96));
        }

        self.sum.next = 0.into();
        self.coefficients.next = 0.into();
        for i in 0..COEFFICIENTS {
            self.locator[i].clock.next = self.clock.val();
            self.locator[i].d.next = self.locator[i].q.val();
            self.correction[i].clock.next = self.clock.val();
            self.correction[i].d.next = self.correction[i].q.val();
            self.multipliers[i].a.next = self.locator[i].q.val();
            self.multipliers[i].b.next = self.window[8 - i].q.val();
            if self.state.q.val() == Solving::Scale {
                self.multipliers[i].b.next = self.scale.q.val();
            } else if self.state.q.val() == Solving::Update {
                self.multipliers[i].a.next = self.correction[i].q.val();
                self.multipliers[i].b.next = self.discrepancy.q.val();
            }
            self.products[i].clock.next = self.clock.val();
            self.products[i].d.next = self.multipliers[i].product.val();
            self.sum.next = self.sum.val() ^ self.products[i].q.val();
            self.element.next = self.locator[i].q.val();
            self.coefficients.next = (self.coefficients.val() << ELEMENT_SHIFT)
                | bit_cast::<LOCATOR_BITS, ELEMENT_BITS>(self.element.val());
        }
        self.solved.valid.next = self.state.q.val() == Solving::Done;
        self.solved.item.next.coefficients = self.coefficients.val();
        self.solved.item.next.degree = self.degree.q.val();
        self.grows.next =
            self.discrepancy.q.val().any() && (self.degree.q.val() <= self.count.q.val());

        match self.state.q.val() {
            Solving::Idle => {
                if self.remainder.valid.val() {
                    for i in 0..self.window.len() {
                        self.window[i].d.next = 0.into();
                    }
                    for i in 0..COEFFICIENTS {
                        self.locator[i].d.next = 0.into();
                        self.correction[i].d.next = 0.into();
                    }
                    self.locator[0].d.next = 1.into();
                    self.correction[1].d.next = 1.into();
                    self.scale.d.next = 1.into();
                    self.degree.d.next = 0.into();
                    self.rest.d.next = self.remainder.item.val();
                    self.count.d.next = 0.into();
                    self.state.d.next = Solving::Syndromes;
                }
            }
            Solving::Syndromes => {
                for i in 0..self.horner.len() {
                    self.window[i + 8].d.next = self.horner[i].result.val();
                }
                self.rest.d.next = self.rest.q.val() << 8;
                self.count.d.next = self.count.q.val() + 1;
                if self.count.q.val() == self.last_byte.val() {
                    self.count.d.next = 0.into();
                    self.state.d.next = Solving::Discrepancy;
                }
            }
            Solving::Discrepancy => self.state.d.next = Solving::Scale,
            Solving::Scale => {
                self.discrepancy.d.next = self.sum.val();
                self.state.d.next = Solving::Update;
            }
            Solving::Update => {
                for i in 0..COEFFICIENTS {
                    self.locator[i].d.next =
                        self.products[i].q.val() ^ self.multipliers[i].product.val();
                }
                self.correction[1].d.next = 0.into();
                for i in 2..COEFFICIENTS {
                    self.correction[i].d.next = self.correction[i - 2].q.val();
                    if self.grows.val() {
                        self.correction[i].d.next = self.locator[i - 2].q.val();
                    }
                }
                if self.grows.val() {
                    self.scale.d.next = self.discrepancy.q.val();
                    self.degree.d.next = (self.count.q.val() << 1) + 1 - self.degree.q.val();
                }
                for i in 2..self.window.len() {
                    self.window[i - 2].d.next = self.window[i].q.val();
                }
                self.count.d.next = self.count.q.val() + 1;
                self.state.d.next = Solving::Discrepancy;
                if self.count.q.val() == self.last_iteration.val() {
                    self.state.d.next = Solving::Done;
                }
            }
            Solving::Done => self.state.d.next = Solving::Idle,
        }
    }
}
