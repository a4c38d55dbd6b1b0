//! Runs requests on an FTL, and measures it.

mod player;
mod run;
mod runner;
mod verifier;

pub use player::{Backend, Player, Setup};
pub use run::Run;
pub use runner::Replay;
