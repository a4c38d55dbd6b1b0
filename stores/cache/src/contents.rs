//! Which items the cache holds. It keeps the index and the slabs' counts of live bytes in step.

use siphasher::sip::SipHasher13;

use crate::index::{Entry, Extent, HASH_BITS, Index};
use crate::slabs::{Slab, SlabId, Slabs};

pub struct Contents {
    pub slabs: Slabs,
    pub index: Index,
    pub hash_key: [u8; 16],
    pub items: u64,
    pub bytes: u64,
}

fn is_live(slabs: &Slabs, extent: Extent) -> bool {
    slabs.get(slabs.id_at(extent.address)).is_some()
}

impl Contents {
    pub fn new(slabs: Slabs, hash_key: [u8; 16], expected_items: usize) -> Self {
        Self { slabs, index: Index::with_room_for(expected_items), hash_key, items: 0, bytes: 0 }
    }

    /// Two keys with one hash evict each other. A read compares the key itself.
    pub fn hash(&self, key: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.hash_key).hash(key) >> (u64::BITS - HASH_BITS)
    }

    pub fn get(&self, hash: u64) -> Option<Entry> {
        self.index.get(hash).filter(|entry| is_live(&self.slabs, entry.extent))
    }

    /// The entry of the item at an address, unless that has been replaced or removed.
    pub fn at(&self, hash: u64, address: u64) -> Option<Entry> {
        self.get(hash).filter(|entry| entry.extent.address == address)
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.index.entries().filter(|entry| is_live(&self.slabs, entry.extent))
    }

    pub fn insert(&mut self, entry: Entry) {
        self.get(entry.hash).inspect(|old| self.count(old.extent, -1));
        self.count(entry.extent, 1);
        self.index.insert(entry, |extent| is_live(&self.slabs, extent));
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(entry) = self.get(hash) {
            self.count(entry.extent, -1);
            self.index.remove(hash);
        }
    }

    pub fn note_read(&mut self, entry: Entry, now: u32) {
        let mut rest = entry.extent;
        while let Some((id, _)) = self.slabs.take_piece(&mut rest) {
            self.slabs.note_read(id, now);
        }
        if !entry.was_read {
            self.index.insert(Entry { was_read: true, ..entry }, |_| true);
        }
    }

    fn count(&mut self, mut extent: Extent, sign: i32) {
        self.items = self.items.wrapping_add_signed(sign.into());
        self.bytes = self.bytes.wrapping_add_signed(i64::from(sign) * i64::from(extent.bytes));
        let first = self.slabs.get_mut(self.slabs.id_at(extent.address));
        first.live_items = first.live_items.wrapping_add_signed(sign);
        while let Some((id, piece)) = self.slabs.take_piece(&mut extent) {
            self.slabs
                .set_live_bytes(id, |live| live.wrapping_add_signed(sign * piece.len() as i32));
        }
    }

    /// The live items that lie partly in a slab.
    pub fn spills(&self, id: SlabId) -> Vec<Entry> {
        let spills = self.slabs.get(id).into_iter().flat_map(|slab| slab.spills).flatten();
        // An address may have been used again, by the same key, since this slab was written.
        let reaches = |entry: &Entry| self.slabs.pieces(entry.extent).any(|(it, _)| it == id);
        spills.filter_map(|spill| self.at(spill.hash, spill.address)).filter(reaches).collect()
    }

    /// Forgets a slab, and every item that has bytes in it.
    pub fn release(&mut self, id: SlabId) -> Slab {
        self.spills(id).into_iter().for_each(|entry| self.remove(entry.hash));
        let slab = self.slabs.release(id);
        self.items -= u64::from(slab.live_items);
        self.bytes -= u64::from(slab.live_bytes);
        self.index.sweep(self.slabs.quarantine(), |extent| is_live(&self.slabs, extent));
        slab
    }

    pub fn clear(&mut self) {
        let used: Vec<_> =
            self.slabs.all().filter(|(_, slab)| slab.live_bytes > 0).map(|(id, _)| id).collect();
        for id in used {
            self.slabs.set_live_bytes(id, |_| 0);
            self.slabs.get_mut(id).live_items = 0;
        }
        (self.index, self.items, self.bytes) = (Index::with_room_for(0), 0, 0);
    }
}
