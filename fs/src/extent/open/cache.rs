//! Files of which the kernel's page cache holds a part, for a mapping.
//!
//! The kernel does not say when a mapping stores to a page, and a write-back that fails reaches
//! nobody. So a page with no block is given out only while there is room for all such pages. The
//! fill that is refused becomes a SIGBUS.

use std::ops::Range;

use super::{ExtentStore, Handle};
use crate::extent::volume::blocks_of;
use crate::store::{HandleId, Ino};
use crate::{Fault, Outcome};

impl ExtentStore {
    /// Takes a file off the direct path, because the page cache is about to hold some of it.
    pub(crate) fn note_cached(&mut self, handle: HandleId) -> Outcome<()> {
        let ino = self.handle(handle)?.ino;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        (file.is_cached, file.cache_fills) = (true, file.cache_fills + 1);
        self.end_leases(ino, |lease| !lease.is_withheld)?;
        self.exchange_sizes(ino)
    }

    /// Puts it back, on the word of a writer, who could spoil its contents anyway.
    pub(crate) fn note_uncached(&mut self, handle: HandleId, fills: u64) -> Outcome<()> {
        let Handle { ino, rights, .. } = self.handle(handle)?;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        if !rights.write || file.cache_fills != fills {
            return Err(Fault::BUSY);
        }
        file.is_cached = false;
        self.forget_unbacked(ino, 0..u64::MAX);
        self.end_leases(ino, |lease| lease.is_withheld)
    }

    pub(super) fn note_unbacked(&mut self, ino: Ino, bytes: Range<u64>) -> Outcome<()> {
        let (fill, inode) = (self.next_number(), self.volume.inode(ino)?);
        let blocks =
            blocks_of(&(bytes.start..bytes.end.min(inode.attributes.size).max(bytes.start)));
        let pages = inode.unallocated(&blocks).into_iter().flatten().map(|block| (ino, block));
        let new = pages.clone().filter(|page| !self.unbacked.contains_key(page)).count();
        if new > 0 && (self.unbacked.len() + new) as u64 > self.volume.space_usage().free_blocks {
            return Err(Fault::NOSPC);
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
}
