//! The registers that hold a number for the rest of the core.
//!
//! Latency: 2 cycles from a store to its effect.

use moneta_abi::registers::{Access, Register, SETTINGS};

use crate::pcm::PcmTiming;
use crate::prelude::*;

block! {
    pub struct Setting(offset: u64, width: usize, initial: u64) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub store: Listen<Store>,
        pub value: Signal<Out, Bits<24>>,
        /// `value` if `offset` is this register's, or 0.
        pub offset: Signal<In, RegisterOffset>,
        pub selected: Signal<Out, Bits<24>>,
        own_offset: Constant<RegisterOffset> = constant(offset),
        mask: Constant<Bits<24>> = constant((1u64 << width) - 1),
        held: Reg<Bits<24>> = Reg::resetting_to(bits(initial)),
    }
}

impl Logic for Setting {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, held);
        self.held.reset.next = self.reset.val();
        if self.store.valid.val()
            && (self.store.item.val().page == 0)
            && (self.store.item.val().offset == self.own_offset.val())
        {
            self.held.d.next = bit_cast::<24, 64>(self.store.item.val().value);
        }
        self.value.next = self.held.q.val() & self.mask.val();
        self.selected.next = 0.into();
        if self.offset.val() == self.own_offset.val() {
            self.selected.next = self.value.val();
        }
    }
}

impl Setting {
    /// One for each word of a register.
    pub fn each_of(register: Register) -> impl Iterator<Item = Self> {
        let Access::Setting { width, initial } = register.access else {
            panic!("{} is not a setting", register.name)
        };
        (0..register.count).map(move |index| Self::new(register.at(index), width, initial))
    }
}

block! {
    pub struct Settings() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub store: Listen<Store>,
        /// The setting at `offset`, or 0.
        pub offset: Signal<In, RegisterOffset>,
        pub value: Signal<Out, Bits<24>>,
        pub ordered: Signal<Out, bool>,
        pub read_window: Signal<Out, Bits<17>>,
        pub dma_timeout: Signal<Out, Bits<24>>,
        pub media: Signal<Out, PcmTiming>,
        /// `update` finds each by its place in `SETTINGS`.
        each: Vec<Setting> = SETTINGS.into_iter().flat_map(Setting::each_of).collect(),
        /// The media's settings fan out to every controller.
        spread: DFF<PcmTiming>,
        row_bits: Signal<Local, Bits<4>>,
    }
}

impl Logic for Settings {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, spread);
        self.value.next = 0.into();
        for i in 0..self.each.len() {
            self.each[i].clock.next = self.clock.val();
            self.each[i].reset.next = self.reset.val();
            self.each[i].offset.next = self.offset.val();
            Listen::<Store>::link(&mut self.store, &mut self.each[i].store);
            self.value.next = self.value.val() | self.each[i].selected.val();
        }

        self.ordered.next = self.each[0].value.val().get_bit(0);
        self.read_window.next = self.each[1].value.val().get_bits::<17>(0);
        self.dma_timeout.next = self.each[2].value.val();
        self.spread.d.next.read_cycles = self.each[3].value.val().get_bits::<20>(0);
        self.spread.d.next.write_cycles = self.each[4].value.val().get_bits::<20>(0);
        self.row_bits.next = self.each[5].value.val().get_bits::<4>(0);
        self.spread.d.next.selective = self.each[6].value.val().get_bit(0);
        self.spread.d.next.gap_interval = self.each[7].value.val().get_bits::<16>(0);

        // A row is at least a word and at most a line.
        if self.row_bits.val() < 4 {
            self.row_bits.next = 4.into();
        } else if self.row_bits.val() > 13 {
            self.row_bits.next = 13.into();
        }
        self.spread.d.next.row_bits = self.row_bits.val();
        self.spread.d.next.row_mask = !(bits::<COLUMN_BITS>(COLUMN_MASK) << self.row_bits.val());
        self.media.next = self.spread.q.val();
    }
}
