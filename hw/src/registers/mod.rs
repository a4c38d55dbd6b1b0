//! The control registers: settings that the driver stores, and replies to all its reads.
//!
//! Latency: 7 cycles from a read to its reply. One read is served at a time.

mod resetter;
mod settings;
mod sizer;
mod statistics;

use moneta_abi::registers::{
    self, CAPACITY, CHANNEL_PROBE, CLOCK_MHZ, GEOMETRY, ID, READY, geometry, id,
};

pub use resetter::Resetter;
pub use settings::Setting;
pub use sizer::Sizer;
pub use statistics::Statistics;

use crate::channels::Probed;
use crate::pcie::{Load, Reply};
use crate::pcm::PcmTiming;
use crate::prelude::*;
use settings::Settings;

/// The receiver cannot hold back a read, so there is room for one on each of a requester's tags.
const QUEUED_LOADS: usize = 256;

fn fixed_geometry(config: &Config) -> u64 {
    geometry::CHANNELS.put(config.channels as u64)
        | geometry::NODES.put(config.nodes as u64)
        | geometry::TAGS.put(config.tags as u64)
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Reading {
    Idle,
    /// The counters take a cycle longer to answer than the other registers.
    Select,
    Ask,
    Gather,
    Await,
    Reply,
}

block! {
    pub struct Registers(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// Reads that come during the driver's reset wait for its end.
        pub hard_reset: Signal<In, bool>,
        pub hold: Signal<In, bool>,
        pub store: Listen<Store>,
        pub load: Listen<Load>,
        pub reply: Source<Reply>,
        pub query: Source<Query>,
        pub answer: Listen<Bits<64>>,
        /// In the cycle after `query` is taken: the counter or the network's register there, or 0.
        pub counter: Signal<In, Bits<64>>,
        pub layout: Signal<In, Layout>,
        pub capacity: Signal<In, Bits<CAPACITY_BITS>>,
        pub ready: Signal<In, bool>,
        pub probed: Signal<In, Probed>,
        pub media: Signal<Out, PcmTiming>,
        pub ordered: Signal<Out, bool>,
        pub read_window: Signal<Out, Bits<17>>,
        pub dma_timeout: Signal<Out, Bits<24>>,
        pub busy: Signal<Out, bool>,
        id_at: Constant<RegisterOffset> = constant(ID.offset),
        geometry_at: Constant<RegisterOffset> = constant(GEOMETRY.offset),
        capacity_at: Constant<RegisterOffset> = constant(CAPACITY.offset),
        ready_at: Constant<RegisterOffset> = constant(READY.offset),
        probe_at: Constant<RegisterOffset> = constant(CHANNEL_PROBE.offset),
        clock_at: Constant<RegisterOffset> = constant(CLOCK_MHZ.offset),
        clock_mhz: Constant<Bits<64>> = constant(config.clock_mhz),
        id: Constant<Bits<64>> = constant(id::MAGIC.put(registers::MAGIC) | id::VERSION.put(registers::VERSION)),
        geometry: Constant<Bits<64>> = constant(fixed_geometry(config)),
        controllers_offset: Constant<Bits<6>> = constant(geometry::CONTROLLERS.offset),
        settings: Settings = Settings::new(),
        loads: Fifo<Load> = Fifo::new(QUEUED_LOADS),
        state: Reg<Reading>,
        current: DFF<Load>,
        value: DFF<Bits<64>>,
        offset: Signal<Local, RegisterOffset>,
        own: Signal<Local, Bits<64>>,
    }
}

impl Logic for Registers {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, current, value);
        clock!(self, clock, settings, loads);
        self.settings.reset.next = self.reset.val();
        self.loads.reset.next = self.hard_reset.val();
        self.state.reset.next = self.reset.val();
        Listen::<Store>::link(&mut self.store, &mut self.settings.store);
        self.media.next = self.settings.media.val();
        self.ordered.next = self.settings.ordered.val();
        self.read_window.next = self.settings.read_window.val();
        self.dma_timeout.next = self.settings.dma_timeout.val();

        self.loads.push.valid.next = self.load.valid.val();
        self.loads.push.item.next = self.load.item.val();
        self.loads.pop.ready.next = (self.state.q.val() == Reading::Idle) && !self.hold.val();
        self.busy.next = (self.state.q.val() != Reading::Idle) || self.hold.val();

        self.offset.next = self.current.q.val().offset & 0xff8;
        self.settings.offset.next = self.offset.val();
        self.query.valid.next = self.state.q.val() == Reading::Ask;
        self.query.item.next.offset = self.offset.val();
        self.query.item.next.page = self.current.q.val().page;
        self.query.item.next.whole = self.current.q.val().whole && self.current.q.val().supported;

        if self.current.q.val().page.any() {
            self.own.next = 0.into();
        } else if self.offset.val() == self.id_at.val() {
            self.own.next = self.id.val();
        } else if self.offset.val() == self.geometry_at.val() {
            self.own.next = self.geometry.val()
                | (bit_cast::<64, 4>(self.layout.val().controllers)
                    << self.controllers_offset.val());
        } else if self.offset.val() == self.capacity_at.val() {
            self.own.next = bit_cast::<64, CAPACITY_BITS>(self.capacity.val());
        } else if self.offset.val() == self.clock_at.val() {
            self.own.next = self.clock_mhz.val();
        } else if self.offset.val() == self.ready_at.val() {
            self.own.next = bits::<64>(0) + self.ready.val();
        } else if self.offset.val() == self.probe_at.val() {
            self.own.next = bit_cast::<64, { Probed::BITS }>(self.probed.val().into());
        } else {
            self.own.next = self.counter.val() | bit_cast::<64, 24>(self.settings.value.val());
        }

        self.reply.valid.next = self.state.q.val() == Reading::Reply;
        self.reply.item.next.load = self.current.q.val();
        self.reply.item.next.value = self.value.q.val();
        if (self.current.q.val().offset & 4).any() {
            self.reply.item.next.value = self.value.q.val() >> 32;
        }

        match self.state.q.val() {
            Reading::Idle => {
                self.current.d.next = self.loads.pop.item.val();
                if self.loads.pop.valid.val() && !self.hold.val() {
                    self.state.d.next = Reading::Select;
                } else {
                    // A running counter that stayed selected would keep the simulator busy.
                    self.current.d.next.offset = 0.into();
                }
            }
            Reading::Select => self.state.d.next = Reading::Ask,
            Reading::Ask => {
                if self.query.ready.val() {
                    self.state.d.next = Reading::Gather;
                }
            }
            Reading::Gather => {
                self.value.d.next = self.own.val();
                self.state.d.next = Reading::Await;
            }
            Reading::Await => {
                self.value.d.next = self.value.q.val() | self.answer.item.val();
                if self.answer.valid.val() {
                    self.state.d.next = Reading::Reply;
                }
            }
            Reading::Reply => {
                if self.reply.ready.val() {
                    self.state.d.next = Reading::Idle;
                }
            }
        }
    }
}
