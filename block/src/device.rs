use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::{DirectAccess, Monitor, QueueId, Result};

/// Storage that is addressed by the byte. Requests that are in flight together end in any order.
pub trait BlockDevice: Send {
    fn geometry(&self) -> Geometry;

    /// Starts a request. An error here, or from `poll`, means that the device is of no further use.
    fn submit(&mut self, request: Request) -> Result<()>;

    /// Adds the requests that have ended to `completions`. If there are none, it lets the device run a
    /// little. It fails, and does not wait for ever, if a request can no longer end.
    ///
    /// Returns how soon it must be called again, or `None` if not before the next `submit`.
    fn poll(&mut self, completions: &mut Vec<Completion>) -> Result<Option<Duration>>;

    /// The parts of a range that are known to be zeros and to take no space, in order.
    fn holes(&mut self, _range: Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(Vec::new())
    }

    /// For a device whose hardware can keep a channel inside the ranges that it was granted.
    fn direct_access(&self) -> Option<Arc<dyn DirectAccess>> {
        None
    }

    /// For a device that has counters.
    fn monitor(&self) -> Option<Arc<dyn Monitor>> {
        None
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The addresses that exist, in order. The first range starts at 0, and only a cluster has more.
    /// No request may span two.
    pub ranges: Vec<Range<u64>>,
}

impl Geometry {
    pub fn contiguous(bytes: u64) -> Self {
        Self { ranges: std::iter::once(0..bytes).collect() }
    }

    pub fn capacity(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Zero,
    /// As `Zero`, and the device may give up the storage behind the range.
    Discard,
    /// Makes every write that has ended survive a crash of the host. It has no range.
    Flush,
}

#[derive(Debug)]
pub struct Request {
    /// The caller's name for it, which comes back in its completion.
    pub token: u64,
    pub operation: Operation,
    pub range: Range<u64>,
    /// What a write stores. It is empty for any other operation.
    pub data: Vec<u8>,
    /// The queue to run it on. Without one it is not checked against any grant, and may be of any length.
    pub queue: Option<QueueId>,
}

impl Request {
    /// Any operation but a write.
    pub fn new(operation: Operation, range: Range<u64>) -> Self {
        Self { token: 0, operation, range, data: Vec::new(), queue: None }
    }

    pub fn write(address: u64, data: Vec<u8>) -> Self {
        let range = address..address + data.len() as u64;
        Self { data, ..Self::new(Operation::Write, range) }
    }
}

#[derive(Debug)]
pub struct Completion {
    pub token: u64,
    /// A read's data, nothing for any other operation, or why this one request failed.
    pub result: Result<Vec<u8>>,
    /// On the device's clock: when it was started, and how long the device's commands for it took.
    pub started_ns: u64,
    pub latency_ns: u64,
}

/// For an owner that lends a device to a server, and needs it afterwards.
impl<D: BlockDevice> BlockDevice for Arc<Mutex<D>> {
    fn geometry(&self) -> Geometry {
        self.lock().geometry()
    }

    fn submit(&mut self, request: Request) -> Result<()> {
        self.lock().submit(request)
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> Result<Option<Duration>> {
        self.lock().poll(completions)
    }

    fn holes(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        self.lock().holes(range)
    }

    fn direct_access(&self) -> Option<Arc<dyn DirectAccess>> {
        self.lock().direct_access()
    }

    fn monitor(&self) -> Option<Arc<dyn Monitor>> {
        self.lock().monitor()
    }
}
