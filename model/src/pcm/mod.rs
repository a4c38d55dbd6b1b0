//! Phase-change memory: the data with its wear levelling, and the timing of its banks.

mod array;
mod banks;

use std::ops::Range;

use moneta_abi::link::Ticks;
use moneta_abi::media::{Shape, Wear};
use moneta_image::{Image, ImageError};

use crate::media::{MediaModel, PhysicalLine};
use crate::registers::{Counters, Settings};
use crate::request::Segment;
use array::Array;
use banks::Banks;

pub struct Pcm {
    array: Array,
    banks: Banks,
}

impl Pcm {
    pub fn new(image: Image) -> Result<Self, ImageError> {
        Ok(Self { array: Array::new(image)?, banks: Banks::default() })
    }
}

impl MediaModel for Pcm {
    fn shape(&self) -> Shape {
        self.array.shape()
    }

    fn reset(&mut self) {
        self.array.reset();
        self.banks = Banks::default();
    }

    fn locate(&self, segment: &Segment) -> PhysicalLine {
        self.array.place(segment)
    }

    fn read(&mut self, segment: &Segment, line: PhysicalLine) -> Result<&[u8], ImageError> {
        self.array.bytes(segment, line)
    }

    fn write(
        &mut self,
        segment: &Segment,
        line: PhysicalLine,
        fill: &dyn Fn(&mut [u8]),
    ) -> Result<(), ImageError> {
        self.array.store(segment, line, fill)
    }

    fn note_write(
        &mut self,
        segment: &Segment,
        line: PhysicalLine,
        settings: &Settings,
        counters: &mut Counters,
    ) -> Result<(), ImageError> {
        if self.array.count_write(segment.controller, settings.gap_interval) {
            self.banks.move_gap(segment.controller, settings, counters);
        }
        self.array.count_wear(segment.controller, line)
    }

    fn access(
        &mut self,
        times: (Ticks, Ticks),
        segment: &Segment,
        line: PhysicalLine,
        settings: &Settings,
        counters: &mut Counters,
    ) -> (Ticks, Ticks) {
        self.banks.access(times, segment, line, settings, counters)
    }

    fn run_background(&mut self) -> Result<(), ImageError> {
        self.array.move_gaps()
    }

    fn flush(&mut self) -> Result<(), ImageError> {
        self.array.image.flush()
    }

    fn deallocate(&mut self, range: Range<u64>) -> Result<(), ImageError> {
        self.array.image.deallocate(range)
    }

    fn holes(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, ImageError> {
        self.array.image.holes(range)
    }

    fn wear(&self) -> Option<Wear> {
        self.array.image.wear().ok()
    }
}
