//! A volume behind the block-device interface.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use moneta_block::{BlockDevice, Completion, Geometry, Request, Result};

use super::volume::Volume;
use crate::Error;

/// How long one poll lets the device run.
const POLL_NS: u64 = 20_000;

pub struct FtlDevice {
    pub volume: Volume,
    /// By the host's clock, since a simulated one stands still while the device is idle.
    last_request: Instant,
}

impl From<Volume> for FtlDevice {
    fn from(volume: Volume) -> Self {
        Self { volume, last_request: Instant::now() }
    }
}

fn failure(error: Error) -> moneta_block::Error {
    match error {
        Error::Serving(error) => error,
        Error::Device(error) => error.into(),
        Error::Image(error) => error.into(),
        error => moneta_block::Error::Io(io::Error::other(error)),
    }
}

impl BlockDevice for FtlDevice {
    fn geometry(&self) -> Geometry {
        Geometry::contiguous(self.volume.layout().bytes())
    }

    fn submit(&mut self, Request { token, operation, range, data, .. }: Request) -> Result<()> {
        self.volume.start(token, operation, range, &data, self.volume.now_ns()).map_err(failure)
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> Result<Option<Duration>> {
        let volume = &mut self.volume;
        if volume.completions.is_empty() && volume.is_busy() {
            volume.array.scheduler.step(volume.now_ns() + POLL_NS);
            volume.collect().map_err(failure)?;
        }
        if !volume.completions.is_empty() {
            completions.append(&mut volume.completions);
            self.last_request = Instant::now();
        }
        if volume.is_busy() {
            return Ok(Some(Duration::ZERO));
        }
        let delay = volume.array.tuning.idle_cleaning.filter(|_| volume.wants_idle_time());
        let left = delay.map(|delay| delay.saturating_sub(self.last_request.elapsed()));
        if left == Some(Duration::ZERO) {
            volume.clean_ahead().map_err(failure)?;
        }
        Ok(left)
    }

    fn holes(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let (page_bytes, mut holes) =
            (self.volume.layout().geometry.page_bytes.into(), Vec::<Range<u64>>::new());
        let (mut at, end) = (range.start, range.end.min(self.volume.layout().bytes()));
        while at < end {
            let next = (at + 1).next_multiple_of(page_bytes).min(end);
            match holes.last_mut() {
                _ if self.volume.has_data(at) => {}
                Some(hole) if hole.end == at => hole.end = next,
                _ => holes.push(at..next),
            }
            at = next;
        }
        Ok(holes)
    }
}
