//! When things happen: the link's two wires, and the pipeline up to the media, each as a queue that
//! is free from some time on. A segment reserves what it needs, and that gives its end.
//!
//! The fixed delays are the gateware's pipelines, as its blocks' latencies add up. A test holds the
//! whole against the gateware.

use std::collections::VecDeque;

use moneta_abi::link::*;
use moneta_abi::media::{MAX_CONTROLLERS, QUEUED_WORDS, QUEUED_WRITES, WORD_BYTES};
use moneta_driver::Link;

use crate::request::{Action, Segment, pieces};

const CYCLE: Ticks = TICKS_PER_CYCLE;
/// The bytes of a doorbell, or of a status word.
const SMALL_WRITE: u64 = REQUEST_OVERHEAD + 8;
/// From a doorbell's arrival to the scheduler's queue, apart from the permission check.
pub const FRONT_END: Ticks = 19 * CYCLE;
/// From the scheduler to an open row, and from a row's first word to its first packet.
pub const TO_BANK: Ticks = 17 * CYCLE;
const TO_LINK: Ticks = 32 * CYCLE;
/// From the scheduler to a DMA read, and from its data's arrival to the ring.
const TO_REQUEST: Ticks = 5 * CYCLE;
const TO_RING: Ticks = 8 * CYCLE;
/// From a closed row to its status word.
const TO_STATUS: Ticks = 17 * CYCLE;

/// What the core's transmitter spends beyond a packet's words, and on a request's status.
const PACKET_CYCLES: u64 = 2;
const STATUS_CYCLES: u64 = 5;

/// Segments that each pipeline has under way, and the DMA reads that fetch those of writes.
const SEGMENTS: usize = 8;
const DMA_TAGS: u64 = 32;

/// Work in progress that leaves in order: when each piece does, and its size.
#[derive(Default)]
struct Backlog {
    pieces: VecDeque<(Ticks, u64)>,
    bytes: u64,
}

impl Backlog {
    fn push(&mut self, leaves: Ticks, bytes: u64) {
        self.pieces.push_back((leaves, bytes));
        self.bytes += bytes;
    }

    /// When fewer than `pieces` and at most `bytes` will be left.
    fn room(&mut self, pieces: usize, bytes: u64) -> Ticks {
        let mut from = 0;
        while let Some(&(leaves, size)) =
            self.pieces.front().filter(|_| self.pieces.len() >= pieces || self.bytes > bytes)
        {
            (from, self.bytes) = (leaves, self.bytes - size);
            self.pieces.pop_front();
        }
        from
    }
}

/// Each `Ticks` is the time from which that part is free.
#[derive(Default)]
pub struct Timing {
    link: Link,
    doorbells: Ticks,
    down: Ticks,
    /// When the host has each fetch's completions ready, and when it has sent them.
    completions: VecDeque<(Ticks, Ticks)>,
    up: Ticks,
    walker: Ticks,
    sender: Ticks,
    retired: Ticks,
    reads: Backlog,
    fetches: Backlog,
    unretired: Backlog,
    /// The writes that each controller holds.
    held: [Backlog; MAX_CONTROLLERS],
}

/// A small packet slips in between the data that has reserved a wire, and delays that.
fn slip_in(wire: &mut Ticks, now: Ticks, length: Ticks) {
    *wire += if *wire > now { length } else { 0 };
}

impl Timing {
    pub fn new(link: &Link) -> Self {
        Self { link: link.clone(), ..Self::default() }
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn flight(&self) -> Ticks {
        self.link.flight_ns() * TICKS_PER_NS
    }

    /// There and back, with the packets and the core's reply.
    pub fn load(&self) -> Ticks {
        2 * self.flight() + 150
    }

    /// How long data takes to leave for the host in `packets`, and its status after it if it `finishes`.
    /// On a fast link the core's width decides.
    fn sending(&self, length: u64, packets: u64, finishes: bool) -> [Ticks; 2] {
        let on_wire = self.link.ticks(length + packets * REQUEST_OVERHEAD);
        let in_core = (length / WORD_BYTES + packets * PACKET_CYCLES) * CYCLE;
        let data = on_wire.max(in_core);
        let both = (on_wire + self.link.ticks(SMALL_WRITE)).max(in_core + STATUS_CYCLES * CYCLE);
        [data, if finishes { both - data } else { 0 }]
    }

    /// Has doorbells wait for the completions that the host has queued by `now`.
    fn queue_completions(&mut self, now: Ticks) {
        while let Some(&(_, sent)) = self.completions.front().filter(|(ready, _)| *ready <= now) {
            self.doorbells = self.doorbells.max(sent);
            self.completions.pop_front();
        }
    }

    /// When a doorbell reaches the device.
    pub fn doorbell(&mut self, now: Ticks) -> Ticks {
        self.queue_completions(now);
        let length = self.link.ticks(SMALL_WRITE);
        slip_in(&mut self.down, now, length);
        self.doorbells = self.doorbells.max(now) + length;
        self.doorbells + self.flight()
    }

    /// When a command whose check takes `cycles` reaches the scheduler.
    pub fn check(&mut self, now: Ticks, cycles: u64) -> Ticks {
        self.walker = self.walker.max(now) + cycles.max(5) * CYCLE;
        self.walker + FRONT_END
    }

    /// When the host sees a status that does not follow data.
    pub fn status(&mut self, now: Ticks) -> Ticks {
        let length = self.link.ticks(SMALL_WRITE);
        slip_in(&mut self.up, now, length);
        now + TO_STATUS + length + self.flight()
    }

    /// Returns when the next read can start, and when the host sees this one's status if it has one.
    /// `access` is the media's.
    pub fn read(
        &mut self,
        now: Ticks,
        segment: &Segment,
        read_window: u64,
        access: impl FnOnce((Ticks, Ticks)) -> (Ticks, Ticks),
    ) -> (Ticks, Ticks) {
        let (first, last) = access((now + TO_BANK, 0));
        let packets = pieces(segment.offset as u64, segment.length, self.link.payload_bytes());
        let [data, status] = self.sending(segment.length, packets, segment.last);
        let first_packet =
            self.link.payload_bytes().saturating_sub(PAYLOAD_BYTES).min(segment.length);
        // A packet is gathered whole and then sent whole. `TO_LINK` has that for the smallest.
        let gathering = 2 * first_packet / WORD_BYTES * CYCLE;
        self.up = (self.up.max(first + TO_LINK + gathering) + data).max(last + data / packets);
        // The buffer is free a little before the link is: a kilobyte waits between them.
        let freed = self.up.saturating_sub(self.link.ticks(1024) + TO_LINK);
        self.reads.push(freed.max(last), segment.length);
        self.up += status;
        (self.reads.room(SEGMENTS, read_window), self.up + self.flight())
    }

    /// When the host sees a fragment that has come from the network, and its status if it has one.
    pub fn deliver(&mut self, now: Ticks, offset: usize, length: u64, finishes: bool) -> Ticks {
        let packets = pieces(offset as u64, length, self.link.payload_bytes());
        let [data, status] = self.sending(length, packets, finishes);
        self.up = self.up.max(now + TO_STATUS) + data + status;
        self.up + self.flight()
    }

    /// Returns when the next write can start, and when this one's first and last words are at the ring.
    pub fn fetch(&mut self, now: Ticks, segment: &Segment) -> (Ticks, Ticks, Ticks) {
        let (mut first, mut last) = (now, now);
        if segment.action != Action::Zero {
            let (start, link) = (segment.offset as u64, &self.link);
            let requests = pieces(start, segment.length, link.read_request_bytes());
            slip_in(&mut self.up, now, link.ticks(requests * REQUEST_OVERHEAD));
            let most = link.payload_bytes().min(link.read_request_bytes());
            let [packets, words] = [most, WORD_BYTES].map(|it| pieces(start, segment.length, it));
            let on_wire = link.ticks(words * WORD_BYTES + packets * COMPLETION_OVERHEAD);
            let data = on_wire.max((words + packets) * CYCLE);
            let asked = now + TO_REQUEST + link.ticks(REQUEST_OVERHEAD) + self.flight();
            let ready = asked + link.host_memory_ns() * TICKS_PER_NS;
            let sent = self.down.max(ready);
            self.down = sent + data;
            self.queue_completions(now);
            self.completions.push_back((ready, self.down));
            let to_ring = self.flight() + TO_RING;
            (first, last) = (sent + data / packets + to_ring, self.down + to_ring);
        }
        self.fetches.push(last.max(self.sender), segment.length);
        (self.fetches.room(SEGMENTS, DMA_TAGS * self.link.read_request_bytes()), first, last)
    }

    /// When a write, whose words are at the ring from `now` to `last`, is on the media with all before it.
    pub fn write(
        &mut self,
        (now, last): (Ticks, Ticks),
        segment: &Segment,
        access: impl FnOnce((Ticks, Ticks)) -> (Ticks, Ticks),
    ) -> Ticks {
        let credit = self.held[segment.controller]
            .room(usize::MAX, QUEUED_WORDS as u64 * WORD_BYTES - segment.length);
        let start =
            now.max(self.sender).max(credit).max(self.unretired.room(QUEUED_WRITES, u64::MAX));
        let flits =
            if segment.action == Action::Zero { 0 } else { segment.length.div_ceil(WORD_BYTES) };
        self.sender = (start + (flits + 4) * CYCLE).max(last);
        // The last packet's words follow each other at the ring's pace.
        let arrived = self.sender + flits.min(self.link.payload_bytes() / WORD_BYTES) * CYCLE;
        let (_, closed) = access((start + TO_BANK, arrived));
        self.retired = self.retired.max(closed);
        self.held[segment.controller].push(self.retired + TO_STATUS, segment.length);
        self.unretired.push(self.retired + TO_STATUS, 0);
        self.retired
    }
}
