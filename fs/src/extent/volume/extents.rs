//! Where a file's blocks lie in the array.

use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use rangemap::RangeMap;

/// Maps each run of file blocks to what must be added to reach the array's. Runs that continue each
/// other have equal values, so the map joins them.
#[derive(Clone, Debug, Default)]
pub struct Extents {
    shifts: RangeMap<u64, u64>,
    blocks: u64,
}

/// A run of a file's bytes, and the address of the first in the array.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MappedRange {
    pub bytes: Range<u64>,
    pub address: u64,
}

impl MappedRange {
    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address + (self.bytes.end - self.bytes.start)
    }
}

/// The blocks that a range of bytes touches.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

fn shifted(blocks: &Range<u64>, shift: u64) -> Range<u32> {
    blocks.start.wrapping_add(shift) as u32..blocks.end.wrapping_add(shift) as u32
}

impl Extents {
    pub fn count(&self) -> usize {
        self.shifts.len()
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The block after the last one mapped.
    pub fn end(&self) -> u64 {
        self.shifts.last_range_value().map_or(0, |(blocks, _)| blocks.end)
    }

    /// Each extent's first file block, and its blocks in the array.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Range<u32>)> {
        self.shifts.iter().map(|(blocks, &shift)| (blocks.start, shifted(blocks, shift)))
    }

    pub fn holes<'a>(&'a self, blocks: &'a Range<u64>) -> impl Iterator<Item = Range<u64>> + 'a {
        self.shifts.gaps(blocks)
    }

    /// The whole hole that holds a block, up to `limit`.
    pub fn hole_around(&self, block: u64, limit: u64) -> Option<Range<u64>> {
        let end =
            self.holes(&(block..limit.max(block))).next().filter(|hole| hole.start == block)?.end;
        let before = self.shifts.overlapping(0..end).next_back();
        Some(before.map_or(0, |(blocks, _)| blocks.end)..end)
    }

    pub fn overlaps(&self, blocks: &Range<u64>) -> bool {
        self.shifts.overlaps(blocks)
    }

    /// As `iter`, for the parts that lie in `blocks`.
    pub fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = (u64, Range<u32>)> {
        self.shifts.overlapping(blocks.clone()).map(move |(run, &shift)| {
            let part = run.start.max(blocks.start)..run.end.min(blocks.end);
            (part.start, shifted(&part, shift))
        })
    }

    /// The mapped parts of a range of bytes, in order.
    pub fn mapped(&self, bytes: Range<u64>) -> impl Iterator<Item = MappedRange> {
        self.shifts.overlapping(blocks_of(&bytes)).filter_map(move |(blocks, &shift)| {
            let start = bytes.start.max(blocks.start * BLOCK_BYTES);
            let bytes = start..bytes.end.min(blocks.end * BLOCK_BYTES);
            (!bytes.is_empty()).then(|| MappedRange {
                bytes,
                address: start.wrapping_add(shift.wrapping_mul(BLOCK_BYTES)),
            })
        })
    }

    /// The whole extent that holds a byte.
    pub fn around(&self, offset: u64) -> Option<MappedRange> {
        let (blocks, _) = self.shifts.get_key_value(&(offset / BLOCK_BYTES))?;
        self.mapped(blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES).next()
    }

    /// The array block that would continue the extent that ends just before `block`.
    pub fn continuation(&self, block: u64) -> Option<u32> {
        Some(block.wrapping_add(*self.shifts.get(&block.checked_sub(1)?)?) as u32)
    }

    /// Fills a hole. Returns false, and changes nothing, if any of the blocks is mapped.
    pub fn map(&mut self, blocks: Range<u64>, array_block: u32) -> bool {
        let is_hole = !self.overlaps(&blocks);
        if is_hole {
            self.blocks += blocks.end - blocks.start;
            self.shifts.insert(blocks.clone(), u64::from(array_block).wrapping_sub(blocks.start));
        }
        is_hole
    }

    /// Makes a hole, and returns the array's blocks that were in it.
    pub fn unmap(&mut self, blocks: Range<u64>) -> Vec<Range<u32>> {
        let freed: Vec<Range<u32>> = self.within(blocks.clone()).map(|(_, run)| run).collect();
        self.blocks -= freed.iter().map(|run| run.len() as u64).sum::<u64>();
        self.shifts.remove(blocks);
        freed
    }
}
