//! Operations on a file's contents.
//!
//! Data is written in place, into blocks that the log already gives to the file. Only the size may
//! lag, and `unsettled_end` is logged first to say how far beyond it data may lie. *Settling* a file
//! zeroes that stretch and frees the blocks allocated ahead, so whatever extends it finds zeros.

use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use moneta_block::{BlockingIo, Operation, Request};
use rustix::fs::FileType;

use super::extents::{MappedRange, blocks_of};
use super::limits::MAX_FILE_BYTES;
use super::{Inode, Volume};
use crate::extent::format::{Attributes, Record, Time};
use crate::store::Ino;
use crate::{Fault, Outcome};

impl Inode {
    /// The block after the last one that the file keeps when it is settled.
    fn kept_blocks(&self) -> u64 {
        self.attributes.size.max(self.attributes.reserved_end).div_ceil(BLOCK_BYTES)
    }

    pub fn is_settled(&self) -> bool {
        self.attributes.unsettled_end <= self.attributes.size
            && self.extents.end().max(self.unwritten.end()) <= self.kept_blocks()
    }
}

pub(super) fn within_limit(offset: u64, length: u64) -> Outcome<Range<u64>> {
    offset
        .checked_add(length)
        .filter(|&end| end <= MAX_FILE_BYTES)
        .map(|end| offset..end)
        .ok_or(Fault::FBIG)
}

impl Volume {
    pub(super) fn file(&self, ino: Ino) -> Outcome<&Inode> {
        let inode = self.metadata.get(ino)?;
        if inode.attributes.kind() == FileType::RegularFile { Ok(inode) } else { Err(Fault::INVAL) }
    }

    pub fn read(&mut self, ino: Ino, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        let file = self.file(ino)?;
        let mut data = vec![0; length.min(file.attributes.size.saturating_sub(offset)) as usize];
        for (addresses, part) in self.parts(ino, offset..offset + data.len() as u64)? {
            data[part].copy_from_slice(&self.move_data(Request::new(Operation::Read, addresses))?);
        }
        Ok(data)
    }

    /// The addresses of each mapped part of a range, and its place in the range.
    fn parts(&self, ino: Ino, range: Range<u64>) -> Outcome<Vec<(Range<u64>, Range<usize>)>> {
        let place = |at: u64| (at - range.start) as usize;
        let mapped = self.metadata.get(ino)?.extents.mapped(range.clone());
        Ok(mapped.map(|it| (it.addresses(), place(it.bytes.start)..place(it.bytes.end))).collect())
    }

    fn move_data(&mut self, request: Request) -> Outcome<Vec<u8>> {
        let (read, latency_ns) = self.device.execute(request)?;
        *self.data_ns.get_or_insert(0) += latency_ns;
        Ok(read)
    }

    /// The device's latency for the reads and writes since the last call, if they reached it.
    pub fn take_data_ns(&mut self) -> Option<u64> {
        self.data_ns.take()
    }

    /// Writes as much as there is room for, and returns how much that was.
    pub fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Outcome<usize> {
        if data.is_empty() {
            return Ok(0);
        }
        let range = within_limit(
            offset,
            (data.len() as u64).min(MAX_FILE_BYTES.saturating_sub(offset)).max(1),
        )?;
        let end = self.make_writable(ino, offset, range.clone())?.min(range.end);
        for (addresses, part) in self.parts(ino, offset..end)? {
            self.move_data(Request::write(addresses.start, data[part].into()))?;
        }
        self.note_written(ino, end, Some(Time::now()))?;
        Ok((end - offset) as usize)
    }

    /// The extent at `offset`, as far as a channel may be granted it: to the size's block, and with
    /// `ahead` through what is allocated ahead. `None` in a hole. If the channel can write, the log
    /// is first told what it could reach beyond the size.
    pub fn grantable(
        &mut self,
        ino: Ino,
        offset: u64,
        ahead: bool,
        writable: bool,
    ) -> Outcome<Option<MappedRange>> {
        let file = self.file(ino)?;
        let attributes = file.attributes;
        let beyond = if ahead { attributes.unsettled_end } else { 0 };
        let limit = attributes.size.max(beyond).next_multiple_of(BLOCK_BYTES);
        let Some(mut extent) = file.extents.around(offset).filter(|_| offset < limit) else {
            return Ok(None);
        };
        extent.bytes.end = extent.bytes.end.min(limit);
        if writable && extent.bytes.end > attributes.size.max(attributes.unsettled_end) {
            self.commit(&[Record::Inode {
                ino,
                attributes: Attributes { unsettled_end: limit, ..attributes },
            }])?;
        }
        Ok(Some(extent))
    }

    pub(super) fn zero(&mut self, ino: Ino, bytes: Range<u64>) -> Outcome<()> {
        if !bytes.is_empty() {
            for (addresses, _) in self.parts(ino, bytes)? {
                self.device.zero(addresses)?;
            }
        }
        Ok(())
    }

    /// Zeroes what may have been written beyond the size, frees what was allocated ahead, and logs
    /// the size and times.
    pub fn settle(&mut self, ino: Ino) -> Outcome<()> {
        let file = self.metadata.get(ino)?;
        if file.is_settled() {
            return self.log_attributes(ino);
        }
        let (attributes, kept) = (file.attributes, file.kept_blocks());
        self.zero(ino, attributes.size..attributes.unsettled_end.min(kept * BLOCK_BYTES))?;
        let settled =
            Record::Inode { ino, attributes: Attributes { unsettled_end: 0, ..attributes } };
        self.commit(&[Record::Unmap { ino, file_block: kept, blocks: u64::MAX }, settled])
    }

    pub fn truncate(&mut self, ino: Ino, size: u64) -> Outcome<()> {
        within_limit(0, size)?;
        let before = self.file(ino)?.attributes;
        if size > before.size {
            self.settle(ino)?;
            let attributes = Attributes { size, ..self.attributes(ino)? }.touched(Time::now());
            return self.commit(&[Record::Inode { ino, attributes }]);
        }
        // The size goes first: a crash must not leave the old size with part of the data zeroed.
        let kept = size.div_ceil(BLOCK_BYTES);
        let attributes =
            Attributes { size, reserved_end: 0, unsettled_end: kept * BLOCK_BYTES, ..before };
        let cut = Record::Unmap { ino, file_block: kept, blocks: u64::MAX };
        self.commit(&[Record::Inode { ino, attributes: attributes.touched(Time::now()) }, cut])?;
        if size < before.size && !size.is_multiple_of(BLOCK_BYTES) {
            self.space.flush(&mut *self.device)?;
        }
        self.settle(ino)
    }

    /// The whole hole that `offset` is in, if it is in one.
    pub fn hole_at(&self, ino: Ino, offset: u64) -> Outcome<Option<Range<u64>>> {
        let hole =
            self.file(ino)?.extents.hole_around(offset / BLOCK_BYTES, MAX_FILE_BYTES / BLOCK_BYTES);
        Ok(hole.map(|hole| hole.start * BLOCK_BYTES..hole.end * BLOCK_BYTES))
    }

    /// `lseek` with `SEEK_DATA`, or with `SEEK_HOLE`.
    pub fn seek(&self, ino: Ino, offset: u64, to_data: bool) -> Outcome<u64> {
        let file = self.file(ino)?;
        let rest = Some(offset..file.attributes.size)
            .filter(|rest| !rest.is_empty())
            .ok_or(Fault::NXIO)?;
        if to_data {
            return file
                .extents
                .mapped(rest)
                .next()
                .map(|extent| extent.bytes.start)
                .ok_or(Fault::NXIO);
        }
        let hole = file.extents.holes(&blocks_of(&rest)).next();
        Ok(hole.map_or(rest.end, |hole| offset.max(hole.start * BLOCK_BYTES)))
    }
}
