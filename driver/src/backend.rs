use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use moneta_abi::media::Wear;
use moneta_abi::nand::BlockState;

use crate::{ChannelMemory, Lateness, Link};

/// After one of these, from anything but `map`, the device is not used again.
pub type BackendError = Box<dyn std::error::Error + Send + Sync>;

/// What a back end's times are measured in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Clock {
    /// Cycles of the reference clock.
    Simulated,
    Wall,
}

/// What a [`Backend::poll`] saw.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// A status word may have been written.
    pub statuses: bool,
    pub interrupt: bool,
    /// Nothing more will happen until the next store.
    pub idle: bool,
}

/// A way to reach a device. Commands and data pass only through `store`, `load`, `map` and `poll`, which
/// are what a PCIe driver gets from its bus. The other methods are for clocks, figures, and the file
/// that holds a simulated device's media.
pub trait Backend: Send {
    /// As the user gives it to `--backend`.
    fn name(&self) -> &'static str;

    fn clock(&self) -> Clock;

    fn now_ns(&self) -> u64;

    /// Posts a 64-bit store to the BAR. Stores and loads reach the device in order.
    fn store(&mut self, offset: u64, value: u64);

    /// A store that should have been made some time ago. A back end that imitates timing counts from then.
    fn store_late(&mut self, offset: u64, value: u64, _late_ns: u64) {
        self.store(offset, value);
    }

    /// Reads registers, in order. Whatever DMA the device did before is visible afterwards.
    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError>;

    /// Lets the device reach a channel's buffer and status table, at the bus address returned.
    /// That is a multiple of the window that `moneta_abi::memory` defines.
    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError>;

    fn unmap(&mut self, bus_address: u64);

    /// Lets a little time pass, and returns early when there is news.
    fn poll(&mut self) -> Result<Progress, BackendError>;

    /// On a simulated clock, makes `poll` return at this time, which it might otherwise jump over.
    fn set_alarm(&mut self, _at_ns: Option<u64>) {}

    /// Makes every completed write survive a crash of the host.
    fn flush(&mut self) -> Result<(), BackendError>;

    /// Gives the host's disk back the space of the zeros in a range of the array. It changes no byte.
    fn deallocate(&mut self, _range: Range<u64>) -> Result<(), BackendError> {
        Ok(())
    }

    /// The parts of a range that are known to be zeros and to take no space, in order.
    fn holes(&mut self, _range: Range<u64>) -> Result<Vec<Range<u64>>, BackendError> {
        Ok(Vec::new())
    }

    /// False if `poll` can never tell that the device is idle.
    fn sees_idleness(&self) -> bool {
        true
    }

    /// For a real BAR: the descriptor and offset from which another process can map a place in it.
    fn bar_place(&self, _offset: u64) -> Option<(BorrowedFd<'_>, u64)> {
        None
    }

    /// The link, if it is a simulated one.
    fn link(&self) -> Option<Link> {
        None
    }

    /// For a back end that imitates another device's timing.
    fn lateness(&self) -> Option<Lateness> {
        None
    }

    /// The state of every block of flash, if the back end can see them without a command for each.
    fn block_states(&mut self) -> Option<Vec<BlockState>> {
        None
    }

    /// The media's wear, if the back end can see it.
    fn wear(&self) -> Option<Wear> {
        None
    }
}

impl std::fmt::Display for Clock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Simulated => write!(f, "simulated at {} MHz", moneta_abi::CLOCK_HZ / 1_000_000),
            Self::Wall => write!(f, "wall-clock"),
        }
    }
}
