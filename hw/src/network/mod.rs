//! The Ethernet port: QuickSAN. `docs/network.md` explains the protocol.
//!
//! ```text
//! protection ► router ► scheduler ► initiator ► port ◄► MAC
//!                           ▲                  │
//!                           └───── target ◄─────┘
//! ```

mod initiator;
mod junction;
mod mailbox;
mod packets;
mod port;
mod router;
mod target;

use moneta_abi::counters::NetworkCounter;

pub use initiator::Fragmenter;
pub use packets::*;

use crate::pcie::{Delivery, Fetch};
use crate::prelude::*;
use crate::scheduler::Transfer;
use crate::wire::wire_struct;
use initiator::{ErrorTracker, InitiatorReads, InitiatorWrites};
use junction::{Inbound, Outbound};
use mailbox::Mailbox;
use port::{Egress, FrameStatus, HeaderParser, Ingress, TxMux};
use router::Router;
use target::{Gate, Items, TargetReads, TargetWrites};

wire_struct! {
    Traffic {
        sent: bool = NetworkCounter::FramesSent.event(),
        received: bool = NetworkCounter::FramesReceived.event(),
        foreign: bool = NetworkCounter::ForeignFrames.event(),
        malformed: bool = NetworkCounter::MalformedFrames.event(),
        overflow: bool = NetworkCounter::Overflows.event(),
        refusal: bool = NetworkCounter::Refusals.event(),
        duplicate: bool = NetworkCounter::Duplicates.event(),
        retransmission: bool = NetworkCounter::Retransmissions.event(),
        pause_sent: bool = NetworkCounter::PausesSent.event(),
        pause_received: bool = NetworkCounter::PausesReceived.event(),
        served_read: bool = NetworkCounter::ServedReads.event(),
        served_write: bool = NetworkCounter::ServedWrites.event(),
    }
}

fn counters() -> Counters {
    Counters::new(&NetworkCounter::ALL.iter().map(|c| (c.offset(), false)).collect::<Vec<_>>())
}

block! {
    pub struct Network(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// The driver's reset starts between two frames.
        pub hold: Signal<In, bool>,
        pub sending: Signal<Out, bool>,
        pub station: Signal<In, Station>,
        pub layout: Signal<In, Layout>,
        pub capacity: Signal<In, Bits<CAPACITY_BITS>>,
        pub ready: Signal<In, bool>,
        pub bus_master: Signal<In, bool>,
        pub clustered: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        pub rx: Listen<RxFrame>,
        pub tx: Source<Beat>,
        pub flush_valid: Signal<Out, bool>,
        pub flush_ready: Signal<In, bool>,

        pub store: Listen<Store>,
        /// The host's stores, and in the cycles between them other nodes'.
        pub setting: Notify<Store>,
        pub query: Listen<Query>,
        pub value: Signal<Out, Bits<64>>,

        pub checked: Sink<TaggedCommand>,
        pub routed: Source<TaggedCommand>,
        pub initiator_read: Sink<Transfer>,
        pub initiator_write: Sink<Transfer>,
        pub initiator_queued: Signal<Out, bool>,
        pub target_read: Source<Transfer>,
        pub target_write: Source<Transfer>,
        pub stored: Signal<In, bool>,
        pub local_issued: Sink<Channel>,
        pub issued: Source<Channel>,
        pub local_finished: Sink<Finished>,
        pub finished: Source<Finished>,

        pub fetch: Sink<Fetch>,
        pub fetch_is_for_target: Signal<In, bool>,
        pub fetched: Source<Payload>,
        pub host_fetch: Source<Fetch>,
        pub from_host: Sink<Payload>,
        pub delivery: Sink<Delivery>,
        pub delivery_is_for_target: Signal<In, bool>,
        pub delivered: Sink<Word>,
        pub host_delivery: Source<Delivery>,
        pub to_host: Source<Word>,

        router: Router = Router::new(),
        reads: InitiatorReads = InitiatorReads::new(config),
        writes: InitiatorWrites = InitiatorWrites::new(config),
        issues: Merge<Channel> = Merge::new(3),
        ends: Merge<Finished> = Merge::new(2),
        error_tracker: ErrorTracker = ErrorTracker::new(),
        inbound: Inbound = Inbound::new(),
        outbound: Outbound = Outbound::new(),
        tx_mux: TxMux = TxMux::new(6),
        egress: Egress = Egress::new(),
        ingress: Ingress = Ingress::new(),
        header_parser: HeaderParser = HeaderParser::new(),
        gate: Gate = Gate::new(),
        items: Items = Items::new(config),
        reader: TargetReads = TargetReads::new(),
        writer: TargetWrites = TargetWrites::new(),
        mailbox: Mailbox = Mailbox::new(),
        counters: Counters = counters(),
        held_station: DFF<Station>,
        reading: Signal<Local, bool>,
        frame_status: Signal<Local, FrameStatus>,
        traffic: Signal<Local, Traffic>,
    }
}

impl Logic for Network {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(
            self,
            clock,
            router,
            reads,
            writes,
            error_tracker,
            inbound,
            outbound,
            tx_mux,
            egress,
            ingress
        );
        clock!(
            self,
            clock,
            header_parser,
            gate,
            items,
            reader,
            writer,
            mailbox,
            counters,
            held_station
        );
        self.router.reset.next = self.reset.val();
        self.reads.reset.next = self.reset.val();
        self.writes.reset.next = self.reset.val();
        self.error_tracker.reset.next = self.reset.val();
        self.inbound.reset.next = self.reset.val();
        self.outbound.reset.next = self.reset.val();
        self.tx_mux.reset.next = self.reset.val();
        self.egress.reset.next = self.reset.val();
        self.ingress.reset.next = self.reset.val();
        self.header_parser.reset.next = self.reset.val();
        self.gate.reset.next = self.reset.val();
        self.items.reset.next = self.reset.val();
        self.reader.reset.next = self.reset.val();
        self.writer.reset.next = self.reset.val();
        self.mailbox.reset.next = self.reset.val();
        self.counters.reset.next = self.reset.val();

        // What the board and the cluster have said.
        self.held_station.d.next = self.station.val();
        self.clustered.next = self.held_station.q.val().cluster.any();
        self.router.station.next = self.held_station.q.val();
        self.reads.station.next = self.held_station.q.val();
        self.writes.station.next = self.held_station.q.val();
        self.egress.station.next = self.held_station.q.val();
        self.ingress.station.next = self.held_station.q.val();
        self.mailbox.station.next = self.held_station.q.val();
        self.tx_mux.node.next = self.held_station.q.val().node;
        self.gate.capacity.next = self.capacity.val();
        self.items.capacity.next = self.capacity.val();
        self.reader.controllers.next = self.layout.val().controllers;
        self.writer.controllers.next = self.layout.val().controllers;
        self.router.node_config.next = self.items.node_config.val();
        self.reads.node_config.next = self.items.node_config.val();
        self.writes.node_config.next = self.items.node_config.val();
        self.gate.node_config.next = self.items.node_config.val();
        self.reader.epoch.next = self.items.node_config.val().epoch;
        Notify::<Rerouting>::join(&mut self.items.rerouting, &mut self.router.rerouting);
        Notify::<Rerouting>::join(&mut self.items.rerouting, &mut self.reads.rerouting);
        Notify::<Rerouting>::join(&mut self.items.rerouting, &mut self.writes.rerouting);
        self.items.ready.next = self.ready.val();
        self.items.claimed.next = self.mailbox.claimed.val() && self.bus_master.val();
        self.items.quiet.next = self.router.quiet.val() && self.writer.quiet.val();
        self.items.gives_up.next = self.reads.gives_up.val() || self.writes.gives_up.val();
        self.flush_valid.next = self.items.flush_valid.val();
        self.items.flush_ready.next = self.flush_ready.val();

        // Registers.
        Listen::<Store>::link(&mut self.store, &mut self.mailbox.store);
        Listen::<Query>::link(&mut self.query, &mut self.mailbox.query);
        self.counters.offset.next = self.query.item.val().offset;
        self.value.next =
            self.mailbox.value.val() | bit_cast::<64, COUNTER_BITS>(self.counters.value.val());
        self.items.setting.ready.next = !self.store.valid.val();
        self.setting.valid.next = self.store.valid.val() || self.items.setting.valid.val();
        self.setting.item.next = self.items.setting.item.val();
        if self.store.valid.val() {
            self.setting.item.next = self.store.item.val();
        }

        // This host's requests.
        Sink::<TaggedCommand>::link(&mut self.checked, &mut self.router.checked);
        Source::<TaggedCommand>::link(&mut self.routed, &mut self.router.routed);
        Sink::<Transfer>::link(&mut self.initiator_read, &mut self.reads.transfer);
        Sink::<Transfer>::link(&mut self.initiator_write, &mut self.writes.transfer);
        self.initiator_queued.next = self.reads.queued.val() || self.writes.queued.val();
        Sink::<Channel>::link(&mut self.local_issued, &mut self.issues.enter[0]);
        Source::<Channel>::join(&mut self.reads.issued, &mut self.issues.enter[1]);
        Source::<Channel>::join(&mut self.writes.issued, &mut self.issues.enter[2]);
        Source::<Channel>::link(&mut self.issued, &mut self.issues.leave);
        Source::<Finished>::join(&mut self.writes.finished, &mut self.ends.enter[0]);
        Sink::<Finished>::link(&mut self.local_finished, &mut self.ends.enter[1]);
        Source::<Finished>::join(&mut self.ends.leave, &mut self.error_tracker.enter);
        Source::<Finished>::link(&mut self.finished, &mut self.error_tracker.leave);
        Notify::<PhysicalTag>::join(&mut self.reads.failure, &mut self.error_tracker.failures[0]);
        Notify::<PhysicalTag>::join(&mut self.writes.failure, &mut self.error_tracker.failures[1]);
        self.router.ended.valid.next = self.finished.valid.val() && self.finished.ready.val();
        self.router.ended.item.next = self.finished.item.val();

        // Data.
        self.inbound.is_for_target.next = self.fetch_is_for_target.val();
        Sink::<Fetch>::link(&mut self.fetch, &mut self.inbound.fetch);
        Source::<Payload>::link(&mut self.fetched, &mut self.inbound.fetched);
        Source::<Fetch>::link(&mut self.host_fetch, &mut self.inbound.host_fetch);
        Sink::<Payload>::link(&mut self.from_host, &mut self.inbound.from_host);
        Source::<Fetch>::join(&mut self.writes.fetch, &mut self.inbound.initiator_fetch);
        Source::<Payload>::join(&mut self.inbound.initiator_fetched, &mut self.writes.fetched);
        Source::<Word>::join(&mut self.writer.data, &mut self.inbound.target);
        self.outbound.is_for_target.next = self.delivery_is_for_target.val();
        Sink::<Delivery>::link(&mut self.delivery, &mut self.outbound.delivery);
        Sink::<Word>::link(&mut self.delivered, &mut self.outbound.delivered);
        Source::<Delivery>::link(&mut self.host_delivery, &mut self.outbound.host_delivery);
        Source::<Word>::link(&mut self.to_host, &mut self.outbound.to_host);
        Source::<Delivery>::join(&mut self.reads.delivery, &mut self.outbound.initiator_delivery);
        Source::<Word>::join(&mut self.reads.words, &mut self.outbound.initiator_words);
        Source::<Word>::join(&mut self.outbound.target, &mut self.reader.data);

        // Packets out, the short ones first.
        Source::<Header>::join(&mut self.items.packet, &mut self.tx_mux.headers[0]);
        Source::<Word>::join(&mut self.items.words, &mut self.tx_mux.words[0]);
        Source::<Header>::join(&mut self.mailbox.packet, &mut self.tx_mux.headers[1]);
        Source::<Word>::join(&mut self.mailbox.words, &mut self.tx_mux.words[1]);
        Source::<Header>::join(&mut self.writer.packet, &mut self.tx_mux.headers[2]);
        Source::<Header>::join(&mut self.reads.packet, &mut self.tx_mux.headers[3]);
        for no_payload in 2..4 {
            self.tx_mux.words[no_payload].valid.next = false;
            self.tx_mux.words[no_payload].item.next = 0.into();
        }
        Source::<Header>::join(&mut self.reader.packet, &mut self.tx_mux.headers[4]);
        Source::<Word>::join(&mut self.reader.words, &mut self.tx_mux.words[4]);
        Source::<Header>::join(&mut self.writes.packet, &mut self.tx_mux.headers[5]);
        Source::<Word>::join(&mut self.writes.words, &mut self.tx_mux.words[5]);
        Source::<Beat>::join(&mut self.tx_mux.to_wire, &mut self.egress.packets);
        Source::<Beat>::link(&mut self.tx, &mut self.egress.tx);
        self.tx_mux.wire_is_backlogged.next = self.egress.backlogged.val();
        self.egress.hold.next = self.hold.val();
        self.sending.next = self.egress.sending.val();

        // Packets in.
        Listen::<RxFrame>::link(&mut self.rx, &mut self.ingress.rx);
        self.frame_status.next = self.ingress.ended.item.val();
        self.egress.congested.next = self.ingress.congested.val();
        self.egress.pause.valid.next =
            self.ingress.ended.valid.val() && (self.frame_status.val() == FrameStatus::Pause);
        self.egress.pause.item.next = self.ingress.quanta.val();
        Source::<Beat>::join(&mut self.ingress.packets, &mut self.header_parser.from_wire);
        Source::<Beat>::join(
            &mut self.tx_mux.to_header_parser,
            &mut self.header_parser.from_tx_mux,
        );
        Source::<Content>::join(&mut self.header_parser.content, &mut self.gate.content);
        self.gate.opened.next = self.header_parser.header.val();
        self.gate.judging.next = self.header_parser.judging.val();
        self.reading.next = self.header_parser.content.valid.val() && self.gate.content.ready.val();
        self.reads.opened.next = self.header_parser.header.val();
        self.reads.content.valid.next = self.reading.val();
        self.reads.content.item.next = self.header_parser.content.item.val();
        self.writes.opened.next = self.header_parser.header.val();
        self.writes.closing.next = self.reading.val() && self.header_parser.content.item.val().last;
        self.mailbox.opened.next = self.header_parser.header.val();
        self.mailbox.content.valid.next = self.reading.val();
        self.mailbox.content.item.next = self.header_parser.content.item.val();

        // Other nodes' requests.
        Notify::<ControlPacket>::join(&mut self.gate.item, &mut self.items.asked);
        Notify::<Header>::join(&mut self.gate.read, &mut self.reader.asked);
        Source::<Accepted>::join(&mut self.gate.accepted, &mut self.writer.accepted);
        Source::<Word>::join(&mut self.gate.words, &mut self.writer.words);
        Source::<Transfer>::link(&mut self.target_read, &mut self.reader.segment);
        Source::<Transfer>::link(&mut self.target_write, &mut self.writer.segment);
        self.writer.stored.next = self.stored.val();

        self.busy.next = self.egress.busy.val()
            || self.ingress.busy.val()
            || self.header_parser.content.valid.val()
            || self.items.busy.val()
            || self.reader.busy.val()
            || self.writer.busy.val()
            || self.mailbox.busy.val();
        self.traffic.next.sent = self.egress.sent.val();
        self.traffic.next.received =
            self.ingress.ended.valid.val() && (self.frame_status.val() == FrameStatus::Sound);
        self.traffic.next.foreign =
            self.ingress.ended.valid.val() && (self.frame_status.val() == FrameStatus::Foreign);
        self.traffic.next.malformed = (self.ingress.ended.valid.val()
            && (self.frame_status.val() == FrameStatus::Malformed))
            || self.gate.malformed.val();
        self.traffic.next.overflow = (self.ingress.ended.valid.val()
            && (self.frame_status.val() == FrameStatus::Overflow))
            || self.items.overflowed.val()
            || self.reader.overflowed.val()
            || self.writer.overflowed.val();
        self.traffic.next.refusal = self.gate.refused.val();
        self.traffic.next.duplicate = self.gate.duplicate.val();
        self.traffic.next.retransmission = self.reads.repeats.val() || self.writes.repeats.val();
        self.traffic.next.pause_sent = self.egress.sent_pause.val();
        self.traffic.next.pause_received = self.egress.pause.valid.val();
        self.traffic.next.served_read =
            self.reader.packet.valid.val() && self.tx_mux.headers[4].ready.val();
        self.traffic.next.served_write = self.stored.val();
        self.counters.events.next = bit_cast::<32, { Traffic::BITS }>(self.traffic.val().into());
        self.counters.bytes.next = 0.into();
    }
}
