//! The cache at each level of the flash library, beside the same cache on a page-mapped FTL.

mod served;
mod simulated;
mod tables;
mod workload;

pub use tables::{measure, parts};
