//! The daemon that serves a store: a FUSE mount, a socket, the doorbell relay and a delayed sync, each on
//! a thread of its own.

mod accounts;
mod alarm;
mod daemon;
mod fuse;
mod mount;
mod notify;
mod server;
mod shares;
mod socket;
mod stats;
mod syncer;

pub use mount::clear_stale_mount;
pub use server::Server;
pub use stats::{ProcessStats, Stats};
