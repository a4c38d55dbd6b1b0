//! The array's bytes as the device would find them, through the wear-levelling state.

use std::ops::Range;
use std::path::Path;

use moneta_abi::media::{LINE_BYTES, WORDS_PER_LINE};
use moneta_abi::pcm::StartGap;

use super::layout;
use crate::{Image, ImageError};

impl Image {
    /// A record has no checksum, but its fields and its place all follow from its count of moves.
    /// One that was believed wrongly would put lines in each other's places.
    pub(crate) fn with_sound_records(self, path: &Path) -> Result<Self, ImageError> {
        for controller in 0..self.shape.controllers {
            let newest = self.start_gap(controller)?.moves;
            let expected = (0..WORDS_PER_LINE).map(|place| {
                let moves = newest.checked_sub(place).map(|since| newest - since % WORDS_PER_LINE);
                StartGap::after(moves.unwrap_or(0), self.shape.lines).encode()
            });
            if !self.records(controller)?.into_iter().eq(expected) {
                let what = "a controller's wear-levelling records contradict each other";
                return Err(ImageError::Damaged { path: path.to_owned(), what });
            }
        }
        Ok(self)
    }

    fn records(&self, controller: usize) -> Result<Vec<u128>, ImageError> {
        let line =
            self.word_offset(controller, u64::from(self.shape.record_line()) * WORDS_PER_LINE)?;
        let records = self.storage.read(line, LINE_BYTES)?;
        Ok(records.as_chunks().0.iter().map(|word| u128::from_le_bytes(*word)).collect())
    }

    /// A controller's current wear-levelling state.
    pub fn start_gap(&self, controller: usize) -> Result<StartGap, ImageError> {
        let states = self.records(controller)?.into_iter().map(StartGap::decode);
        Ok(states
            .max_by_key(|state| state.moves)
            .filter(|state| state.moves > 0)
            .unwrap_or_default())
    }

    /// The bytes that the device would return for a range of the array.
    pub fn read_array(&self, range: Range<u64>) -> Result<Vec<u8>, ImageError> {
        let pieces = self
            .places(range)?
            .into_iter()
            .map(|(offset, length)| self.storage.read(offset, length as u64));
        Ok(pieces.collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// Puts bytes where the device would find them, without wearing the media.
    pub fn write_array(&mut self, address: u64, mut data: &[u8]) -> Result<(), ImageError> {
        for (offset, length) in self.places(address..address + data.len() as u64)? {
            self.storage
                .write(offset, data.split_off(..length).expect("the places add up to the data"))?;
        }
        Ok(())
    }

    /// Frees the host's disk space of each line in the range that holds only zeros.
    pub fn deallocate(&mut self, range: Range<u64>) -> Result<(), ImageError> {
        self.places(range)?.into_iter().try_for_each(|(offset, _)| self.storage.deallocate(offset))
    }

    /// The parts of a range that are holes in the file, in order.
    pub fn holes(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, ImageError> {
        let (mut holes, mut address) = (Vec::<Range<u64>>::new(), range.start);
        for (offset, length) in self.places(range)? {
            let end = address + length as u64;
            match holes.last_mut() {
                _ if !self.storage.is_hole(offset) => {}
                Some(hole) if hole.end == address => hole.end = end,
                _ => holes.push(address..end),
            }
            address = end;
        }
        Ok(holes)
    }

    /// The offset and length in the file of each piece of a range, which must be inside the array.
    fn places(&self, range: Range<u64>) -> Result<Vec<(u64, usize)>, ImageError> {
        assert!(range.end <= self.shape.capacity(), "the range is outside the array");
        let mut states = vec![None; self.shape.controllers];
        let mut places = Vec::new();
        let mut address = range.start;
        while address < range.end {
            let ((controller, line), column) = (self.shape.stripe(address), address % LINE_BYTES);
            let state = states[controller].map_or_else(|| self.start_gap(controller), Ok)?;
            states[controller] = Some(state);
            let line = u64::from(state.place(line, self.shape.lines));
            let length = (LINE_BYTES - column).min(range.end - address);
            places.push((
                layout::port_offset(self.shape, controller) + line * LINE_BYTES + column,
                length as usize,
            ));
            address += length;
        }
        Ok(places)
    }
}
