//! Loads of raw pages on NAND flash.

mod limits;
mod plan;
mod report;
mod runner;

pub use limits::FlashLimits;
pub use plan::{FlashOptions, FlashPlan};
pub use report::FlashReport;
