//! Files on the array.
//!
//! - `store`: the [`Store`] trait, which is all that the front knows of a file system.
//! - `front`: the daemon that serves any store, through FUSE and a socket.
//! - `extent`: the extent file system, which is a store on a block device.

#![forbid(unsafe_code)]

mod error;
mod extent;
mod front;
mod process;
mod random;
pub mod store;

pub use error::{Error, Fault, Outcome};
pub use extent::{ExtentStore, Findings, SPARE_BYTES, check, format};
pub use front::{ProcessStats, Server, Stats, clear_stale_mount};
pub use store::{KernelReason, Store};
