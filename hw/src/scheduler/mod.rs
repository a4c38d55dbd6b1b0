//! Splits requests into stripes and moves their data between the link and the ring.
//!
//! Reads and writes have a pipeline each, so both directions of the link work at once. Data cuts
//! through: a word moves on as soon as it has arrived.
//!
//! Requests for other nodes leave for the network once admitted. The segments that the network serves take turns
//! with the host's.

mod admission;
mod aligner;
mod locator;
mod read_buffers;
mod reader;
mod scoreboard;
mod segmenter;
mod sender;
mod transfer;
mod writer;

pub use admission::Admitted;
pub use aligner::Aligner;
pub use locator::Locator;
pub use segmenter::Segmenter;
pub use transfer::Transfer;

use crate::pcie::{Delivery, Fetch};
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};
use admission::Admission;
use reader::Reader;
use writer::Writer;

block! {
    pub struct Scheduler(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub layout: Signal<In, Layout>,
        pub ordered: Signal<In, bool>,
        pub read_window: Signal<In, Bits<17>>,
        pub request: Sink<TaggedCommand>,
        pub issued: Source<Channel>,
        /// Requests that were not scheduled, and writes. Reads finish where they are delivered.
        pub finished: Source<Finished>,
        /// Every request that finishes, wherever it does.
        pub ended: Listen<Finished>,
        pub to_ring: Source<Flit>,
        pub from_ring: Listen<Flit>,
        pub fetch: Source<Fetch>,
        pub fetched: Sink<Payload>,
        pub delivery: Source<Delivery>,
        pub delivered: Source<Word>,
        pub batch: Source<TableWord>,
        pub initiator_read: Source<Transfer>,
        pub initiator_write: Source<Transfer>,
        /// A request for another node has a segment still to be cut.
        pub initiator_queued: Signal<In, bool>,
        pub target_read: Sink<Transfer>,
        pub target_write: Sink<Transfer>,
        /// `delivery`, or `fetch`, is for another node's segment. Its words do not cross the link.
        pub delivery_is_for_target: Signal<Out, bool>,
        pub fetch_is_for_target: Signal<Out, bool>,
        /// The target's oldest write is on the media.
        pub stored: Signal<Out, bool>,
        pub admitted: Notify<Admitted>,
        pub out_of_buffers: Signal<Out, bool>,
        pub out_of_credit: Signal<Out, bool>,
        /// For the probes: what the segments of the host's requests are doing.
        pub read_started: Notify<PhysicalTag>,
        pub write_started: Notify<PhysicalTag>,
        pub write_ordered: Notify<PhysicalTag>,
        pub write_sent: Notify<PhysicalTag>,
        locator: Locator = Locator::new(),
        admission: Admission = Admission::new(),
        reads: Segmenter = Segmenter::new(config),
        writes: Segmenter = Segmenter::new(config),
        to_read: RoundRobinArbiter<Transfer>,
        to_write: RoundRobinArbiter<Transfer>,
        reader: Reader = Reader::new(config),
        writer: Writer = Writer::new(config),
        issues: Merge<Channel> = Merge::new(2),
        ends: Merge<Finished> = Merge::new(2),
        flits: Merge<Flit> = Merge::new(2),
        sending: Skid<Flit>,
        is_local: Signal<Local, bool>,
    }
}

impl Logic for Scheduler {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, locator, admission, reads, writes, to_read, to_write, reader, writer);
        clock!(self, clock, sending);
        self.sending.reset.next = self.reset.val();
        self.locator.reset.next = self.reset.val();
        self.admission.reset.next = self.reset.val();
        self.reads.reset.next = self.reset.val();
        self.writes.reset.next = self.reset.val();
        self.to_read.reset.next = self.reset.val();
        self.to_write.reset.next = self.reset.val();
        self.reader.reset.next = self.reset.val();
        self.writer.reset.next = self.reset.val();
        self.locator.controllers.next = self.layout.val().controllers;
        self.reads.controllers.next = self.layout.val().controllers;
        self.writes.controllers.next = self.layout.val().controllers;

        Sink::<TaggedCommand>::link(&mut self.request, &mut self.locator.request);
        Source::<Transfer>::join(&mut self.locator.transfer, &mut self.admission.transfer);
        Listen::<Finished>::link(&mut self.ended, &mut self.admission.ended);
        Notify::<Admitted>::link(&mut self.admitted, &mut self.admission.admitted);
        self.admission.ordered.next = self.ordered.val();
        self.admission.queues_empty.next =
            self.reads.empty.val() && self.writes.empty.val() && !self.initiator_queued.val();
        self.is_local.next = self.locator.transfer.item.val().role == Role::Local;

        self.reads.transfer.valid.next = self.admission.read.valid.val() && self.is_local.val();
        self.reads.transfer.item.next = self.admission.read.item.val();
        self.initiator_read.valid.next = self.admission.read.valid.val() && !self.is_local.val();
        self.initiator_read.item.next = self.admission.read.item.val();
        self.admission.read.ready.next = (self.is_local.val() && self.reads.transfer.ready.val())
            || (!self.is_local.val() && self.initiator_read.ready.val());
        Source::<Transfer>::join(&mut self.reads.segment, &mut self.to_read.first);
        Sink::<Transfer>::link(&mut self.target_read, &mut self.to_read.second);
        Source::<Transfer>::join(&mut self.to_read.leave, &mut self.reader.segment);
        self.delivery_is_for_target.next = self.to_read.is_second.val();
        Listen::<Flit>::link(&mut self.from_ring, &mut self.reader.from_ring);
        Source::<Delivery>::link(&mut self.delivery, &mut self.reader.delivery);
        Source::<Word>::link(&mut self.delivered, &mut self.reader.words);
        self.reader.window.next = self.read_window.val();
        self.out_of_buffers.next = self.reader.stalled.val();

        self.writes.transfer.valid.next = self.admission.write.valid.val() && self.is_local.val();
        self.writes.transfer.item.next = self.admission.write.item.val();
        self.initiator_write.valid.next = self.admission.write.valid.val() && !self.is_local.val();
        self.initiator_write.item.next = self.admission.write.item.val();
        self.admission.write.ready.next = (self.is_local.val() && self.writes.transfer.ready.val())
            || (!self.is_local.val() && self.initiator_write.ready.val());
        Source::<Transfer>::join(&mut self.writes.segment, &mut self.to_write.first);
        Sink::<Transfer>::link(&mut self.target_write, &mut self.to_write.second);
        Source::<Transfer>::join(&mut self.to_write.leave, &mut self.writer.segment);
        self.fetch_is_for_target.next = self.to_write.is_second.val();
        self.stored.next = self.writer.stored.val();
        self.writer.from_ring.valid.next =
            self.from_ring.valid.val() && (self.from_ring.item.val().kind == FlitKind::Ack);
        self.writer.from_ring.item.next = self.from_ring.item.val();
        Source::<Fetch>::link(&mut self.fetch, &mut self.writer.fetch);
        Sink::<Payload>::link(&mut self.fetched, &mut self.writer.fetched);
        Source::<TableWord>::link(&mut self.batch, &mut self.writer.batch);
        self.out_of_credit.next = self.writer.stalled.val();

        Source::<Channel>::join(&mut self.reads.issued, &mut self.issues.enter[0]);
        Source::<Channel>::join(&mut self.writes.issued, &mut self.issues.enter[1]);
        Source::<Channel>::link(&mut self.issued, &mut self.issues.leave);
        Source::<Finished>::join(&mut self.writer.finished, &mut self.ends.enter[0]);
        Source::<Finished>::join(&mut self.admission.finished, &mut self.ends.enter[1]);
        Source::<Finished>::link(&mut self.finished, &mut self.ends.leave);
        // A read's header is one flit, so it slips in between the words of a write.
        Source::<Flit>::join(&mut self.reader.to_ring, &mut self.flits.enter[0]);
        Source::<Flit>::join(&mut self.writer.to_ring, &mut self.flits.enter[1]);
        Source::<Flit>::join(&mut self.flits.leave, &mut self.sending.enter);
        Source::<Flit>::link(&mut self.to_ring, &mut self.sending.leave);

        self.read_started.valid.next =
            self.to_read.first.valid.val() && self.to_read.first.ready.val();
        self.read_started.item.next = self.reads.segment.item.val().tag;
        self.write_started.valid.next =
            self.to_write.first.valid.val() && self.to_write.first.ready.val();
        self.write_started.item.next = self.writes.segment.item.val().tag;
        Notify::<PhysicalTag>::link(&mut self.write_ordered, &mut self.writer.ordered);
        Notify::<PhysicalTag>::link(&mut self.write_sent, &mut self.writer.sent);
    }
}
