//! NAND flash, as the gateware, the model, the image and clients must agree on it. `docs/guide/flash.md`
//! explains it.

pub mod aging;
mod block;
mod command;
pub mod ecc;
mod error;
mod geometry;
mod spec;

pub use block::{BlockState, Owner, block_state};
pub use command::{Fault, Outcome, Request, Rights};
pub use error::SpecError;
pub use geometry::{Geometry, Layout, MAX_BYTES, MAX_DIES, Place, STATE_REGIONS};
pub use spec::{Energy, MAX_LEVELS, Reliability, Spec, Timing};
