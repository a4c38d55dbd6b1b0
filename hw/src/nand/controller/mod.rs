//! One NAND channel: its dies, their shared bus, and the ECC. This block only wires.

mod dies;
mod engine;
mod lanes;
mod loader;
mod messages;
mod noise;
mod page_buffer;
mod pages;
mod port;
mod sequencer;
mod statistics;
mod storer;
mod timers;

pub use engine::Engine;

use super::ecc::{Decoder, Divider, Parity, SectorWord, WordErrors};
use super::messages::*;
use crate::controller::{PortRequest, PortResponse};
use crate::prelude::*;
use crate::ring::Flit;
use dies::Dies;
use messages::{BufferWrite, Served};
use page_buffer::PageBuffer;
use pages::Pages;
use statistics::Statistics;
use timers::{Alarm, GROUP, LANES, Timers};

block! {
    pub struct Controller(config: &Config, index: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// The port has reads to return. Only `hard_reset` makes this forget them.
        pub port_owes: Signal<Out, bool>,
        pub hard_reset: Signal<In, bool>,
        pub settings: Signal<In, ChannelSettings>,
        pub aging: Signal<In, Aging>,
        pub from_ring: Listen<Flit>,
        pub to_ring: Source<Flit>,
        pub request: Source<PortRequest>,
        pub response: Listen<PortResponse>,
        pub counter_offset: Signal<In, RegisterOffset>,
        pub counter_value: Signal<Out, Bits<COUNTER_BITS>>,
        pub milestone: Notify<Milestone>,
        dies: Dies = Dies::new(config),
        timers: Vec<Timers> = (0..LANES / GROUP).map(Timers::new).collect(),
        pages: Pages = Pages::new(index),
        divider: Divider = Divider::new(),
        decoder: Decoder = Decoder::new(),
        buffer: PageBuffer = PageBuffer::new(index),
        statistics: Statistics = Statistics::new(index),
        reports: Merge<Report> = Merge::new(2),
    }
}

impl Logic for Controller {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, dies, pages, divider, decoder, buffer, statistics);
        self.dies.reset.next = self.reset.val();
        self.pages.reset.next = self.reset.val();
        self.pages.hard_reset.next = self.hard_reset.val();
        self.divider.reset.next = self.reset.val();
        self.decoder.reset.next = self.reset.val();
        self.buffer.reset.next = self.reset.val();
        self.statistics.reset.next = self.reset.val();
        self.dies.settings.next = self.settings.val();
        self.pages.settings.next = self.settings.val();
        self.pages.aging.next = self.aging.val();
        self.buffer.page_words.next = self.settings.val().page_words;

        // The ring.
        Listen::<Flit>::link(&mut self.from_ring, &mut self.buffer.from_ring);
        Source::<Flit>::link(&mut self.to_ring, &mut self.buffer.to_ring);
        Notify::<FlashCommand>::join(&mut self.buffer.arrival, &mut self.dies.arrival);
        Notify::<bool>::join(&mut self.buffer.moved, &mut self.pages.moved);
        Source::<Report>::join(&mut self.dies.report, &mut self.reports.enter[0]);
        Source::<Report>::join(&mut self.pages.report, &mut self.reports.enter[1]);
        Source::<Report>::join(&mut self.reports.leave, &mut self.buffer.report);

        self.dies.due.next = 0.into();
        for i in 0..self.timers.len() {
            self.timers[i].clock.next = self.clock.val();
            self.timers[i].reset.next = self.reset.val();
            self.timers[i].paused.next = self.dies.paused.val();
            Notify::<Alarm>::join(&mut self.dies.alarm, &mut self.timers[i].alarm);
            self.dies.due.next = self.dies.due.val() | self.timers[i].due.val();
        }

        // A page's way.
        self.pages.command.next = self.dies.command.val();
        Notify::<bool>::join(&mut self.dies.serve, &mut self.pages.serve);
        Notify::<Served>::join(&mut self.pages.served, &mut self.dies.served);
        Source::<PortRequest>::link(&mut self.request, &mut self.pages.request);
        Listen::<PortResponse>::link(&mut self.response, &mut self.pages.response);
        self.port_owes.next = self.pages.port_owes.val();
        Notify::<BufferWrite>::join(&mut self.pages.to_buffer, &mut self.buffer.load);
        self.buffer.start_store.next = self.pages.start_store.val();
        Source::<Payload>::join(&mut self.buffer.words, &mut self.pages.words);

        // The ECC.
        Notify::<SectorWord>::join(&mut self.pages.to_divider, &mut self.divider.words);
        self.divider.erases.next = self.pages.erases.val();
        self.pages.divider_is_busy.next = self.divider.busy.val();
        self.pages.checksum.next = self.divider.checksum.val();
        self.pages.remainder.next = self.divider.remainder.val();
        Notify::<Parity>::join(&mut self.pages.decode, &mut self.decoder.remainder);
        self.decoder.sector_words.next = self.pages.sector_words.val();
        Notify::<Bits<4>>::join(&mut self.decoder.decoded, &mut self.pages.decoded);
        Source::<WordErrors>::join(&mut self.decoder.errors, &mut self.pages.errors);

        // What the host can watch.
        self.statistics.operation.next = self.dies.command.val().operation;
        self.statistics.is_ending.next = self.pages.is_ending.val();
        Notify::<Served>::join(&mut self.pages.served, &mut self.statistics.served);
        Notify::<Bits<4>>::join(&mut self.pages.corrected, &mut self.statistics.corrected);
        self.statistics.sequenced.next = self.dies.events.val();
        self.statistics.bus_in_use.next = self.dies.bus_in_use.val();
        self.statistics.busy.next = self.dies.busy.val();
        self.statistics.offset.next = self.counter_offset.val();
        self.counter_value.next = self.statistics.value.val();
        self.milestone.valid.next = self.dies.point.valid.val();
        self.milestone.item.next.tag = self.dies.command.val().tag;
        self.milestone.item.next.point = self.dies.point.item.val();
        self.milestone.item.next.erases = self.pages.erases.val();
        self.milestone.item.next.corrected = self.pages.all_corrected.val();
    }
}
