//! The one definition of everything that two parts of Moneta must agree on: gateware and driver,
//! daemon and client, back end and image.

#![no_std]
#![deny(unsafe_code)]

pub mod command;
pub mod control;
pub mod counters;
mod field;
mod ids;
pub mod link;
pub mod manual;
pub mod media;
pub mod memory;
pub mod nand;
pub mod network;
pub mod pci;
pub mod pcm;
pub mod registers;
#[allow(unsafe_code)]
mod shared_memory;
mod status;
pub mod table;
pub mod widths;

pub use command::{Command, Completion, Operation};
pub use field::Field;
pub use ids::{ChannelId, Tag};
pub use shared_memory::SharedMemory;
pub use status::{Status, status_word};

/// The reference clock. Every simulated time assumes it.
pub const CLOCK_HZ: u64 = 250_000_000;
/// One cycle of the reference clock.
pub const CYCLE_NS: u64 = 1_000_000_000 / CLOCK_HZ;
/// The unit of permissions and of file allocation.
pub const BLOCK_BYTES: u64 = 4096;
