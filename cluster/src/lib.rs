//! A host's part in a cluster. The gateware carries the requests and keeps to the current *view*: which
//! nodes are there, and which copies can be trusted. The hosts decide on the next one.

#![forbid(unsafe_code)]

mod change;
mod detector;
mod dissector;
mod error;
mod heartbeat;
mod host;
mod inspect;
mod label;
mod layout;
mod mailbox;
mod membership;
mod nodes;
mod repair;
mod view;

pub use dissector::dissector;
pub use error::{ClusterError, Result};
pub use host::{ClusterHost, JoinOptions};
pub use inspect::Inspection;
pub use layout::{Cluster, Member, Region};
