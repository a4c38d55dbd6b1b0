//! The PCIe link's timing: two wires, each of which sends one packet at a time.
//!
//! A packet starts once it is whole and the wire is free, and arrives whole.

use std::collections::VecDeque;

use moneta_abi::link::{COMPLETION_OVERHEAD, REQUEST_OVERHEAD, TICKS_PER_NS, Ticks};
use moneta_driver::Link;

use crate::tlp::Tlp;

/// The negotiated sizes of a link, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// 128, 256 or 512.
    pub max_payload: usize,
    /// 128, 256 or 512.
    pub max_read_request: usize,
    /// The host splits its completions at multiples of this: from 64 up to `max_payload`.
    pub completion: usize,
}

impl Sizes {
    pub fn of(link: &Link) -> Self {
        let [max_payload, max_read_request] =
            [link.payload_bytes(), link.read_request_bytes()].map(|bytes| bytes as usize);
        Self { max_payload, max_read_request, completion: max_payload }
    }
}

/// One direction of the link.
pub struct Wire {
    mb_per_s: u64,
    flight: Ticks,
    free_at: Ticks,
    /// A part of a tick beyond `free_at`, in units of 1 / `mb_per_s`.
    fraction: u64,
    in_flight: VecDeque<(Ticks, Tlp)>,
}

impl Wire {
    pub fn new(link: &Link) -> Self {
        let (mb_per_s, flight) = (link.mb_per_s(), link.flight_ns() * TICKS_PER_NS);
        Self { mb_per_s, flight, free_at: 0, fraction: 0, in_flight: VecDeque::new() }
    }

    pub fn send(&mut self, now: Ticks, packet: Tlp) {
        let overhead = match packet {
            Tlp::Request(_) => REQUEST_OVERHEAD,
            Tlp::Completion(_) => COMPLETION_OVERHEAD,
        };
        let arrival = self.carry(now, overhead + packet.payload_bytes() as Ticks);
        self.in_flight.push_back((arrival, packet));
    }

    /// Takes the wire for a request that the caller delivers itself, and returns when it arrives.
    pub fn carry_request(&mut self, now: Ticks, payload: Ticks) -> Ticks {
        self.carry(now, REQUEST_OVERHEAD + payload)
    }

    fn carry(&mut self, now: Ticks, bytes: Ticks) -> Ticks {
        if now > self.free_at {
            (self.free_at, self.fraction) = (now, 0);
        }
        let length = self.fraction + bytes * 1000 * TICKS_PER_NS;
        self.free_at += length / self.mb_per_s;
        self.fraction = length % self.mb_per_s;
        self.free_at + Ticks::from(self.fraction > 0) + self.flight
    }

    /// The next packet that has arrived by `now`, and when it did.
    pub fn receive(&mut self, now: Ticks) -> Option<(Ticks, Tlp)> {
        if self.next_arrival()? <= now { self.in_flight.pop_front() } else { None }
    }

    /// How long it will take to send what it has.
    pub fn backlog(&self, now: Ticks) -> Ticks {
        self.free_at.saturating_sub(now)
    }

    pub fn next_arrival(&self) -> Option<Ticks> {
        self.in_flight.front().map(|(arrival, _)| *arrival)
    }
}
