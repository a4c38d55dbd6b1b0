//! The client side of the direct path. Nothing here is trusted: the device checks every command.
//!
//! ```no_run
//! use std::os::unix::fs::FileExt;
//!
//! let file = std::fs::File::options().read(true).write(true).open("/mnt/moneta/data")?;
//! let client = moneta_userlib::Client::attach(&file)?;
//! let file = client.wrap(file);
//! file.write_all_at(b"no system call", 4096)?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! A [`Queue`] keeps many requests in the device from one thread. A [`RawClient`] reaches a raw
//! cluster, which has no files. A [`FlashClient`] reads, programs and erases NAND flash.
//!
//! It makes its system calls directly, not through libc, so it leaves `errno` alone and can sit
//! beneath libc's own functions.

mod buffer;
mod channel;
mod client;
mod daemon;
mod extents;
mod file;
mod flash;
mod flights;
mod lease;
mod mapping;
mod queue;
mod raw;
mod vectored;

pub use buffer::Buffer;
pub use client::{Client, Waiting};
pub use file::File;
pub use flash::{FlashClient, FlashCompleted};
pub use queue::{Completed, Queue};
pub use raw::{RawClient, RawRange};

/// For the preload library, the `moneta` command and tests. None of it is a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::client::WAITING_NAMES;
    pub use crate::daemon::{Connection, Daemon, Identity, call};
    pub use crate::flash::ask_flash_server;
    pub use crate::flights::{Flight, Flights, Watch};
    pub use crate::lease::{Claim, Explanation, Fallback, HeldToken, Lease};
    pub use crate::mapping::WipedOnFork;
}
