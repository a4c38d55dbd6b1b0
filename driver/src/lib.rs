//! The trusted half of the host software. It owns the device, through a [`Backend`]: it hands out
//! channels, keeps their permission trees, and relays their doorbells and interrupts.

mod back_off;
mod backend;
mod channel;
mod counters;
mod device;
mod energy;
mod error;
mod growth;
mod interrupts;
mod lateness;
mod link;
mod media;
mod memory;
mod own_io;
mod percentiles;
mod permissions;
mod rate_limiter;
mod relay;
mod stopwatch;
mod supervision;
pub mod vfio;
mod watchdog;

pub use backend::{Backend, BackendError, Clock, Progress};
pub use channel::{Done, Doorbells, Latencies, Observer, Usage};
pub use counters::{Counters, counter_key};
pub use device::{Device, Geometry, OpenChannel, Supervision, Supervisor, Wait};
pub use energy::Energy;
pub use error::{Error, Result};
#[doc(hidden)]
pub use growth::Growth;
pub use lateness::Lateness;
pub use link::{Link, LinkError};
pub use media::{ArrayEnergy, Media, MediaError};
pub use memory::ChannelMemory;
pub use percentiles::Percentiles;
#[doc(hidden)]
pub use permissions::Permissions;
pub use relay::{Driver, Relay};
pub use stopwatch::Stopwatch;
