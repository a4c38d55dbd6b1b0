//! The reference link: a model of the prototype's PCIe 1.1 ×8 link. It is never tuned.

/// Time on the link is counted in bytes: at 2.0 GB/s, half nanoseconds.
pub type Ticks = u64;

pub const TICKS_PER_NS: Ticks = 2;
pub const TICKS_PER_CYCLE: Ticks = TICKS_PER_NS * crate::CYCLE_NS;
/// Each way.
pub const FLIGHT: Ticks = 400 * TICKS_PER_NS;
/// To read host memory.
pub const HOST_MEMORY: Ticks = 100 * TICKS_PER_NS;
/// Header, sequence number, CRC and framing.
pub const REQUEST_OVERHEAD: Ticks = 24;
pub const COMPLETION_OVERHEAD: Ticks = 20;

/// The most bytes in a write or a completion, and asked for by a read.
pub const PAYLOAD_BYTES: u64 = 128;
pub const READ_REQUEST_BYTES: u64 = 512;
