//! The read pipeline: reserves a buffer for each segment, orders it from its controller, and passes
//! the reply on, aligned for the host.
//!
//! Whatever is reserved is ahead of every later request on the link, so `window` limits it: enough
//! to hide the media's latency, and no more.
//!
//! Latency: 3 cycles from a reply to its word.

use super::Job;
use super::aligner::Aligner;
use super::read_buffers::ReadBuffers;
use crate::pcie::Delivery;
use crate::prelude::*;
use crate::ring::{Flit, FlitKind, Order};

block! {
    pub struct Reader(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub window: Signal<In, Bits<17>>,
        pub segment: Sink<Job>,
        pub to_ring: Source<Flit>,
        pub from_ring: Listen<Flit>,
        pub delivery: Source<Delivery>,
        pub words: Source<Word>,
        pub stalled: Signal<Out, bool>,
        buffers: ReadBuffers = ReadBuffers::new(config),
        aligner: Aligner = Aligner::new(config.buffers),
        length: Signal<Local, Bits<14>>,
        order: Signal<Local, Order>,
        has_room: Signal<Local, bool>,
        starting: Signal<Local, bool>,
    }
}

impl Logic for Reader {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, buffers, aligner);
        self.buffers.reset.next = self.reset.val();
        self.aligner.reset.next = self.reset.val();

        self.length.next = bit_cast::<14, 21>(self.segment.item.val().length);
        self.order.next.line = self.segment.item.val().line;
        self.order.next.first = self.segment.item.val().column;
        self.order.next.last =
            self.segment.item.val().column + self.length.val().get_bits::<13>(0) - 1;

        self.has_room.next = self.buffers.reserve.ready.val()
            && self.aligner.run.ready.val()
            && self.delivery.ready.val()
            && ((self.buffers.outstanding.val() == 0)
                || (self.buffers.outstanding.val() < self.window.val().get_bits::<13>(4)));
        self.stalled.next = self.segment.valid.val() && !self.has_room.val();
        self.to_ring.valid.next = self.segment.valid.val() && self.has_room.val();
        self.to_ring.item.next.data = bit_cast::<128, { Order::BITS }>(self.order.val().into());
        self.to_ring.item.next.index = 0.into();
        self.to_ring.item.next.slot = self.buffers.next_free.val();
        self.to_ring.item.next.to = bit_cast::<4, 3>(self.segment.item.val().controller);
        self.to_ring.item.next.kind = FlitKind::Read;
        self.starting.next = self.to_ring.valid.val() && self.to_ring.ready.val();
        self.segment.ready.next = self.starting.val();

        self.buffers.reserve.valid.next = self.starting.val();
        self.buffers.reserve.item.next = bit_cast::<10, 13>(self.order.val().last >> 4)
            - bit_cast::<10, 13>(self.order.val().first >> 4)
            + 1;
        self.aligner.run.valid.next = self.starting.val();
        self.aligner.run.item.next.length = self.length.val();
        self.aligner.run.item.next.from = bit_cast::<4, 13>(self.segment.item.val().column);
        self.aligner.run.item.next.to = bit_cast::<4, 20>(self.segment.item.val().first);
        self.delivery.valid.next = self.starting.val();
        self.delivery.item.next.window = self.segment.item.val().window;
        self.delivery.item.next.first = self.segment.item.val().first;
        self.delivery.item.next.length = self.length.val();
        self.delivery.item.next.tag = self.segment.item.val().tag;
        self.delivery.item.next.finishes = self.segment.item.val().last;

        Listen::<Flit>::link(&mut self.from_ring, &mut self.buffers.from_ring);
        Source::<Payload>::join(&mut self.buffers.words, &mut self.aligner.enter);
        self.words.valid.next = self.aligner.leave.valid.val();
        self.words.item.next = self.aligner.leave.item.val().data;
        self.aligner.leave.ready.next = self.words.ready.val();
    }
}
