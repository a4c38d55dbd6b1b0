//! NAND flash as software sees it.
//!
//! - [`Flash`] gives blocks to owners, and runs this process's own commands.
//! - [`Monitor`] deals its dies out to named tenants, and [`FlashServer`] gives other programs their channels.
//! - [`library`] is what a tenant uses.
//! - [`ftl`] makes a block device of flash.

#![forbid(unsafe_code)]

mod block_map;
mod error;
mod flash;
pub mod ftl;
mod journal;
pub mod library;
mod monitor;
mod queue;
mod server;
mod stats;
mod wear;

pub use error::{Error, Result};
pub use flash::Flash;
pub use monitor::{Monitor, TenantInfo};
pub use queue::Ended;
pub use server::{Access, FlashServer};
pub use stats::{BlockWear, ClientStats, FlashStats, Shape};
