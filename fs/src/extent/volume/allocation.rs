//! Gives files their blocks: zeroed ones for a write, and unwritten ones for `fallocate`.

use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use moneta_block::BlockingIo;

use super::data::within_limit;
use super::extents::blocks_of;
use super::limits::MAX_FILE_BYTES;
use super::{Inode, Volume};
use crate::extent::format::{Attributes, Record, Time};
use crate::store::{Allocation, Ino};
use crate::{Fault, Outcome};

/// A direct writer gets as much ahead as its file already has, within these limits: few round trips
/// for a large file, and little zeroing for a small one.
const AHEAD_BYTES: (u64, u64) = (64 << 10, 2 << 20);
/// Nothing is allocated ahead once less than this share of the blocks is free.
const AHEAD_NEEDS_FREE: u64 = 8;
/// A file with this share of its blocks is taken to be on its way to having them all.
const DENSE_SHARE: u64 = 4;
const EXTENTS_PER_TRANSACTION: usize = 1024;

#[derive(Clone, Copy)]
enum Fill {
    Zeroed,
    Unwritten,
}

impl Inode {
    /// The parts of a range that have no blocks, written or not.
    pub fn unallocated(&self, blocks: &Range<u64>) -> Vec<Range<u64>> {
        let gaps = |hole| self.unwritten.holes(&hole).collect::<Vec<_>>();
        self.extents.holes(blocks).flat_map(gaps).collect()
    }

    fn chunk_bytes(&self) -> u64 {
        (self.extents.blocks() * BLOCK_BYTES)
            .clamp(AHEAD_BYTES.0, AHEAD_BYTES.1)
            .next_power_of_two()
    }
}

impl Volume {
    /// Allocates for a direct write, and with `ahead` some way around it.
    pub fn prepare_direct_write(
        &mut self,
        ino: Ino,
        offset: u64,
        length: u64,
        ahead: bool,
    ) -> Outcome<()> {
        let (file, room) = (self.file(ino)?, self.space_usage());
        let mut range = within_limit(offset, length.clamp(1, 4 * AHEAD_BYTES.1))?;
        let (size, allocated) = (file.attributes.size, file.extents.blocks() * BLOCK_BYTES);
        // Blocks that a sparse file jumps over would be its own for good, so it gets none ahead.
        if ahead && room.free_blocks > room.blocks / AHEAD_NEEDS_FREE {
            let chunk = file.chunk_bytes();
            let continues = file.extents.continuation(offset / BLOCK_BYTES).is_some();
            if range.end > size {
                let ahead = if offset < size + BLOCK_BYTES { chunk } else { 0 };
                range.end = range.end.max(offset + ahead).min(MAX_FILE_BYTES);
            } else if file.extents.around(offset).is_some() {
                // It has missed on a block that is there already.
            } else if continues {
                range.end = range.end.max(offset + chunk).min(size);
            } else if allocated >= size / DENSE_SHARE {
                range = offset - offset % chunk..range.end.next_multiple_of(chunk).min(size);
            }
        }
        self.make_writable(ino, offset, range).map(drop)
    }

    /// Fills the holes in `range` while there is room, and logs that it may be written. Returns where
    /// the next hole after `offset` starts, or fails if `offset` is still in one.
    pub(super) fn make_writable(
        &mut self,
        ino: Ino,
        offset: u64,
        range: Range<u64>,
    ) -> Outcome<u64> {
        let (attributes, blocks) = (self.file(ino)?.attributes, blocks_of(&range));
        let unsettled_end = blocks.end * BLOCK_BYTES;
        let grows = range.end > attributes.size.max(attributes.unsettled_end);
        self.zero_unwritten(ino, &blocks)?;
        let attributes = grows.then_some(Attributes { unsettled_end, ..attributes });
        self.fill_holes(ino, &blocks, Fill::Zeroed, attributes)?;

        let rest = offset / BLOCK_BYTES..blocks.end;
        let end = self.file(ino)?.extents.holes(&rest).next().map_or(rest.end, |hole| hole.start)
            * BLOCK_BYTES;
        if end > offset { Ok(end) } else { Err(Fault::NOSPC) }
    }

    /// Turns the unwritten blocks of a range into zeroed ones. That takes a flush, so it does their
    /// neighbours too.
    fn zero_unwritten(&mut self, ino: Ino, blocks: &Range<u64>) -> Outcome<()> {
        let file = self.file(ino)?;
        if !file.unwritten.overlaps(blocks) {
            return Ok(());
        }
        let is_filling = file.extents.continuation(blocks.start).is_some()
            || file.extents.blocks() >= file.blocks() / DENSE_SHARE;
        let chunk = if is_filling { file.chunk_bytes() } else { AHEAD_BYTES.0 } / BLOCK_BYTES;
        let mut wide = blocks.start / chunk * chunk..blocks.end.next_multiple_of(chunk);
        // It can split an extent at each end. If the metadata has no room for that, it does them whole.
        if self.make_room_for(2 * Record::MAP_BYTES).is_err() {
            let around = |block: u64| file.unwritten.around(block * BLOCK_BYTES).map(|it| it.bytes);
            wide = around(wide.start).map_or(wide.start, |it| it.start / BLOCK_BYTES)
                ..around(wide.end - 1).map_or(wide.end, |it| it.end / BLOCK_BYTES);
        }

        let mut records = Vec::new();
        for (file_block, run) in file.unwritten.within(wide).collect::<Vec<_>>() {
            let addresses = u64::from(run.start) * BLOCK_BYTES..u64::from(run.end) * BLOCK_BYTES;
            self.device.zero(addresses)?;
            let (array_block, blocks) = (run.start, run.len() as u32);
            records.push(Record::Map { ino, file_block, array_block, blocks });
        }
        // No crash of the host may keep the records and lose the zeros.
        self.space.flush(&mut *self.device)?;
        records.chunks(EXTENTS_PER_TRANSACTION).try_for_each(|records| self.commit(records))
    }

    /// Gives blocks to what has none, lowest first, until the array or the metadata is full.
    /// `attributes` are logged with the first of them.
    fn fill_holes(
        &mut self,
        ino: Ino,
        blocks: &Range<u64>,
        fill: Fill,
        attributes: Option<Attributes>,
    ) -> Outcome<()> {
        let mut records: Vec<Record> =
            attributes.map(|attributes| Record::Inode { ino, attributes }).into_iter().collect();
        'holes: for mut hole in self.file(ino)?.unallocated(blocks) {
            let Inode { extents, unwritten, .. } = self.file(ino)?;
            let mut goal = extents.continuation(hole.start).or(unwritten.continuation(hole.start));
            while !hole.is_empty() {
                if records.len() == EXTENTS_PER_TRANSACTION {
                    self.commit(&std::mem::take(&mut records))?;
                }
                if self.make_room_for((records.len() as u64 + 1) * Record::MAP_BYTES).is_err() {
                    break 'holes;
                }
                let wanted = (hole.end - hole.start).try_into().unwrap_or(u32::MAX);
                let run = match fill {
                    Fill::Zeroed => self.space.allocate(&mut *self.device, goal, wanted),
                    Fill::Unwritten => self.space.preallocate(&mut *self.device, goal, wanted),
                };
                let Some(run) = run? else { break 'holes };
                let (file_block, array_block, blocks) = (hole.start, run.start, run.len() as u32);
                records.push(match fill {
                    Fill::Zeroed => Record::Map { ino, file_block, array_block, blocks },
                    Fill::Unwritten => Record::Preallocate { ino, file_block, array_block, blocks },
                });
                (hole.start, goal) = (hole.start + run.len() as u64, Some(run.end));
            }
        }
        if records.is_empty() { Ok(()) } else { self.commit(&records) }
    }

    pub fn allocate(&mut self, ino: Ino, offset: u64, length: u64, how: Allocation) -> Outcome<()> {
        let range = within_limit(offset, length)?;
        self.file(ino)?;
        self.settle(ino)?;
        let (Allocation::Reserve { keep_size } | Allocation::Zero { keep_size }) = how else {
            return self.punch(ino, range);
        };

        let blocks = blocks_of(&range);
        let missing = |volume: &Self| -> Outcome<u64> {
            Ok(volume
                .file(ino)?
                .unallocated(&blocks)
                .iter()
                .map(|hole| hole.end - hole.start)
                .sum())
        };
        if missing(self)? > u64::from(self.space.free_blocks()) {
            return Err(Fault::NOSPC);
        }
        if matches!(how, Allocation::Zero { .. }) {
            self.punch(ino, range.clone())?;
        }
        self.fill_holes(ino, &blocks, Fill::Unwritten, None)?;
        if missing(self)? > 0 {
            self.settle(ino)?;
            return Err(Fault::NOSPC);
        }
        let mut attributes = self.attributes(ino)?.touched(Time::now());
        let end = if keep_size { &mut attributes.reserved_end } else { &mut attributes.size };
        *end = range.end.max(*end);
        self.commit(&[Record::Inode { ino, attributes }])
    }

    fn punch(&mut self, ino: Ino, range: Range<u64>) -> Outcome<()> {
        let whole = range.start.div_ceil(BLOCK_BYTES)..range.end / BLOCK_BYTES;
        let mut records =
            vec![Record::Inode { ino, attributes: self.attributes(ino)?.touched(Time::now()) }];
        if whole.is_empty() {
            self.zero(ino, range)?;
        } else {
            // It may split an extent in two.
            self.make_room_for(Record::MAP_BYTES)?;
            self.zero(ino, range.start..whole.start * BLOCK_BYTES)?;
            self.zero(ino, whole.end * BLOCK_BYTES..range.end)?;
            records.push(Record::Unmap {
                ino,
                file_block: whole.start,
                blocks: whole.end - whole.start,
            });
        }
        self.commit(&records)
    }
}
