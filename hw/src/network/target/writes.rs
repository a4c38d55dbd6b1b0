//! The target's writes, and all that is answered by `Done`. Answers leave in the order of the requests, so a
//! duplicate's never comes before its original is on the media.
//!
//! An answer that finds no room is dropped. Its request comes again.
//!
//! Latency: 3 cycles to the segment, and 3 from the media's acknowledgement to the packet.

use moneta_abi::network::QUEUED_PACKETS;

use super::placer::Placer;
use crate::network::packets::*;
use crate::prelude::*;
use crate::scheduler::Transfer;

const UNDER_WAY: usize = 32;

block! {
    pub struct TargetWrites() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub accepted: Sink<Accepted>,
        pub words: Sink<Word>,
        pub segment: Source<Transfer>,
        pub data: Source<Word>,
        pub stored: Signal<In, bool>,
        pub packet: Source<Header>,
        pub overflowed: Signal<Out, bool>,
        /// No write is on its way to the media.
        pub quiet: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        unanswered: Fifo<Accepted> = Fifo::new(UNDER_WAY),
        unplaced: Fifo<Header> = Fifo::new(UNDER_WAY),
        /// They may have to wait here behind the host's own writes.
        waiting: Fifo<Word> = Fifo::new(4 * SLOT_WORDS),
        placer: Placer = Placer::new(),
        on_media: Gauge<6>,
        answers: Fifo<Header> = Fifo::new(QUEUED_PACKETS),
        answering: Signal<Local, bool>,
    }
}

impl Logic for TargetWrites {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, unanswered, unplaced, waiting, placer, on_media, answers);
        self.unanswered.reset.next = self.reset.val();
        self.unplaced.reset.next = self.reset.val();
        self.waiting.reset.next = self.reset.val();
        self.placer.reset.next = self.reset.val();
        self.on_media.reset.next = self.reset.val();
        self.answers.reset.next = self.reset.val();
        self.placer.controllers.next = self.controllers.val();
        Sink::<Accepted>::link(&mut self.accepted, &mut self.unanswered.push);
        Sink::<Word>::link(&mut self.words, &mut self.waiting.push);
        Source::<Word>::link(&mut self.data, &mut self.waiting.pop);
        Source::<Transfer>::link(&mut self.segment, &mut self.placer.segment);
        Source::<Header>::link(&mut self.packet, &mut self.answers.pop);
        self.quiet.next = self.unanswered.empty.val();
        self.busy.next = !self.unanswered.empty.val() || !self.answers.empty.val();

        self.unplaced.push.valid.next = self.accepted.valid.val()
            && self.accepted.ready.val()
            && self.accepted.item.val().applies;
        self.unplaced.push.item.next = self.accepted.item.val().header;
        Source::<Header>::join(&mut self.unplaced.pop, &mut self.placer.header);

        self.answering.next = self.unanswered.pop.valid.val()
            && (!self.unanswered.pop.item.val().applies || self.on_media.level.val().any());
        self.unanswered.pop.ready.next = self.answering.val();
        self.on_media.rise.next = bits::<6>(0) + self.stored.val();
        self.on_media.fall.next = 0.into();
        if self.answering.val() && self.unanswered.pop.item.val().applies {
            self.on_media.fall.next = 1.into();
        }
        self.answers.push.valid.next = self.answering.val();
        self.answers.push.item.next = self.unanswered.pop.item.val().header;
        self.answers.push.item.next.kind = Kind::Done;
        self.overflowed.next = self.answering.val() && !self.answers.push.ready.val();
    }
}
