//! The Ethernet port, by the gateware's rules and with its frames, so that the two can share a cluster.
//!
//! It has no receive buffer to fill, so it obeys pause frames but sends none.

mod config;
mod initiator;
mod mailbox;
mod node;
mod retransmit_queue;
mod target;

use std::collections::{BTreeMap, VecDeque};

use moneta_abi::counters::NetworkCounter;
use moneta_abi::link::{TICKS_PER_CYCLE, TICKS_PER_NS, Ticks};
use moneta_abi::media::WORD_BYTES;
use moneta_abi::network::frame::{Header, Kind, Origin};
use moneta_abi::network::{MAX_NODES, QUEUED_PACKETS, Route, service};
use moneta_abi::registers::{MAIL_IN, MAIL_OUT};
use moneta_driver::BackendError;
use moneta_fabric::{Frame, Station, Unreadable};

use crate::device::Device;
use config::NodeConfig;
use retransmit_queue::RetransmitQueue;

/// From a packet's being ready to its first bit, or from its last bit to its being parsed.
const PORT_TICKS: Ticks = 10 * TICKS_PER_CYCLE;

#[derive(Default)]
struct Mailbox {
    pub claimed: bool,
    draft: [u64; MAIL_OUT.count],
    incoming: VecDeque<[u64; MAIL_IN.count]>,
    reply: [u64; MAIL_IN.count],
}

enum Event {
    Arrive(Frame),
    /// A packet to `Header::node`, with its range's bytes, is ready to leave.
    Transmit(Header, Vec<u8>),
    /// Nothing but a look at the wire and the retransmit queues.
    Wake,
}

pub struct Network {
    station: Station,
    now: Ticks,
    node_config: NodeConfig,
    memo: u128,
    mailbox: Mailbox,
    counters: [u64; NetworkCounter::ALL.len()],
    /// Reads, and writes.
    retransmit_queues: [RetransmitQueue; 2],
    /// The number of the next write from each node, and when the last one taken is answered.
    next_numbers: [u32; MAX_NODES],
    answered: Ticks,
    events: BTreeMap<(Ticks, u64), Event>,
    events_added: u64,
    /// When the last frame from the wire is parsed, and the last from this node.
    opened: [Ticks; 2],
    /// Those that go first, and those that may be long.
    unsent: [VecDeque<Frame>; 2],
    wire_free: Ticks,
    paused_until: Ticks,
    sent: VecDeque<(u64, Frame)>,
}

impl Network {
    pub fn new(station: Station, now: Ticks) -> Self {
        let timeout = service::TIMEOUT_US.max() * 1000 * TICKS_PER_NS;
        let (epoch, serving, hosting, gave_up, jumbo) = Default::default();
        let routes = [Route::decode(0); MAX_NODES];
        Self {
            station,
            now,
            node_config: NodeConfig {
                node: station.node,
                epoch,
                serving,
                hosting,
                gave_up,
                jumbo,
                timeout,
                routes,
            },
            memo: 0,
            mailbox: Mailbox::default(),
            counters: [0; _],
            retransmit_queues: [Origin::Reads, Origin::Writes].map(RetransmitQueue::new),
            next_numbers: [0; _],
            answered: 0,
            events: BTreeMap::new(),
            events_added: 0,
            opened: [0; 2],
            unsent: Default::default(),
            wire_free: 0,
            paused_until: 0,
            sent: VecDeque::new(),
        }
    }

    fn count(&mut self, counter: NetworkCounter) {
        self.counters[counter as usize] += 1;
    }

    fn schedule(&mut self, time: Ticks, event: Event) {
        self.events_added += 1;
        self.events.insert((time.max(self.now), self.events_added), event);
    }

    fn next_event(&self) -> Option<Ticks> {
        let has_unsent = self.unsent.iter().any(|queue| !queue.is_empty());
        let wire = has_unsent.then_some(self.wire_free.max(self.paused_until));
        let timers = self
            .retransmit_queues
            .iter()
            .filter_map(|retransmit_queue| retransmit_queue.deadline(&self.node_config));
        timers.chain(wire).chain(self.events.keys().next().map(|&(time, _)| time)).min()
    }

    /// A whole frame crosses from one buffer to the next at a word a cycle.
    fn arrive(&mut self, time: Ticks, frame: Frame, is_own: bool) {
        let crossing = frame.bytes.len() as u64 / WORD_BYTES * TICKS_PER_CYCLE;
        let opened = &mut self.opened[usize::from(is_own)];
        *opened = (time + PORT_TICKS).max(*opened) + crossing;
        let opened = *opened;
        self.schedule(opened, Event::Arrive(frame));
    }

    fn send(&mut self, header: Header, data: &[u8]) {
        let frame = Frame::packet(self.station, header, data);
        let is_bulk = matches!(header.kind, Kind::Write | Kind::Zero | Kind::Data)
            && header.origin != Origin::Mailbox;
        let queue = &mut self.unsent[usize::from(is_bulk)];
        if header.node == self.station.node {
            self.arrive(self.now, frame, true);
        } else if queue.len() < 2 * QUEUED_PACKETS {
            queue.push_back(frame);
        } else {
            self.count(NetworkCounter::Overflows);
        }
    }

    fn transmit(&mut self) {
        if self.now >= self.wire_free.max(self.paused_until)
            && let Some(frame) = self.unsent.iter_mut().find_map(VecDeque::pop_front)
        {
            self.wire_free = self.now + frame.wire_ns() * TICKS_PER_NS;
            self.sent.push_back(((self.wire_free + PORT_TICKS) / TICKS_PER_NS, frame));
            self.count(NetworkCounter::FramesSent);
        }
    }

    /// Does all that is due at `self.now`.
    fn run(&mut self, device: &mut Device) -> Result<(), BackendError> {
        while let Some(event) = self.events.first_entry().filter(|event| event.key().0 <= self.now)
        {
            match event.remove() {
                Event::Arrive(frame) => self.open(device, &frame)?,
                Event::Transmit(header, data) => self.send(header, &data),
                Event::Wake => {}
            }
        }
        self.carry(device)?;
        self.transmit();
        Ok(())
    }

    fn open(&mut self, device: &mut Device, frame: &Frame) -> Result<(), BackendError> {
        if let Some(pause_ns) = frame.pause_ns() {
            self.paused_until = self.now + pause_ns * TICKS_PER_NS;
            self.count(NetworkCounter::PausesReceived);
            return Ok(());
        }
        let (header, payload) = match frame.open(self.station) {
            Ok(packet) => packet,
            Err(fault) => {
                let is_foreign = fault == Unreadable::Foreign;
                self.count(if is_foreign {
                    NetworkCounter::ForeignFrames
                } else {
                    NetworkCounter::MalformedFrames
                });
                return Ok(());
            }
        };
        if header.node != self.station.node {
            self.count(NetworkCounter::FramesReceived);
        }
        let first_word =
            u128::from_le_bytes(*payload.first_chunk().expect("every packet has a word"));
        match (header.kind, header.origin) {
            (Kind::Data | Kind::Done, Origin::Mailbox) => self.mailbox.deliver(header, first_word),
            (Kind::Data | Kind::Done, origin) => {
                self.retransmit_queues[origin as usize].answer(self.now, header, payload)
            }
            (Kind::Get | Kind::Set, _) => self.serve_item(device, header, first_word)?,
            _ => self.serve(device, header, payload)?,
        }
        Ok(())
    }
}
