//! NAND flash: controllers that make plain storage behave as flash does, and the stage that feeds them.
//!
//! ```text
//! scheduler ► locator ► ring ► sequencer (a queue for each die) ► engine ◄► memory port
//!     ▲                                                             ▲▼
//!     └── mover ◄─── "move my data" ◄─── ring ◄───────────────► page buffer
//! ```
//!
//! A command waits in its die's queue with no data, so it holds up no other die. Only when it has its
//! channel's bus does its controller ask for the data to be moved. The ordinary read and write pipelines
//! do that, to or from the controller's page buffer.

mod controller;
mod ecc;
mod front;
mod locator;
mod messages;
mod mover;
mod settings;
mod shape;

pub use controller::{Controller, Engine};
pub use front::Front;
pub use locator::Locator;
pub use messages::{Aging, Geometry, Milestone};
