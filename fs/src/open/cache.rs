//! Files of which the kernel's page cache holds a part, for a mapping.
//!
//! The kernel does not say when a mapping stores to a page, and a write-back that fails reaches
//! nobody. So a page with no block is given out only while there is room for all such pages. The
//! fill that is refused becomes a SIGBUS.

use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use rustix::io::Errno;

use super::{Files, Handle, HandleId};
use crate::Outcome;
use crate::format::Ino;
use crate::volume::blocks_of;

/// The pages with no block that had been given out at some moment.
pub struct Unbacked {
    pub runs: Vec<(Ino, Range<u64>)>,
    last_fill: u64,
}

impl Files {
    /// Takes a file off the direct path, because the page cache is about to hold some of it.
    pub fn note_cached(&mut self, handle: HandleId) -> Outcome<()> {
        let ino = self.handle(handle)?.ino;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        (file.is_cached, file.cache_fills) = (true, file.cache_fills + 1);
        self.end_leases(ino, |lease| !lease.is_withheld)?;
        self.exchange_sizes(ino)
    }

    /// Puts it back, on the word of a writer, who could spoil its contents anyway.
    pub fn note_uncached(&mut self, handle: HandleId, fills: u64) -> Outcome<()> {
        let Handle { ino, rights, .. } = self.handle(handle)?;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        if !rights.write || file.cache_fills != fills {
            return Err(Errno::BUSY);
        }
        file.is_cached = false;
        self.forget_unbacked(ino, 0..u64::MAX);
        self.end_leases(ino, |lease| lease.is_withheld)
    }

    /// Whether the page cache may hold stores that the daemon has not seen.
    pub fn may_be_dirty(&self, ino: Ino) -> bool {
        self.open.get(&ino).is_some_and(|file| file.is_cached && file.writers > 0)
    }

    /// A read that fills the page cache. It fails with `ENOSPC` if stores to it might not fit.
    pub fn fill_cache(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        self.note_cached(handle)?;
        let ino = self.handle(handle)?.ino;
        if self.may_be_dirty(ino) {
            self.reclaiming(|files| {
                files.note_unbacked(ino, offset..offset.saturating_add(length))
            })?;
        }
        let data = self.read(handle, offset, length)?;
        self.served.note_fill(ino, offset, &data);
        Ok(data)
    }

    fn note_unbacked(&mut self, ino: Ino, bytes: Range<u64>) -> Outcome<()> {
        let (fill, inode) = (self.next_number(), self.volume.inode(ino)?);
        let blocks =
            blocks_of(&(bytes.start..bytes.end.min(inode.attributes.size).max(bytes.start)));
        let pages = inode.unallocated(&blocks).into_iter().flatten().map(|block| (ino, block));
        let new = pages.clone().filter(|page| !self.unbacked.contains_key(page)).count();
        if new > 0 && (self.unbacked.len() + new) as u64 > self.volume.room().free_blocks {
            return Err(Errno::NOSPC);
        }
        self.unbacked.extend(pages.map(|page| (page, fill)));
        Ok(())
    }

    pub(super) fn forget_unbacked(&mut self, ino: Ino, blocks: Range<u64>) {
        let pages = self.unbacked.range((ino, blocks.start)..(ino, blocks.end));
        for page in pages.map(|(&page, _)| page).collect::<Vec<_>>() {
            self.unbacked.remove(&page);
        }
    }

    /// Most such pages may only have been read. Dropping them from the cache settles that.
    pub fn unbacked(&self) -> Unbacked {
        let mut runs: Vec<(Ino, Range<u64>)> = Vec::new();
        for &(ino, block) in self.unbacked.keys() {
            let bytes = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
            match runs.last_mut() {
                Some((last, run)) if (*last, run.end) == (ino, bytes.start) => run.end = bytes.end,
                _ => runs.push((ino, bytes)),
            }
        }
        Unbacked { runs, last_fill: self.last_number }
    }

    pub fn note_dropped(&mut self, pages: &Unbacked) {
        self.unbacked.retain(|_, fill| *fill > pages.last_fill);
    }

    /// A write from the page cache. The kernel would not notice a short one, so that fails.
    pub fn write_back(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Outcome<()> {
        let ino = self.handle(handle)?.ino;
        let needed =
            if self.served.any_is_behind(ino, offset, data.len()) { data.len() } else { 0 };
        let current = self.volume.read(ino, offset, needed as u64)?;
        let merged = self.served.write_back(ino, offset, data, &current);
        let mut done = 0;
        while done < merged.len() {
            done += self.store(ino, Some(offset + done as u64), &merged[done..])?.1;
        }
        self.forget_unbacked(ino, blocks_of(&(offset..offset + done as u64)));
        Ok(())
    }
}
