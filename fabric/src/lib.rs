//! What lies between simulated nodes. A [`Fabric`] runs several in lock step round a modelled
//! [`Switch`], or one on a real interface. It carries frames, and does none of a node's work.

mod frame;
mod host;
#[allow(unsafe_code)]
mod interface;
mod lockstep;
mod switch;

use std::sync::Arc;

use moneta_abi::media::Wear;
use moneta_driver::{BackendError, ChannelMemory, Progress};

pub use frame::{Frame, Unreadable};
pub use interface::{Interface, InterfaceError};
pub use lockstep::Fabric;
pub use switch::{Faults, Switch};

/// A node's place in a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub cluster: u16,
    pub node: usize,
}

/// A simulated device with an Ethernet port. Its time moves only in `run_until`.
#[doc(hidden)]
pub trait Node: Send {
    fn name(&self) -> &'static str;

    /// Its host's link, if it has one.
    fn link(&self) -> Option<moneta_driver::Link> {
        None
    }

    /// Whether it runs as fast as the device that it stands for.
    fn keeps_real_time(&self) -> bool;

    /// Sets its clock, before anything else is done with it.
    fn start_at(&mut self, ns: u64);

    /// When it next has something to do, if nothing arrives before.
    fn next_event_ns(&self) -> Option<u64>;

    /// `microseconds` is the count that its time-outs go by.
    fn run_until(&mut self, ns: u64, microseconds: u32) -> Result<(), BackendError>;

    /// Takes a frame whose last bit is to arrive at `ends_ns`. Frames come in that order.
    fn receive(&mut self, ends_ns: u64, frame: Frame);

    /// The next frame that it has sent, and when its last bit left.
    fn take_sent(&mut self) -> Option<(u64, Frame)>;

    fn take_progress(&mut self) -> Progress;

    fn store(&mut self, offset: u64, value: u64);

    /// Starts to read up to 32 registers.
    fn start_load(&mut self, offsets: &[u64]);

    fn finish_load(&mut self) -> Option<Vec<u64>>;

    fn map(&mut self, memory: Arc<ChannelMemory>) -> u64;

    fn unmap(&mut self, bus_address: u64);

    fn flush(&mut self) -> Result<(), BackendError>;

    fn wear(&self) -> Option<Wear>;
}
