//! The file system on the device. `docs/formats.md` describes it, and released images depend on it.
//!
//! ```text
//! | superblock | its copy | log, half 0 | log, half 1 | data blocks ...
//! ```
//!
//! All metadata is a log of small records, replayed into memory at mount. When the log has grown, a
//! checkpoint writes the live records into the other half, and the superblock then switches to it.

mod log;
mod record;
mod superblock;

use std::ops::Range;

pub use log::{Log, MAX_FRAME_BYTES};
pub use record::{Attributes, Record, Time};
pub use superblock::{Copies, Superblock};

/// No format uses this block of the array, and in an image it is zeros. A board's label goes there.
pub const SPARE_BYTES: Range<u64> = 4096..8192;
