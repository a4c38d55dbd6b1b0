//! Operations on a file's contents.
//!
//! Data is written in place, into blocks that the log already gives to the file. Only the size may
//! lag, and `unsettled_end` is logged first to say how far beyond it data may lie. *Settling* a file
//! zeroes that stretch and frees the blocks allocated ahead, so whatever extends it finds zeros.

use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use moneta_driver::Device;
use rustix::fs::FileType;
use rustix::io::Errno;

use super::extents::{Piece, blocks_of};
use super::{Inode, MAX_FILE_BYTES, Volume};
use crate::format::{Attributes, Ino, Record, Time};
use crate::{Outcome, io_failure};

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
        .ok_or(Errno::FBIG)
}

impl Volume {
    pub(super) fn file(&self, ino: Ino) -> Outcome<&Inode> {
        let inode = self.metadata.get(ino)?;
        if inode.attributes.kind() == FileType::RegularFile { Ok(inode) } else { Err(Errno::INVAL) }
    }

    pub fn read(&mut self, ino: Ino, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        let file = self.file(ino)?;
        let mut data = vec![0; length.min(file.attributes.size.saturating_sub(offset)) as usize];
        self.move_data(ino, offset..offset + data.len() as u64, |device, address, part| {
            device.read(address, &mut data[part])
        })?;
        Ok(data)
    }

    /// Runs `transfer` on each piece of a range, with its address and its place in the range.
    fn move_data(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        mut transfer: impl FnMut(&mut Device, u64, Range<usize>) -> moneta_driver::Result<()>,
    ) -> Outcome<()> {
        for Piece { bytes, address } in self.metadata.get(ino)?.extents.pieces(range.clone()) {
            let part = (bytes.start - range.start) as usize..(bytes.end - range.start) as usize;
            let mut device = self.driver.lock();
            let before_ns = device.own_latency_ns();
            transfer(&mut device, address, part).map_err(io_failure)?;
            *self.data_ns.get_or_insert(0) += device.own_latency_ns() - before_ns;
        }
        Ok(())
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
        self.move_data(ino, offset..end, |device, address, part| {
            device.write(address, &data[part])
        })?;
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
    ) -> Outcome<Option<Piece>> {
        let file = self.file(ino)?;
        let attributes = file.attributes;
        let beyond = if ahead { attributes.unsettled_end } else { 0 };
        let limit = attributes.size.max(beyond).next_multiple_of(BLOCK_BYTES);
        let Some(mut piece) = file.extents.around(offset).filter(|_| offset < limit) else {
            return Ok(None);
        };
        piece.bytes.end = piece.bytes.end.min(limit);
        if writable && piece.bytes.end > attributes.size.max(attributes.unsettled_end) {
            self.commit(&[Record::Inode {
                ino,
                attributes: Attributes { unsettled_end: limit, ..attributes },
            }])?;
        }
        Ok(Some(piece))
    }

    pub(super) fn zero(&mut self, ino: Ino, bytes: Range<u64>) -> Outcome<()> {
        if !bytes.is_empty() {
            for piece in self.file(ino)?.extents.pieces(bytes) {
                self.driver.lock().zero(piece.addresses()).map_err(io_failure)?;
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
            self.space.flush(&mut self.driver.lock()).map_err(io_failure)?;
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
            .ok_or(Errno::NXIO)?;
        if to_data {
            return file
                .extents
                .pieces(rest)
                .next()
                .map(|piece| piece.bytes.start)
                .ok_or(Errno::NXIO);
        }
        let hole = file.extents.holes(&blocks_of(&rest)).next();
        Ok(hole.map_or(rest.end, |hole| offset.max(hole.start * BLOCK_BYTES)))
    }
}
