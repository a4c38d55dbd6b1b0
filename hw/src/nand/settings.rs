//! The registers that only a core for NAND has, apart from its counters.
//!
//! Latency: 2 cycles from a store to its effect.

use moneta_abi::nand::MAX_LEVELS;
use moneta_abi::registers::{NAND_GEOMETRY, NAND_SETTINGS};

use super::messages::*;
use crate::prelude::*;
use crate::registers::Setting;

block! {
    pub struct Settings() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub store: Listen<Store>,
        /// The core's ports, and the same from registers.
        pub geometry: Signal<In, Geometry>,
        pub aging: Signal<In, Aging>,
        pub held_geometry: Signal<Out, Geometry>,
        pub held_aging: Signal<Out, Aging>,
        /// The register at `offset`, or 0.
        pub offset: Signal<In, RegisterOffset>,
        pub value: Signal<Out, Bits<64>>,
        /// The time that an operation on a page of this level takes in the array.
        pub operation: Signal<In, FlashOperation>,
        pub level: Signal<In, Bits<2>>,
        pub array_cycles: Signal<Out, Cycles>,
        pub levels: Signal<Out, Bits<3>>,
        pub page_words: Signal<In, PageWord>,
        pub for_channels: Signal<Out, ChannelSettings>,
        geometry_at: Constant<RegisterOffset> = constant(NAND_GEOMETRY.offset),
        /// `update` finds each by its place among the words of `NAND_SETTINGS`.
        each: Vec<Setting> = NAND_SETTINGS.into_iter().flat_map(Setting::each_of).collect(),
        shape: DFF<Geometry>,
        wear: DFF<Aging>,
        spread: DFF<ChannelSettings>,
        selected: Signal<Local, Bits<24>>,
    }
}

impl Logic for Settings {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, shape, wear, spread);
        self.shape.d.next = self.geometry.val();
        self.held_geometry.next = self.shape.q.val();
        self.wear.d.next = self.aging.val();
        self.held_aging.next = self.wear.q.val();

        self.value.next = 0.into();
        if self.offset.val() == self.geometry_at.val() {
            self.value.next = bit_cast::<64, { Geometry::BITS }>(self.shape.q.val().into());
        }
        self.selected.next = 0.into();
        for i in 0..self.each.len() {
            self.each[i].clock.next = self.clock.val();
            self.each[i].reset.next = self.reset.val();
            self.each[i].offset.next = self.offset.val();
            Listen::<Store>::link(&mut self.store, &mut self.each[i].store);
            self.selected.next = self.selected.val() | self.each[i].selected.val();
        }
        self.value.next = self.value.val() | bit_cast::<64, 24>(self.selected.val());

        self.array_cycles.next = self.each[8].value.val();
        if self.operation.val() == FlashOperation::State {
            self.array_cycles.next = 0.into();
        }
        for i in 0..MAX_LEVELS {
            if self.level.val().index() == i {
                if self.operation.val() == FlashOperation::Read {
                    self.array_cycles.next = self.each[i].value.val();
                } else if self.operation.val() == FlashOperation::Program {
                    self.array_cycles.next = self.each[i + 4].value.val();
                }
            }
        }
        self.spread.d.next.sector_cycles = self.each[9].value.val().get_bits::<16>(0);
        self.levels.next = self.each[10].value.val().get_bits::<3>(0);
        self.spread.d.next.multi_plane = self.each[11].value.val().get_bit(0);
        self.spread.d.next.suspend = self.each[12].value.val().get_bit(0);
        self.spread.d.next.data_words = self.shape.q.val().data_words;
        self.spread.d.next.page_words = self.page_words.val();
        self.for_channels.next = self.spread.q.val();
    }
}
