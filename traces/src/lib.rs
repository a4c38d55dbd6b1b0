//! Block traces. [`Trace`] reads one in any known format, [`Replay`] runs it on an FTL, and [`Recorder`] writes one.

#![forbid(unsafe_code)]

mod error;
mod packing;
mod read;
mod recorder;
mod replay;
mod report;
mod request;
mod spool;
mod trace;

pub use error::{Error, Result};
pub use read::{Format, ReadOptions, TimeUnit};
pub use recorder::Recorder;
pub use replay::{Backend, Player, Replay, Run, Setup};
pub use report::Report;
#[doc(hidden)]
pub use report::style;
pub use request::{Kind, Request};
pub use trace::{Summary, Trace};
