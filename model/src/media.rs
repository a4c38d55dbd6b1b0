//! The one interface through which the model reaches its media.

use std::ops::Range;

use moneta_abi::SharedMemory;
use moneta_abi::link::Ticks;
use moneta_abi::media::{Shape, Wear};
use moneta_image::ImageError;

use crate::registers::{Counters, Settings};
use crate::request::{Action, Segment};

/// A line's physical place behind its controller.
pub type PhysicalLine = u32;

/// The controllers and the memory behind them: its contents, and how long each access takes.
pub trait MediaModel: Send {
    fn shape(&self) -> Shape;

    /// Forgets whatever the gateware keeps in registers.
    fn reset(&mut self);

    fn locate(&self, segment: &Segment) -> PhysicalLine;

    fn read(&mut self, segment: &Segment, line: PhysicalLine) -> Result<&[u8], ImageError>;

    /// Zeroes a segment, or has `fill` write it.
    fn write(
        &mut self,
        segment: &Segment,
        line: PhysicalLine,
        fill: &dyn Fn(&mut [u8]),
    ) -> Result<(), ImageError>;

    /// Counts a write's wear, and schedules whatever background work that causes.
    fn note_write(
        &mut self,
        segment: &Segment,
        line: PhysicalLine,
        settings: &Settings,
        counters: &mut Counters,
    ) -> Result<(), ImageError>;

    /// Reserves the time of an access that starts at `now`, and whose last word cannot move before
    /// `arrived`. Returns when its first word moves, and when it has ended.
    fn access(
        &mut self,
        now_and_arrived: (Ticks, Ticks),
        segment: &Segment,
        line: PhysicalLine,
        settings: &Settings,
        counters: &mut Counters,
    ) -> (Ticks, Ticks);

    /// Takes background work as far as it can go without waiting.
    fn run_background(&mut self) -> Result<(), ImageError>;

    // These four are as in `Backend`.
    fn flush(&mut self) -> Result<(), ImageError>;
    fn deallocate(&mut self, range: Range<u64>) -> Result<(), ImageError>;
    fn holes(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, ImageError>;
    fn wear(&self) -> Option<Wear>;

    /// Moves a segment's data between the media and a channel's buffer.
    fn transfer(
        &mut self,
        segment: &Segment,
        line: PhysicalLine,
        memory: &SharedMemory,
    ) -> Result<(), ImageError> {
        if segment.action == Action::Read {
            memory.write(segment.offset, self.read(segment, line)?);
            return Ok(());
        }
        self.write(segment, line, &|bytes| memory.read(segment.offset, bytes))
    }
}
