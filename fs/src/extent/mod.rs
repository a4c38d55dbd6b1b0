//! The extent file system, in three layers:
//!
//! - `format`: what is on the device.
//! - `volume`: names, attributes, extents and free space.
//! - `open`: open files, and the leases that put them on the direct path.

#[cfg(test)]
mod crashes;
mod format;
#[cfg(test)]
mod fuzz;
mod open;
mod volume;

pub use format::SPARE_BYTES;
pub use open::ExtentStore;
pub use volume::{Findings, check, format};
