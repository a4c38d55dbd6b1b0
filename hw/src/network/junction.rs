//! Shares the scheduler's two pipelines between the host and the target's requests, and the two DMA
//! engines between the scheduler and the remote requests. Words follow in the order of their fetches
//! and deliveries, so a queue of owners tells whose they are.
//!
//! Latency: none.

use crate::pcie::{Delivery, Fetch};
use crate::prelude::*;

/// More than the pipelines that give them out can have under way.
const RUNS: usize = 32;

/// The next `words` belong to the first party, or to the network.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Ownership {
    pub words: Bits<10>,
    pub networks: bool,
}

block! {
    pub struct OwnerQueue() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub run: Listen<Ownership>,
        /// Whose the next word is. Neither is high until its run shows, 2 cycles after it came.
        pub others: Signal<Out, bool>,
        pub networks: Signal<Out, bool>,
        pub passing: Signal<In, bool>,
        runs: Fifo<Ownership> = Fifo::new(RUNS),
        /// Counts the word that is passing.
        count: Reg<Bits<10>> = Reg::resetting_to(bits(1)),
    }
}

impl Logic for OwnerQueue {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, count);
        clock!(self, clock, runs);
        self.runs.reset.next = self.reset.val();
        self.count.reset.next = self.reset.val();
        self.runs.push.valid.next = self.run.valid.val();
        self.runs.push.item.next = self.run.item.val();

        self.others.next = self.runs.pop.valid.val() && !self.runs.pop.item.val().networks;
        self.networks.next = self.runs.pop.valid.val() && self.runs.pop.item.val().networks;
        self.runs.pop.ready.next =
            self.passing.val() && (self.count.q.val() == self.runs.pop.item.val().words);
        self.count.d.next = self.count.q.val() + self.passing.val();
        if self.runs.pop.ready.val() {
            self.count.d.next = 1.into();
        }
    }
}

block! {
    /// Data to be written.
    pub struct Inbound() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub fetch: Sink<Fetch>,
        pub is_for_target: Signal<In, bool>,
        pub fetched: Source<Payload>,
        pub target: Sink<Word>,
        pub initiator_fetch: Sink<Fetch>,
        pub initiator_fetched: Source<Payload>,
        pub host_fetch: Source<Fetch>,
        pub from_host: Sink<Payload>,
        fetches: RoundRobinArbiter<Fetch>,
        from_dma: OwnerQueue = OwnerQueue::new(),
        to_scheduler: OwnerQueue = OwnerQueue::new(),
    }
}

impl Logic for Inbound {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, fetches, from_dma, to_scheduler);
        self.fetches.reset.next = self.reset.val();
        self.from_dma.reset.next = self.reset.val();
        self.to_scheduler.reset.next = self.reset.val();

        self.fetches.first.valid.next = self.fetch.valid.val() && !self.is_for_target.val();
        self.fetches.first.item.next = self.fetch.item.val();
        self.fetch.ready.next = self.is_for_target.val() || self.fetches.first.ready.val();
        Sink::<Fetch>::link(&mut self.initiator_fetch, &mut self.fetches.second);
        Source::<Fetch>::link(&mut self.host_fetch, &mut self.fetches.leave);
        self.to_scheduler.run.valid.next = self.fetch.valid.val() && self.fetch.ready.val();
        self.to_scheduler.run.item.next.words = self.fetch.item.val().words;
        self.to_scheduler.run.item.next.networks = self.is_for_target.val();
        self.from_dma.run.valid.next = self.host_fetch.valid.val() && self.host_fetch.ready.val();
        self.from_dma.run.item.next.words = self.host_fetch.item.val().words;
        self.from_dma.run.item.next.networks = self.fetches.is_second.val();

        self.initiator_fetched.valid.next =
            self.from_host.valid.val() && self.from_dma.networks.val();
        self.initiator_fetched.item.next = self.from_host.item.val();
        self.fetched.valid.next = self.from_host.valid.val()
            && self.from_dma.others.val()
            && self.to_scheduler.others.val();
        self.fetched.item.next = self.from_host.item.val();
        if self.to_scheduler.networks.val() {
            self.fetched.valid.next = self.target.valid.val();
            self.fetched.item.next.data = self.target.item.val();
            self.fetched.item.next.failed = false;
        }
        self.target.ready.next = self.to_scheduler.networks.val() && self.fetched.ready.val();
        self.from_host.ready.next = (self.from_dma.networks.val()
            && self.initiator_fetched.ready.val())
            || (self.from_dma.others.val()
                && self.to_scheduler.others.val()
                && self.fetched.ready.val());
        self.from_dma.passing.next = self.from_host.valid.val() && self.from_host.ready.val();
        self.to_scheduler.passing.next = self.fetched.valid.val() && self.fetched.ready.val();
    }
}

block! {
    /// Data that has been read. The initiator's deliveries go first: they come one at a time, with their words ready.
    pub struct Outbound() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub delivery: Sink<Delivery>,
        pub is_for_target: Signal<In, bool>,
        pub delivered: Sink<Word>,
        pub target: Source<Word>,
        pub initiator_delivery: Sink<Delivery>,
        pub initiator_words: Sink<Word>,
        pub host_delivery: Source<Delivery>,
        pub to_host: Source<Word>,
        from_scheduler: OwnerQueue = OwnerQueue::new(),
        to_dma: OwnerQueue = OwnerQueue::new(),
        reach: Signal<Local, Bits<14>>,
        initiator_reach: Signal<Local, Bits<14>>,
    }
}

impl Logic for Outbound {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, from_scheduler, to_dma);
        self.from_scheduler.reset.next = self.reset.val();
        self.to_dma.reset.next = self.reset.val();

        self.reach.next = bit_cast::<14, 20>(self.delivery.item.val().first & 15)
            + self.delivery.item.val().length
            + 15;
        self.initiator_reach.next =
            bit_cast::<14, 20>(self.initiator_delivery.item.val().first & 15)
                + self.initiator_delivery.item.val().length
                + 15;
        self.initiator_delivery.ready.next = self.host_delivery.ready.val();
        self.delivery.ready.next = self.is_for_target.val()
            || (self.host_delivery.ready.val() && !self.initiator_delivery.valid.val());
        self.host_delivery.valid.next = self.initiator_delivery.valid.val()
            || (self.delivery.valid.val() && !self.is_for_target.val());
        self.host_delivery.item.next = self.delivery.item.val();
        self.to_dma.run.item.next.words = self.reach.val().get_bits::<10>(4);
        if self.initiator_delivery.valid.val() {
            self.host_delivery.item.next = self.initiator_delivery.item.val();
            self.to_dma.run.item.next.words = self.initiator_reach.val().get_bits::<10>(4);
        }
        self.to_dma.run.valid.next =
            self.host_delivery.valid.val() && self.host_delivery.ready.val();
        self.to_dma.run.item.next.networks = self.initiator_delivery.valid.val();
        self.from_scheduler.run.valid.next = self.delivery.valid.val() && self.delivery.ready.val();
        self.from_scheduler.run.item.next.words = self.reach.val().get_bits::<10>(4);
        self.from_scheduler.run.item.next.networks = self.is_for_target.val();

        self.target.valid.next = self.delivered.valid.val() && self.from_scheduler.networks.val();
        self.target.item.next = self.delivered.item.val();
        self.to_host.valid.next = self.delivered.valid.val()
            && self.from_scheduler.others.val()
            && self.to_dma.others.val();
        self.to_host.item.next = self.delivered.item.val();
        if self.to_dma.networks.val() {
            self.to_host.valid.next = self.initiator_words.valid.val();
            self.to_host.item.next = self.initiator_words.item.val();
        }
        self.initiator_words.ready.next = self.to_dma.networks.val() && self.to_host.ready.val();
        self.delivered.ready.next = (self.from_scheduler.networks.val() && self.target.ready.val())
            || (self.from_scheduler.others.val()
                && self.to_dma.others.val()
                && self.to_host.ready.val());
        self.from_scheduler.passing.next = self.delivered.valid.val() && self.delivered.ready.val();
        self.to_dma.passing.next = self.to_host.valid.val() && self.to_host.ready.val();
    }
}
