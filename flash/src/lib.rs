//! NAND flash as trusted software sees it. [`Flash`] gives blocks to owners, and runs this process's own
//! commands. [`FlashServer`] gives other programs channels, which they use through `moneta_userlib`.
//! [`ftl`] makes a block device of it.

#![forbid(unsafe_code)]

mod error;
mod flash;
pub mod ftl;
mod queue;
mod server;
mod stats;

pub use error::{Error, Result};
pub use flash::Flash;
pub use queue::Ended;
pub use server::FlashServer;
pub use stats::{BlockWear, ClientStats, FlashStats, Shape};
