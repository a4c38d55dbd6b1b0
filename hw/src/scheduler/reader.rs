//! The read pipeline: reserves a buffer for each segment, requests it from its controller, and passes
//! the reply on, aligned for the host.
//!
//! Whatever is reserved is ahead of every later request on the link, so `window` limits it: enough
//! to hide the media's latency, and no more.
//!
//! Latency: 1 cycle to the command header, and 4 from a reply to its word.

use super::Transfer;
use super::aligner::Aligner;
use super::read_buffers::ReadBuffers;
use crate::controller::CommandHeader;
use crate::pcie::Delivery;
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct ReadCommand {
    pub header: CommandHeader,
    pub words: Bits<10>,
    pub controller: ControllerIndex,
}

block! {
    pub struct Reader(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub window: Signal<In, Bits<17>>,
        pub segment: Sink<Transfer>,
        pub to_ring: Source<Flit>,
        pub from_ring: Listen<Flit>,
        pub delivery: Source<Delivery>,
        pub words: Source<Word>,
        pub stalled: Signal<Out, bool>,
        buffers: ReadBuffers = ReadBuffers::new(config),
        aligner: Aligner = Aligner::new(config.buffers),
        headers: RegisterSlice<ReadCommand>,
        /// It is known that the window has room.
        in_window: Reg<bool>,
        length: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        reach: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        header: Signal<Local, CommandHeader>,
        has_room: Signal<Local, bool>,
        starting: Signal<Local, bool>,
    }
}

impl Logic for Reader {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, buffers, aligner, headers, in_window);
        self.headers.reset.next = self.reset.val();
        self.in_window.reset.next = self.reset.val();
        self.buffers.reset.next = self.reset.val();
        self.aligner.reset.next = self.reset.val();

        self.length.next =
            bit_cast::<SEGMENT_LENGTH_BITS, LENGTH_BITS>(self.segment.item.val().length);
        self.header.next.line = self.segment.item.val().line;
        self.header.next.first = self.segment.item.val().column;
        self.header.next.last =
            self.segment.item.val().column + self.length.val().get_bits::<13>(0) - 1;

        self.reach.next =
            bit_cast::<SEGMENT_LENGTH_BITS, COLUMN_BITS>(self.segment.item.val().column & 15)
                + self.length.val()
                + 15;

        self.in_window.d.next = self.headers.enter.ready.val()
            && ((self.buffers.outstanding.val() == 0)
                || (self.buffers.outstanding.val() < self.window.val().get_bits::<13>(4)));
        self.has_room.next = self.buffers.reserve.ready.val()
            && self.aligner.run.ready.val()
            && self.delivery.ready.val()
            && self.headers.enter.ready.val()
            && self.in_window.q.val();
        self.stalled.next = self.segment.valid.val() && !self.has_room.val();
        self.starting.next = self.segment.valid.val() && self.has_room.val();
        self.segment.ready.next = self.starting.val();

        self.headers.enter.valid.next = self.starting.val();
        self.headers.enter.item.next.header = self.header.val();
        self.headers.enter.item.next.words = self.reach.val().get_bits::<10>(4);
        self.headers.enter.item.next.controller = self.segment.item.val().controller;
        self.aligner.run.valid.next = self.starting.val();
        self.aligner.run.item.next.length = self.length.val();
        self.aligner.run.item.next.from =
            bit_cast::<4, COLUMN_BITS>(self.segment.item.val().column);
        self.aligner.run.item.next.to =
            bit_cast::<4, BUFFER_OFFSET_BITS>(self.segment.item.val().first);
        self.delivery.valid.next = self.starting.val();
        self.delivery.item.next.window = self.segment.item.val().window;
        self.delivery.item.next.first = self.segment.item.val().first;
        self.delivery.item.next.length = self.length.val();
        self.delivery.item.next.tag = self.segment.item.val().tag;
        self.delivery.item.next.finishes = self.segment.item.val().last;

        self.to_ring.valid.next = self.headers.leave.valid.val();
        self.to_ring.item.next.data =
            bit_cast::<128, { CommandHeader::BITS }>(self.headers.leave.item.val().header.into());
        self.to_ring.item.next.index = 0.into();
        self.to_ring.item.next.slot = self.buffers.next_free.val();
        self.to_ring.item.next.to =
            bit_cast::<4, CONTROLLER_BITS>(self.headers.leave.item.val().controller);
        self.to_ring.item.next.kind = FlitKind::Read;
        self.headers.leave.ready.next = self.to_ring.ready.val();
        self.buffers.reserve.valid.next = self.to_ring.valid.val() && self.to_ring.ready.val();
        self.buffers.reserve.item.next = self.headers.leave.item.val().words;

        Listen::<Flit>::link(&mut self.from_ring, &mut self.buffers.from_ring);
        Source::<Payload>::join(&mut self.buffers.words, &mut self.aligner.enter);
        self.words.valid.next = self.aligner.leave.valid.val();
        self.words.item.next = self.aligner.leave.item.val().data;
        self.aligner.leave.ready.next = self.words.ready.val();
    }
}
