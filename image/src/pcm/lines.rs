//! Physical lines and words, as a controller's memory port sees them, and their wear.

use std::ops::Range;
use std::path::PathBuf;

use moneta_abi::media::{LINE_BYTES, Shape, WORD_BYTES, WORDS_PER_LINE, Wear};

use super::layout;
use crate::error::io_error;
use crate::{Image, ImageError};

impl Image {
    /// Where a physical line starts in the file.
    pub fn line_offset(&self, controller: usize, line: u32) -> u64 {
        layout::port_offset(self.shape, controller) + u64::from(line) * LINE_BYTES
    }

    /// What a [`LineFlusher`] would do, for an image in memory.
    pub fn note_line_flushed(&self, controller: usize, line: u32) {
        let offset = self.line_offset(controller, line);
        self.storage.note_flushed(offset..offset + LINE_BYTES);
    }

    pub(super) fn word_offset(&self, controller: usize, word: u64) -> Result<u64, ImageError> {
        if controller >= self.shape.controllers || word >= self.shape.port_lines() * WORDS_PER_LINE
        {
            return Err(ImageError::Beyond { controller, word });
        }
        Ok(layout::port_offset(self.shape, controller) + word * WORD_BYTES)
    }

    #[inline]
    pub fn read_word(&mut self, controller: usize, word: u64) -> Result<u128, ImageError> {
        Ok(u128::from_le_bytes(self.storage.get(self.word_offset(controller, word)?)?))
    }

    /// Stores the bytes of `data` whose bits are set in `enables`.
    #[inline]
    pub fn write_word(
        &mut self,
        controller: usize,
        word: u64,
        data: u128,
        enables: u16,
    ) -> Result<(), ImageError> {
        let offset = self.word_offset(controller, word)?;
        let old: [u8; 16] = self.storage.get(offset)?;
        let mut new = data.to_le_bytes();
        if enables != u16::MAX {
            (0..16).filter(|byte| enables >> byte & 1 == 0).for_each(|byte| new[byte] = old[byte]);
        }
        // Zeroing what is already zero leaves the file sparse.
        if new == old { Ok(()) } else { self.storage.write(offset, &new) }
    }

    fn span(
        &self,
        controller: usize,
        line: u32,
        columns: &Range<u64>,
    ) -> Result<(u64, usize), ImageError> {
        assert!(columns.start <= columns.end && columns.end <= LINE_BYTES);
        Ok((
            self.word_offset(controller, u64::from(line) * WORDS_PER_LINE)? + columns.start,
            (columns.end - columns.start) as usize,
        ))
    }

    /// Some of the bytes of a physical line.
    #[inline]
    pub fn bytes(
        &mut self,
        controller: usize,
        line: u32,
        columns: Range<u64>,
    ) -> Result<&[u8], ImageError> {
        let (offset, length) = self.span(controller, line, &columns)?;
        self.storage.slice(offset, length)
    }

    /// Lets `fill` write some of the bytes of a physical line.
    #[inline]
    pub fn store(
        &mut self,
        controller: usize,
        line: u32,
        columns: Range<u64>,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), ImageError> {
        let (offset, length) = self.span(controller, line, &columns)?;
        self.storage.store(offset, length, fill)
    }

    /// This and `copy_bytes` write only if something changes, which keeps the file sparse.
    pub fn zero_bytes(
        &mut self,
        controller: usize,
        line: u32,
        columns: Range<u64>,
    ) -> Result<(), ImageError> {
        if self.bytes(controller, line, columns.clone())?.iter().fold(0, |any, byte| any | byte)
            != 0
        {
            self.store(controller, line, columns, |bytes| bytes.fill(0))?;
        }
        Ok(())
    }

    pub fn copy_bytes(
        &mut self,
        controller: usize,
        from: u32,
        to: u32,
        columns: Range<u64>,
    ) -> Result<(), ImageError> {
        let data = self.bytes(controller, from, columns.clone())?.to_vec();
        if self.bytes(controller, to, columns.clone())? != data {
            self.store(controller, to, columns, |bytes| bytes.copy_from_slice(&data))?;
        }
        Ok(())
    }

    /// `None` unless a file is being written.
    pub fn line_flusher(&self) -> Result<Option<LineFlusher>, ImageError> {
        Ok(self.storage.second_mapping()?.map(|(mapping, path)| LineFlusher {
            mapping,
            path,
            shape: self.shape,
        }))
    }

    /// Counts a write against the line that holds `word`.
    pub fn count_wear(&mut self, controller: usize, word: u64) -> Result<(), ImageError> {
        self.word_offset(controller, word)?;
        let offset = layout::wear_offset(self.shape, controller, word / WORDS_PER_LINE);
        let count = u32::from_le_bytes(self.storage.get(offset)?).saturating_add(1);
        self.storage.write(offset, &count.to_le_bytes())
    }

    /// The writes that each of a controller's lines for data has had, the gap included.
    pub fn line_wear(&self, controller: usize) -> Result<Vec<u32>, ImageError> {
        let [start, end] = [0, self.shape.lines + 1]
            .map(|line| layout::wear_offset(self.shape, controller, line.into()));
        let counts = self.storage.read(start, end - start)?;
        Ok(counts.as_chunks().0.iter().map(|count| u32::from_le_bytes(*count)).collect())
    }

    /// Copies the counts of wear from an image of the same shape.
    pub fn take_wear_from(&mut self, other: &Self) -> Result<(), ImageError> {
        let counts = layout::wear_offset(self.shape, 0, 0)..layout::file_bytes(self.shape);
        let mut lines = counts.step_by(LINE_BYTES as usize);
        lines.try_for_each(|at| self.storage.write(at, &other.storage.read(at, LINE_BYTES)?))
    }

    pub fn wear(&self) -> Result<Wear, ImageError> {
        let mut wear = Wear::default();
        for controller in 0..self.shape.controllers {
            for count in self.line_wear(controller)?.into_iter().map(u64::from) {
                wear.lines += 1;
                wear.lines_written += u64::from(count > 0);
                wear.total += count;
                wear.most = wear.most.max(count);
            }
        }
        Ok(wear)
    }
}

/// Lets another thread wait for single lines to reach the disk.
pub struct LineFlusher {
    mapping: memmap2::MmapRaw,
    path: PathBuf,
    shape: Shape,
}

impl LineFlusher {
    pub fn flush(&self, controller: usize, line: u32) -> Result<(), ImageError> {
        let offset = layout::port_offset(self.shape, controller) + u64::from(line) * LINE_BYTES;
        self.mapping.flush_range(offset as usize, LINE_BYTES as usize).map_err(io_error(&self.path))
    }
}
