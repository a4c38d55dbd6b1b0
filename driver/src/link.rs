//! The PCIe link that a simulated device sits behind.

use std::ops::RangeInclusive;

use moneta_abi::link::*;
use serde::{Deserialize, Serialize};

const MB_PER_S: RangeInclusive<u64> = 250..=64_000;
const DELAY_NS: RangeInclusive<u64> = 0..=10_000;
/// What a doorbell or a status word takes on the wire.
const SMALL_WRITE_BYTES: u64 = REQUEST_OVERHEAD + 8;

/// A figure that a link cannot have.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    #[error("mb_per_s is {0}. Give the rate of one direction, from 250 to 64000")]
    Rate(u64),
    #[error("{0} is {1}. Give 128, 256 or 512")]
    Size(&'static str, u64),
    #[error("{0} is {1}. Give a time from 0 to 10000 nanoseconds")]
    Delay(&'static str, u64),
}

/// A link's rate, packet sizes and delays. The default is the reference link, `gen1x8`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    name: String,
    mb_per_s: u64,
    payload_bytes: u64,
    read_request_bytes: u64,
    flight_ns: u64,
    host_memory_ns: u64,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            name: "gen1x8".into(),
            mb_per_s: 1000 * TICKS_PER_NS,
            payload_bytes: PAYLOAD_BYTES,
            read_request_bytes: READ_REQUEST_BYTES,
            flight_ns: FLIGHT / TICKS_PER_NS,
            host_memory_ns: HOST_MEMORY / TICKS_PER_NS,
        }
    }
}

impl Link {
    /// PCIe 3.0 with four lanes.
    pub fn gen3x4() -> Self {
        Self { name: "gen3x4".into(), mb_per_s: 3938, payload_bytes: 256, ..Self::default() }
    }

    /// It has the reference link's delays. `payload_bytes` is the most in a write or a completion.
    pub fn new(
        name: &str,
        mb_per_s: u64,
        payload_bytes: u64,
        read_request_bytes: u64,
    ) -> Result<Self, LinkError> {
        if !MB_PER_S.contains(&mb_per_s) {
            return Err(LinkError::Rate(mb_per_s));
        }
        let sizes = [("payload_bytes", payload_bytes), ("read_request_bytes", read_request_bytes)];
        match sizes.into_iter().find(|(_, bytes)| ![128, 256, 512].contains(bytes)) {
            Some((key, bytes)) => Err(LinkError::Size(key, bytes)),
            None => Ok(Self {
                name: name.into(),
                mb_per_s,
                payload_bytes,
                read_request_bytes,
                ..Self::default()
            }),
        }
    }

    /// The flight is each way.
    pub fn with_delays(self, flight_ns: u64, host_memory_ns: u64) -> Result<Self, LinkError> {
        let delays = [("flight_ns", flight_ns), ("host_memory_ns", host_memory_ns)];
        match delays.into_iter().find(|(_, ns)| !DELAY_NS.contains(ns)) {
            Some((key, ns)) => Err(LinkError::Delay(key, ns)),
            None => Ok(Self { flight_ns, host_memory_ns, ..self }),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn mb_per_s(&self) -> u64 {
        self.mb_per_s
    }

    pub fn payload_bytes(&self) -> u64 {
        self.payload_bytes
    }

    pub fn read_request_bytes(&self) -> u64 {
        self.read_request_bytes
    }

    pub fn flight_ns(&self) -> u64 {
        self.flight_ns
    }

    pub fn host_memory_ns(&self) -> u64 {
        self.host_memory_ns
    }

    /// How long some bytes take on the wire, to the nearest tick.
    #[doc(hidden)]
    pub fn ticks(&self, bytes: u64) -> Ticks {
        (bytes * 1000 * TICKS_PER_NS + self.mb_per_s / 2) / self.mb_per_s
    }

    /// The most requests of one size that it carries in a second. With both, they are half and half.
    pub fn limit(&self, reads: bool, writes: bool, bytes: u64) -> f64 {
        let packets = |most: u64| bytes.div_ceil(most);
        // What a request puts on the wire to the device, and on the one from it.
        let read = [0, bytes + packets(self.payload_bytes) * REQUEST_OVERHEAD];
        let write = [
            bytes + packets(self.payload_bytes.min(self.read_request_bytes)) * COMPLETION_OVERHEAD,
            packets(self.read_request_bytes) * REQUEST_OVERHEAD,
        ];
        let used = || [reads.then_some(read), writes.then_some(write)].into_iter().flatten();
        let [down, up] =
            [0, 1].map(|way| used().map(|it| it[way] + SMALL_WRITE_BYTES).sum::<u64>());
        used().count() as f64 * self.mb_per_s as f64 * 1e6 / down.max(up) as f64
    }
}

#[test]
fn the_presets_have_their_published_limits() {
    let thousands = |link: Link| {
        [(true, false, 4096), (false, true, 4096), (true, true, 4096), (true, false, 512)]
            .map(|(reads, writes, bytes)| (link.limit(reads, writes, bytes) / 1e3) as u64)
    };
    assert_eq!(thousands(Link::default()), [408, 419, 781, 3125]);
    assert_eq!(thousands(Link::gen3x4()), [872, 885, 1663, 6652]);
}
