//! The write pipeline: fetches each segment from the host, aligns it for the array, and sends it on.
//! Zero commands and table updates take the same road.
//!
//! Latency: 2 cycles from a fetched word to its flit.

use super::Transfer;
use super::aligner::Aligner;
use super::scoreboard::{Scoreboard, Sent};
use super::sender::{Outgoing, Sender};
use crate::pcie::Fetch;
use crate::prelude::*;
use crate::ring::Flit;

/// Segments whose data is on its way from the host: enough small ones to cover the round trip.
const FETCHES: usize = 8;

block! {
    pub struct Writer(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub segment: Sink<Transfer>,
        pub fetch: Source<Fetch>,
        pub fetched: Sink<Payload>,
        pub to_ring: Source<Flit>,
        pub from_ring: Listen<Flit>,
        pub batch: Source<TableWord>,
        pub finished: Source<Finished>,
        pub stored: Signal<Out, bool>,
        pub stalled: Signal<Out, bool>,
        /// A segment's header leaves for its controller, and all its words have left.
        pub ordered: Notify<PhysicalTag>,
        pub sent: Notify<PhysicalTag>,
        waiting: Fifo<Outgoing> = Fifo::new(FETCHES),
        aligner: Aligner = Aligner::new(FETCHES),
        sender: Sender = Sender::new(),
        scoreboard: Scoreboard = Scoreboard::new(config),
        length: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        last: Signal<Local, Column>,
        fetch_end: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        has_data: Signal<Local, bool>,
        has_room: Signal<Local, bool>,
        starting: Signal<Local, bool>,
    }
}

impl Logic for Writer {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, waiting, aligner, sender, scoreboard);
        self.waiting.reset.next = self.reset.val();
        self.aligner.reset.next = self.reset.val();
        self.sender.reset.next = self.reset.val();
        self.scoreboard.reset.next = self.reset.val();

        self.length.next =
            bit_cast::<SEGMENT_LENGTH_BITS, LENGTH_BITS>(self.segment.item.val().length);
        self.last.next = self.segment.item.val().column + self.length.val().get_bits::<13>(0) - 1;
        self.fetch_end.next =
            bit_cast::<SEGMENT_LENGTH_BITS, BUFFER_OFFSET_BITS>(self.segment.item.val().first & 15)
                + self.length.val()
                + 15;
        self.has_data.next = self.segment.item.val().action != Action::Zero;
        // The aligner's queue is as deep as `waiting` and never fuller.
        self.has_room.next = self.segment.valid.val() && self.waiting.push.ready.val();
        self.starting.next =
            self.has_room.val() && (self.fetch.ready.val() || !self.has_data.val());
        self.segment.ready.next = self.starting.val();

        self.fetch.valid.next = self.has_room.val() && self.has_data.val();
        self.fetch.item.next.window = self.segment.item.val().window;
        self.fetch.item.next.first =
            bit_cast::<16, BUFFER_OFFSET_BITS>(self.segment.item.val().first >> WORD_SHIFT);
        self.fetch.item.next.words = self.fetch_end.val().get_bits::<10>(4);
        self.aligner.run.valid.next = self.starting.val() && self.has_data.val();
        self.aligner.run.item.next.length = self.length.val();
        self.aligner.run.item.next.from =
            bit_cast::<4, BUFFER_OFFSET_BITS>(self.segment.item.val().first);
        self.aligner.run.item.next.to = bit_cast::<4, COLUMN_BITS>(self.segment.item.val().column);
        self.waiting.push.valid.next = self.starting.val();
        self.waiting.push.item.next.line = self.segment.item.val().line;
        self.waiting.push.item.next.first = self.segment.item.val().column;
        self.waiting.push.item.next.last = self.last.val();
        self.waiting.push.item.next.controller = self.segment.item.val().controller;
        self.waiting.push.item.next.tag = self.segment.item.val().tag;
        self.waiting.push.item.next.action = self.segment.item.val().action;
        self.waiting.push.item.next.finishes = self.segment.item.val().last;
        self.waiting.push.item.next.is_for_target = self.segment.item.val().role == Role::Target;

        Sink::<Payload>::link(&mut self.fetched, &mut self.aligner.enter);
        Source::<Payload>::join(&mut self.aligner.leave, &mut self.sender.words);
        Source::<Outgoing>::join(&mut self.waiting.pop, &mut self.sender.outgoing);
        Source::<Flit>::link(&mut self.to_ring, &mut self.sender.to_ring);
        Source::<TableWord>::link(&mut self.batch, &mut self.sender.batch);
        Notify::<Sent>::join(&mut self.sender.sent, &mut self.scoreboard.sent);
        self.sender.has_credit.next = self.scoreboard.has_credit.val();
        self.ordered.valid.next =
            self.sender.ordered.val() && !self.sender.sent.item.val().is_for_target;
        self.ordered.item.next = self.sender.sent.item.val().tag;
        self.sent.valid.next =
            self.sender.sent.valid.val() && !self.sender.sent.item.val().is_for_target;
        self.sent.item.next = self.sender.sent.item.val().tag;
        self.stored.next = self.scoreboard.stored.val();
        self.stalled.next = self.sender.stalled.val();
        Listen::<Flit>::link(&mut self.from_ring, &mut self.scoreboard.from_ring);
        Source::<Finished>::link(&mut self.finished, &mut self.scoreboard.finished);
    }
}
