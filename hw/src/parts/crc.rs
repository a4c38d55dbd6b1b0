//! The CRC-32 of IEEE 802.3, a word in each cycle.
//!
//! Latency: 1 cycle.

use super::Listen;
use crate::hdl::*;
use crate::messages::Word;

const POLYNOMIAL: u32 = 0xedb8_8320;

/// The bits of a word that decide one bit of the remainder.
fn taps(bit: u32) -> Constant<Word> {
    let remainder = |word: u128| {
        (0..128).fold(0, |crc: u32, place| {
            (crc >> 1) ^ (POLYNOMIAL * ((crc ^ (word >> place) as u32) & 1))
        })
    };
    let taps = (0..128).map(|place| u128::from(remainder(1 << place) >> bit & 1) << place);
    Constant::new(taps.sum::<u128>().to_bits())
}

block! {
    pub struct Crc() {
        pub clock: Signal<In, Clock>,
        pub word: Listen<Word>,
        /// The word starts a message.
        pub first: Signal<In, bool>,
        pub value: Signal<Out, Bits<32>>,
        /// Highest bit first.
        taps: Vec<Constant<Word>> = (0..32).rev().map(taps).collect(),
        remainder: DFF<Bits<32>>,
        earlier: Signal<Local, Bits<32>>,
        mixed: Signal<Local, Word>,
        tapped: Signal<Local, Word>,
        sum: Signal<Local, Bits<32>>,
    }
}

impl Logic for Crc {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, remainder);
        self.value.next = !self.remainder.q.val();
        self.earlier.next = self.remainder.q.val();
        if self.first.val() {
            self.earlier.next = !bits::<32>(0);
        }
        self.mixed.next = self.word.item.val() ^ bit_cast::<128, 32>(self.earlier.val());
        self.tapped.next = 0.into();
        self.sum.next = self.remainder.q.val();
        if self.word.valid.val() {
            for i in 0..self.taps.len() {
                self.tapped.next = self.mixed.val() & self.taps[i].val();
                self.sum.next = self.sum.val() << 1;
                if self.tapped.val().xor() {
                    self.sum.next = self.sum.val() | 1;
                }
            }
        }
        self.remainder.d.next = self.sum.val();
    }
}
