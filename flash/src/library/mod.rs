//! The flash library, with which a program manages its own flash. `docs/guide/tenants.md` is its manual.
//!
//! | Level | The library | The program |
//! |---|---|---|
//! | [`Raw`] | Hides bad blocks | Does all else, with pages and erases |
//! | [`Functions`] | Also allocates, erases and counts wear | Maps its data, and chooses what to clean |
//! | [`Policies`] | Also maps and cleans, with an FTL for each range | Chooses each range's policy |
//!
//! ```no_run
//! use moneta_flash::library::{Functions, TenantOptions};
//!
//! let raw = TenantOptions::new("notes")?.bytes(100 << 20).attach("flash.sock")?;
//! let mut flash = Functions::new(raw)?;
//! let block = flash.allocate(None)?;
//! flash.write(block, 0, b"no system call")?;
//! assert_eq!(flash.read(block, 3..9)?, b"system");
//! flash.trim(block)?;
//! # Ok::<(), moneta_flash::Error>(())
//! ```

mod free_blocks;
mod functions;
mod lane;
mod link;
mod options;
mod policies;
mod raw;
mod root;

pub use free_blocks::FreeBlocks;
pub use functions::{Functions, Move};
pub use options::{SharedMonitor, TenantOptions, parse_name};
pub use policies::{Policies, Policy};
pub(crate) use raw::on_block;
pub use raw::{Completed, Raw, Traffic};
pub use root::Root;
