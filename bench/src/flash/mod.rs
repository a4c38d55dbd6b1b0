//! Loads of raw pages on NAND flash.

mod ftl;
mod limits;
mod plan;
mod report;
mod runner;

pub use ftl::run_on_ftl;
pub use limits::FlashLimits;
pub use plan::{FlashOptions, FlashPlan};
pub use report::{FlashReport, FtlReport};
