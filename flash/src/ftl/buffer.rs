//! The write buffer: pages in RAM, of which the least recently written leaves first. A power cut loses them.

use std::ops::Range;

use hashlink::LinkedHashMap;

use super::array::Data;
use super::layout::Lpn;

/// One run of new bytes in a page.
pub struct Dirty {
    pub range: Range<u32>,
    /// The whole page, or nothing if the port has no data.
    bytes: Vec<u8>,
}

impl Dirty {
    pub fn data(&self) -> Data<'_> {
        let Range { start, end } = self.range;
        let bytes = self.bytes.get(start as usize..end as usize).unwrap_or_default();
        Data { offset: start, length: end - start, bytes }
    }
}

pub struct Buffer {
    pages: LinkedHashMap<Lpn, Dirty>,
    capacity: usize,
    page_bytes: u32,
}

impl Buffer {
    pub fn new(bytes: u64, page_bytes: u32) -> Self {
        let capacity = bytes.div_ceil(page_bytes.into()) as usize;
        Self { pages: LinkedHashMap::new(), capacity, page_bytes }
    }

    #[inline]
    pub fn is_used(&self) -> bool {
        self.capacity > 0
    }

    #[inline]
    pub fn get(&self, page: Lpn) -> Option<&Dirty> {
        if self.pages.is_empty() { None } else { self.pages.get(&page) }
    }

    /// Returns what must be written to make room, and whether the data joined some that was there.
    pub fn insert(&mut self, page: Lpn, data: Data) -> (Option<(Lpn, Dirty)>, bool) {
        let (start, end) = (data.offset, data.offset + data.length);
        let (mut dirty, evicted, is_hit) = match self.pages.remove(&page) {
            Some(old) if old.range.start <= end && start <= old.range.end => (old, None, true),
            old => {
                let bytes =
                    vec![0; if data.bytes.is_empty() { 0 } else { self.page_bytes as usize }];
                (Dirty { range: start..end, bytes }, old.map(|old| (page, old)), false)
            }
        };
        dirty.range = dirty.range.start.min(start)..dirty.range.end.max(end);
        if !data.bytes.is_empty() {
            dirty.bytes[start as usize..end as usize].copy_from_slice(data.bytes);
        }
        self.pages.insert(page, dirty);
        (if self.pages.len() > self.capacity { self.pop() } else { evicted }, is_hit)
    }

    pub fn remove(&mut self, page: Lpn) {
        self.pages.remove(&page);
    }

    pub fn pop(&mut self) -> Option<(Lpn, Dirty)> {
        self.pages.pop_front()
    }
}
