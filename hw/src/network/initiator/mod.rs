//! This host's requests on their way to other nodes. Reads and writes have a pipeline each.

mod error_tracker;
mod fragment;
mod fragmenter;
mod planner;
mod reads;
mod retransmit_queue;
mod timer;
mod writes;

pub use error_tracker::ErrorTracker;
pub use fragmenter::Fragmenter;
pub use reads::InitiatorReads;
pub use writes::InitiatorWrites;
