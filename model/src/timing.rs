//! When things happen: the link's two wires, and the pipeline up to the media, each as a queue that
//! is free from some time on. A segment reserves what it needs, and that gives its end.
//!
//! The fixed delays are the gateware's pipelines, as its blocks' latencies add up. A test holds the
//! whole against the gateware.

use std::collections::VecDeque;

use moneta_abi::link::*;
use moneta_abi::media::{MAX_CONTROLLERS, QUEUED_WORDS, QUEUED_WRITES, WORD_BYTES};

use crate::request::{Action, Segment, pieces};

const CYCLE: Ticks = TICKS_PER_CYCLE;
/// A doorbell, or a status word.
const SMALL_WRITE: Ticks = REQUEST_OVERHEAD + 8;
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

/// Segments that each pipeline has under way, and the bytes of writes among them.
const SEGMENTS: usize = 8;
const WRITE_WINDOW: u64 = 16 << 10;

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
fn slip_in(wire: &mut Ticks, now: Ticks, bytes: Ticks) {
    *wire += if *wire > now { bytes } else { 0 };
}

impl Timing {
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
        slip_in(&mut self.down, now, SMALL_WRITE);
        self.doorbells = self.doorbells.max(now) + SMALL_WRITE;
        self.doorbells + FLIGHT
    }

    /// When a command whose check takes `cycles` reaches the scheduler.
    pub fn check(&mut self, now: Ticks, cycles: u64) -> Ticks {
        self.walker = self.walker.max(now) + cycles.max(5) * CYCLE;
        self.walker + FRONT_END
    }

    /// When the host sees a status that does not follow data.
    pub fn status(&mut self, now: Ticks) -> Ticks {
        slip_in(&mut self.up, now, SMALL_WRITE);
        now + TO_STATUS + SMALL_WRITE + FLIGHT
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
        let packets = pieces(segment.offset as u64, segment.length, PAYLOAD_BYTES);
        let bytes = segment.length + packets * REQUEST_OVERHEAD;
        self.up = (self.up.max(first + TO_LINK) + bytes).max(last + bytes / packets);
        // The buffer is free a little before the link is: a kilobyte waits between them.
        self.reads.push(self.up.saturating_sub(1024 + TO_LINK).max(last), segment.length);
        self.up += if segment.last { SMALL_WRITE } else { 0 };
        (self.reads.room(SEGMENTS, read_window), self.up + FLIGHT)
    }

    /// When the host sees a fragment that has come from the network, and its status if it has one.
    pub fn deliver(&mut self, now: Ticks, offset: usize, length: u64, finishes: bool) -> Ticks {
        let packets = pieces(offset as u64, length, PAYLOAD_BYTES);
        let status = if finishes { SMALL_WRITE } else { 0 };
        self.up = self.up.max(now + TO_STATUS) + length + packets * REQUEST_OVERHEAD + status;
        self.up + FLIGHT
    }

    /// Returns when the next write can start, and when this one's first and last words are at the ring.
    pub fn fetch(&mut self, now: Ticks, segment: &Segment) -> (Ticks, Ticks, Ticks) {
        let (mut first, mut last) = (now, now);
        if segment.action != Action::Zero {
            let start = segment.offset as u64;
            slip_in(
                &mut self.up,
                now,
                pieces(start, segment.length, READ_REQUEST_BYTES) * REQUEST_OVERHEAD,
            );
            let packets = pieces(start, segment.length, PAYLOAD_BYTES);
            let bytes = pieces(start, segment.length, WORD_BYTES) * WORD_BYTES
                + packets * COMPLETION_OVERHEAD;
            let ready = now + TO_REQUEST + REQUEST_OVERHEAD + FLIGHT + HOST_MEMORY;
            let sent = self.down.max(ready);
            self.down = sent + bytes;
            self.queue_completions(now);
            self.completions.push_back((ready, self.down));
            (first, last) =
                (sent + bytes / packets + FLIGHT + TO_RING, self.down + FLIGHT + TO_RING);
        }
        self.fetches.push(last.max(self.sender), segment.length);
        (self.fetches.room(SEGMENTS, WRITE_WINDOW), first, last)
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
        let arrived = self.sender + flits.min(PAYLOAD_BYTES / WORD_BYTES) * CYCLE;
        let (_, closed) = access((start + TO_BANK, arrived));
        self.retired = self.retired.max(closed);
        self.held[segment.controller].push(self.retired + TO_STATUS, segment.length);
        self.unretired.push(self.retired + TO_STATUS, 0);
        self.retired
    }
}
