//! The pages that the page cache was last given.
//!
//! The kernel drops a page from its cache before it writes around it. A mapping can fault the page
//! back in before that write arrives, and its write-back would then undo the write. So from such a
//! page only the bytes that the mapping changed are taken.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::store::Ino;

const PAGE_BYTES: u64 = 4096;
/// The race lasts for one system call, so only recent pages matter.
const MAX_PAGES: usize = 4096;

struct Page {
    /// As the cache had it when it was last clean.
    bytes: Vec<u8>,
    is_behind: bool,
    serial: u64,
}

#[derive(Default)]
pub struct FillHistory {
    pages: BTreeMap<(Ino, u64), Page>,
    order: VecDeque<((Ino, u64), u64)>,
    last_serial: u64,
}

fn pages_of(ino: Ino, offset: u64, length: usize) -> Range<(Ino, u64)> {
    (ino, offset / PAGE_BYTES)..(ino, offset.saturating_add(length as u64).div_ceil(PAGE_BYTES))
}

impl FillHistory {
    /// `offset` starts a page.
    pub fn note_fill(&mut self, ino: Ino, offset: u64, data: &[u8]) {
        for (page, bytes) in (offset / PAGE_BYTES..).zip(data.chunks(PAGE_BYTES as usize)) {
            let mut bytes = bytes.to_vec();
            bytes.resize(PAGE_BYTES as usize, 0);
            self.last_serial += 1;
            self.pages
                .insert((ino, page), Page { bytes, is_behind: false, serial: self.last_serial });
            self.order.push_back(((ino, page), self.last_serial));
        }
        for (key, serial) in self.order.drain(..self.order.len().saturating_sub(MAX_PAGES)) {
            if self.pages.get(&key).is_some_and(|page| page.serial == serial) {
                self.pages.remove(&key);
            }
        }
    }

    pub fn note_written_around(&mut self, ino: Ino, offset: u64, length: usize) {
        self.pages
            .range_mut(pages_of(ino, offset, length))
            .for_each(|(_, page)| page.is_behind = true);
    }

    pub fn any_is_behind(&self, ino: Ino, offset: u64, length: usize) -> bool {
        self.pages.range(pages_of(ino, offset, length)).any(|(_, page)| page.is_behind)
    }

    /// Notes a write-back, and returns what to store. `current` is what the file holds there, and is
    /// needed only if a page is behind.
    pub fn write_back(&mut self, ino: Ino, offset: u64, data: &[u8], current: &[u8]) -> Vec<u8> {
        let mut merged = data.to_vec();
        for (&(_, index), page) in self.pages.range_mut(pages_of(ino, offset, data.len())) {
            let start = index * PAGE_BYTES;
            let clean = &mut page.bytes[offset.saturating_sub(start) as usize..];
            for (at, clean) in (start.saturating_sub(offset) as usize..data.len()).zip(clean) {
                if std::mem::replace(clean, data[at]) == data[at] && page.is_behind {
                    merged[at] = current.get(at).copied().unwrap_or(data[at]);
                }
            }
        }
        merged
    }
}
