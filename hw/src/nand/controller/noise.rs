//! The chance events of `moneta_abi::nand::aging`: wrong bits as a page is programmed, and failures.
//!
//! Latency: ready 13 cycles after a start.

use moneta_abi::nand::aging::{self, ROUND_KEY, WARM_UP_ROUNDS};

use crate::nand::messages::{Aging, Erases, PortWord};
use crate::prelude::*;
use crate::wire::wire_enum;

wire_enum! {
    Purpose {
        BitErrors = aging::Purpose::BitErrors,
        Program = aging::Purpose::Program,
        Erase = aging::Purpose::Erase,
    }
}

block! {
    pub struct Noise(channel: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub aging: Signal<In, Aging>,
        /// These stand from the start on.
        pub seal_at: Signal<In, PortWord>,
        pub erases: Signal<In, Erases>,
        pub start: Listen<Purpose>,
        pub ready: Signal<Out, bool>,
        pub fails: Signal<Out, bool>,
        /// The wrong bit of the next word, if it has one.
        pub wrong_bit: Signal<Out, Word>,
        pub advance: Signal<In, bool>,
        channel: Constant<Bits<32>> = constant(channel),
        key: Constant<Bits<32>> = constant(ROUND_KEY),
        warm_up: Constant<Bits<4>> = constant(WARM_UP_ROUNDS),
        rounds: Reg<Bits<4>>,
        purpose: DFF<Purpose>,
        x: DFF<Bits<32>>,
        y: DFF<Bits<32>>,
        wear: DFF<Bits<16>>,
        growth: MultiplyAdd,
        chance: DFF<Bits<32>>,
        scaled: Signal<Local, Erases>,
        mixed: Signal<Local, Bits<32>>,
    }
}

impl Logic for Noise {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, rounds, purpose, x, y, wear);
        clock!(self, clock, growth, chance);
        self.rounds.reset.next = self.reset.val();
        self.ready.next = self.rounds.q.val() == 0;

        self.scaled.next = self.erases.val() >> self.aging.val().wear_shift;
        self.growth.wide.next = self.aging.val().error_slope;
        self.growth.narrow.next = self.wear.q.val();
        self.growth.addend.next = self.aging.val().error_base;
        self.chance.d.next = self.growth.result.val().get_bits::<32>(0);
        if self.purpose.q.val() == Purpose::Program {
            self.chance.d.next = self.aging.val().program_failure;
        } else if self.purpose.q.val() == Purpose::Erase {
            self.chance.d.next = self.aging.val().erase_failure;
        } else if self.growth.result.val().get_bits::<16>(32).any() {
            self.chance.d.next = !bits::<32>(0);
        }

        self.fails.next = (self.x.q.val() < self.chance.q.val())
            && (self.erases.val() >= self.aging.val().worn_from);
        self.wrong_bit.next = 0.into();
        if self.x.q.val() < self.chance.q.val() {
            self.wrong_bit.next = bits::<WORD_BITS>(1) << self.y.q.val().get_bits::<7>(0);
        }

        self.mixed.next = (self.x.q.val() >> 8) | (self.x.q.val() << 24);
        self.mixed.next = (self.mixed.val() + self.y.q.val()) ^ self.key.val();
        if self.start.valid.val() {
            self.rounds.d.next = self.warm_up.val();
            self.purpose.d.next = self.start.item.val();
            self.x.d.next = self.seal_at.val();
            self.y.d.next = self.aging.val().seed
                ^ ((bit_cast::<32, ERASES_BITS>(self.erases.val()) << 8)
                    | (bit_cast::<32, { Purpose::BITS }>(self.start.item.val().into()) << 3)
                    | self.channel.val());
            self.wear.d.next = self.scaled.val().get_bits::<16>(0);
            if self.scaled.val().get_bits::<8>(16).any() {
                self.wear.d.next = 0xffff.into();
            }
        } else if self.rounds.q.val().any() || self.advance.val() {
            self.x.d.next = self.mixed.val();
            self.y.d.next = ((self.y.q.val() << 3) | (self.y.q.val() >> 29)) ^ self.mixed.val();
            if self.rounds.q.val().any() {
                self.rounds.d.next = self.rounds.q.val() - 1;
            }
        }
    }
}
