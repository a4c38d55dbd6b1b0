//! Arithmetic in the code's Galois field.

use moneta_abi::nand::ecc::{FIELD_POLYNOMIAL, ORDER, STRENGTH};

use crate::prelude::*;

pub type Element = Bits<ELEMENT_BITS>;
pub type Parity = Bits<PARITY_BITS>;
pub const COEFFICIENTS: usize = STRENGTH + 1;
pub const LOCATOR_BITS: usize = COEFFICIENTS * ELEMENT_BITS;

/// A polynomial whose roots give the places of the errors. Its constant term is highest.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct ErrorLocator {
    pub coefficients: Bits<LOCATOR_BITS>,
    pub degree: Bits<4>,
}

/// A function that is linear over GF(2), such as a product with a constant, as a tree of XORs for each bit.
///
/// Latency: none.
#[derive(LogicBlock)]
pub struct Linear<const N: usize> {
    /// The result is 0 without it, which spares the simulator the trees.
    pub enable: Signal<In, bool>,
    pub operand: Signal<In, Bits<N>>,
    pub result: Signal<Out, Element>,
    /// Highest bit first.
    taps: Vec<Constant<Bits<N>>>,
    tapped: Signal<Local, Bits<N>>,
}

impl<const N: usize> Linear<N> {
    /// `column` gives the result for an operand that has only this bit set.
    pub fn new(column: impl Fn(usize) -> u16) -> Self {
        let columns: Vec<u16> = (0..N).map(column).collect();
        let taps =
            |bit| (0..N).map(|place| u128::from(columns[place] >> bit & 1) << place).sum::<u128>();
        Self {
            enable: Signal::default(),
            operand: Signal::default(),
            result: Signal::default(),
            taps: (0..ELEMENT_BITS).rev().map(|bit| Constant::new(taps(bit).to_bits())).collect(),
            tapped: Signal::default(),
        }
    }
}

impl<const N: usize> Logic for Linear<N> {
    #[hdl_gen]
    fn update(&mut self) {
        self.tapped.next = 0.into();
        self.result.next = 0.into();
        if self.enable.val() {
            for i in 0..self.taps.len() {
                self.tapped.next = self.operand.val() & self.taps[i].val();
                self.result.next =
                    (self.result.val() << 1) | (bits::<ELEMENT_BITS>(0) + self.tapped.val().xor());
            }
        }
    }
}

block! {
    /// Latency: none.
    pub struct Multiplier() {
        pub a: Signal<In, Element>,
        pub b: Signal<In, Element>,
        pub product: Signal<Out, Element>,
        reduction: Constant<Element> = constant(usize::from(FIELD_POLYNOMIAL) & ORDER),
        /// `a` times a power of α.
        power: Signal<Local, Element>,
    }
}

impl Logic for Multiplier {
    #[hdl_gen]
    fn update(&mut self) {
        self.product.next = 0.into();
        self.power.next = self.a.val();
        for i in 0..ELEMENT_BITS {
            if self.b.val().get_bit(i) {
                self.product.next = self.product.val() ^ self.power.val();
            }
            if self.power.val().get_bit(12) {
                self.power.next = (self.power.val() << 1) ^ self.reduction.val();
            } else {
                self.power.next = self.power.val() << 1;
            }
        }
    }
}
