//! The target's reads. One starts only when its words have room to wait for the wire, so a pause never
//! holds up the host's own reads.
//!
//! Latency: 4 cycles to the segment, and 2 from the last word to the packet.

use moneta_abi::network::QUEUED_PACKETS;

use super::placer::Placer;
use crate::network::packets::*;
use crate::prelude::*;
use crate::scheduler::Transfer;

/// Fragments being read or waiting for the wire.
const UNDER_WAY: usize = 4;

block! {
    pub struct TargetReads() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub epoch: Signal<In, Epoch>,
        pub asked: Listen<Header>,
        pub segment: Source<Transfer>,
        pub data: Sink<Word>,
        pub packet: Source<Header>,
        pub words: Source<Word>,
        pub overflowed: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        queue: Fifo<Header> = Fifo::new(QUEUED_PACKETS),
        front: Stage<Header>,
        placer: Placer = Placer::new(),
        started: Fifo<Header> = Fifo::new(UNDER_WAY),
        gathered: Fifo<Word> = Fifo::new(UNDER_WAY * SLOT_WORDS),
        measure: Measure,
        /// All the words of the oldest are here.
        whole: Reg<bool>,
        current: Signal<Local, bool>,
    }
}

impl Logic for TargetReads {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, whole);
        clock!(self, clock, queue, front, placer, started, gathered);
        self.queue.reset.next = self.reset.val();
        self.front.reset.next = self.reset.val();
        self.placer.reset.next = self.reset.val();
        self.started.reset.next = self.reset.val();
        self.gathered.reset.next = self.reset.val();
        self.whole.reset.next = self.reset.val();
        self.placer.controllers.next = self.controllers.val();
        Source::<Transfer>::link(&mut self.segment, &mut self.placer.segment);
        Sink::<Word>::link(&mut self.data, &mut self.gathered.push);
        Source::<Word>::link(&mut self.words, &mut self.gathered.pop);
        self.busy.next = !self.queue.empty.val() || !self.started.empty.val();

        self.queue.push.valid.next = self.asked.valid.val();
        self.queue.push.item.next = self.asked.item.val();
        self.overflowed.next = self.asked.valid.val() && !self.queue.push.ready.val();
        Source::<Header>::join(&mut self.queue.pop, &mut self.front.enter);

        // One whose epoch has ended while it waited is dropped.
        self.current.next = self.front.leave.item.val().epoch == self.epoch.val();
        self.placer.header.valid.next =
            self.front.leave.valid.val() && self.current.val() && self.started.push.ready.val();
        self.placer.header.item.next = self.front.leave.item.val();
        self.started.push.valid.next =
            self.placer.header.valid.val() && self.placer.header.ready.val();
        self.started.push.item.next = self.front.leave.item.val();
        self.front.leave.ready.next = self.started.push.valid.val() || !self.current.val();

        self.measure.header.next = self.started.pop.item.val();
        self.packet.valid.next = self.whole.q.val();
        self.packet.item.next = self.started.pop.item.val();
        self.packet.item.next.kind = Kind::Data;
        self.started.pop.ready.next = self.packet.ready.val();
        if self.packet.ready.val() {
            self.whole.d.next = false;
        } else if self.started.pop.valid.val()
            && (self.gathered.level.val() >= bit_cast::<16, 10>(self.measure.span.val()))
        {
            self.whole.d.next = true;
        }
    }
}
