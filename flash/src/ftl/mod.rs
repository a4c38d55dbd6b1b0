//! Flash translation layers, which make a disk of flash. `docs/ftl.md` explains the design, and how to add one.
//!
//! ```text
//! Volume      requests for bytes, mounting and stopping
//! Pages       the write buffer, and trims
//! Ftl         where each logical page goes, and cleaning: one file for each
//! Array       free blocks, valid pages, wear, and the counts
//! Scheduler   a queue for each die, the order of erases, and replacing bad blocks
//! Port        a timing model, a device, an image, or part of a tenant
//! ```

mod array;
mod block_device;
mod blocks;
mod buffer;
mod check;
mod checkpoint;
mod closed_form;
mod contents;
mod counts;
mod frontiers;
mod inventory;
mod label;
mod layers;
mod layout;
mod liveness;
mod pages;
mod port;
mod precondition;
mod queues;
mod reads;
mod replacement;
mod scan;
mod scheduler;
mod table;
mod tuning;
mod volume;

pub use block_device::FtlDevice;
pub use counts::Counts;
pub use layers::FtlKind;
pub use layout::{Layout, Sizing};
pub use port::Port;
pub(crate) use port::{Multiplexer, TenantPort};
pub use precondition::Precondition;
pub use table::Table;
pub use tuning::{Cleaning, Tuning};
pub use volume::{Mounted, Volume};
