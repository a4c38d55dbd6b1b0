//! Copies in RAM of the items that were last stored or read.

use hashlink::LinkedHashMap;

/// An item's address, and the serial number of its slab. The bytes at such a place never change, so a copy is never
/// out of date.
pub type Place = (u64, u64);

/// What the map and the allocator take for each copy.
const OVERHEAD_BYTES: u64 = 96;

pub struct Recent {
    /// The least recently used first.
    copies: LinkedHashMap<Place, Vec<u8>>,
    max_bytes: u64,
    pub bytes: u64,
}

impl Recent {
    pub fn new(max_bytes: u64) -> Self {
        Self { copies: LinkedHashMap::new(), max_bytes, bytes: 0 }
    }

    pub fn get(&mut self, place: Place) -> Option<Vec<u8>> {
        self.copies.to_back(&place).cloned()
    }

    /// `copy` is called only if there is room for an item of this size.
    pub fn insert(&mut self, place: Place, bytes: usize, copy: impl FnOnce() -> Vec<u8>) {
        let cost = |bytes: usize| bytes as u64 + OVERHEAD_BYTES;
        if bytes == 0 || cost(bytes) > self.max_bytes || self.copies.contains_key(&place) {
            return;
        }
        self.bytes += cost(bytes);
        while self.bytes > self.max_bytes {
            self.bytes -= self.copies.pop_front().map_or(0, |(_, oldest)| cost(oldest.len()));
        }
        self.copies.insert(place, copy());
    }
}
