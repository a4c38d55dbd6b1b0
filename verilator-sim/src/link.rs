//! The PCIe link's timing: two wires, each of which sends one packet at a time.
//!
//! A packet starts once it is whole and the wire is free, and arrives whole.

use std::collections::VecDeque;

use moneta_abi::link::{
    COMPLETION_OVERHEAD, FLIGHT, PAYLOAD_BYTES, READ_REQUEST_BYTES, REQUEST_OVERHEAD, Ticks,
};

use crate::tlp::Tlp;

/// The negotiated sizes of a link, in bytes. The default is the reference link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// 128, 256 or 512.
    pub max_payload: usize,
    /// 128, 256 or 512.
    pub max_read_request: usize,
    /// The host splits its completions at multiples of this: from 64 up to `max_payload`.
    pub completion: usize,
}

impl Default for Sizes {
    fn default() -> Self {
        let [max_payload, max_read_request] =
            [PAYLOAD_BYTES, READ_REQUEST_BYTES].map(|bytes| bytes as usize);
        Self { max_payload, max_read_request, completion: max_payload }
    }
}

/// One direction of the link.
#[derive(Default)]
pub struct Wire {
    free_at: Ticks,
    in_flight: VecDeque<(Ticks, Tlp)>,
}

impl Wire {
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
        self.free_at = self.free_at.max(now) + bytes;
        self.free_at + FLIGHT
    }

    /// The next packet that has arrived by `now`, and when it did.
    pub fn receive(&mut self, now: Ticks) -> Option<(Ticks, Tlp)> {
        if self.next_arrival()? <= now { self.in_flight.pop_front() } else { None }
    }

    /// Bytes still to be put on the wire.
    pub fn backlog(&self, now: Ticks) -> Ticks {
        self.free_at.saturating_sub(now)
    }

    pub fn next_arrival(&self) -> Option<Ticks> {
        self.in_flight.front().map(|(arrival, _)| *arrival)
    }
}
