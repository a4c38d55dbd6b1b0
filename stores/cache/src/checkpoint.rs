//! The index and the slabs' records, which a clean stop saves in free slots. It is a [`Header`], and then each entry.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::contents::Contents;
use crate::index::Entry;
use crate::label::Place;
use crate::levels::{Done, SlabStore};
use crate::slabs::{Slab, SlabId, Slabs};

/// What the header takes, at most, for itself and for each slab.
const RECORD_BYTES: u64 = 80;
/// The slots that are read or written at once.
const BATCH: usize = 16;

/// What the cache must remember beside its contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Promises {
    /// No item has had this CAS number, or a higher one.
    pub next_cas: u64,
    /// When all items are to be removed.
    pub clear_at: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Header {
    hash_key: [u8; 16],
    promises: Promises,
    /// The least recently used first.
    slabs: Vec<(SlabId, Slab)>,
}

/// The free slots that it needs, at most.
pub fn slabs_for(contents: &Contents) -> u32 {
    let records = RECORD_BYTES * u64::from(contents.slabs.in_use() + 1);
    (records + contents.items * Entry::BYTES as u64).div_ceil(contents.slabs.slab_bytes.into())
        as u32
}

/// Every slab must be on the flash.
fn encode(contents: &Contents, promises: Promises) -> Vec<u8> {
    let slabs =
        contents.slabs.by_use().filter_map(|id| Some((id, contents.slabs.get(id)?.clone())));
    let header = Header { hash_key: contents.hash_key, promises, slabs: slabs.collect() };
    let mut bytes = postcard::to_stdvec(&header).expect("it is numbers");
    bytes.reserve_exact(contents.items as usize * Entry::BYTES);
    contents.entries().for_each(|entry| bytes.extend(&entry.pack().to_le_bytes()[..Entry::BYTES]));
    bytes
}

/// `None` unless every item lies within slabs that have slots of their own.
fn decode(bytes: &[u8], empty: Slabs) -> Option<(Contents, Promises)> {
    let (Header { hash_key, promises, slabs }, entries) = postcard::take_from_bytes(bytes).ok()?;
    let (slab_bytes, mut slots) = (empty.slab_bytes, BTreeSet::new());
    let is_sound = |(_, slab): &(SlabId, Slab)| {
        slab.slot.is_some_and(|slot| slots.insert(slot)) && slab.interior.end <= slab_bytes
    };
    slabs.iter().all(is_sound).then_some(())?;
    let entries = entries.as_chunks::<{ Entry::BYTES }>().0;
    let mut contents = Contents::new(empty.restore(slabs)?, hash_key, entries.len());
    for bytes in entries {
        let entry =
            Entry::unpack(bytes.iter().rfold(0, |bits, &byte| bits << 8 | u128::from(byte)));
        let covered: usize =
            contents.slabs.pieces(entry.extent).map(|(_, piece)| piece.len()).sum();
        (covered > 0 && covered == entry.extent.bytes as usize).then(|| contents.insert(entry))?;
    }
    Some((contents, promises))
}

/// The store must be idle. `None` if the flash failed to take it.
pub fn write(
    store: &mut dyn SlabStore,
    contents: &Contents,
    promises: Promises,
) -> Result<Option<Place>> {
    let bytes = encode(contents, promises);
    let (mut slots, mut is_whole) = (Vec::new(), true);
    for batch in bytes.chunks(contents.slabs.slab_bytes as usize).collect::<Vec<_>>().chunks(BATCH)
    {
        for part in batch {
            slots.push(store.write(part.to_vec(), 0)?);
        }
        while let Some(done) = store.next(true)? {
            is_whole &= done.data.is_some();
        }
    }
    Ok(is_whole.then(|| Place {
        slots,
        bytes: bytes.len() as u64,
        checksum: crc32fast::hash(&bytes),
    }))
}

/// `None` if it cannot be read, or makes no sense.
pub fn read(
    store: &mut dyn SlabStore,
    place: &Place,
    empty: Slabs,
) -> Result<Option<(Contents, Promises)>> {
    let (slab_bytes, mut bytes) = (u64::from(empty.slab_bytes), Vec::new());
    if place.slots.len() as u64 != place.bytes.div_ceil(slab_bytes) {
        return Ok(None);
    }
    for batch in place.slots.chunks(BATCH) {
        let mut parts = vec![Vec::new(); batch.len()];
        for (index, &slot) in (0..).zip(batch) {
            let left = place.bytes.saturating_sub(bytes.len() as u64 + index * slab_bytes);
            store.read(slot, 0..left.min(slab_bytes) as u32, index)?;
        }
        while let Some(Done { token, data }) = store.next(true)? {
            parts[token as usize] = data.unwrap_or_default();
        }
        bytes.extend(parts.concat());
    }
    Ok((crc32fast::hash(&bytes) == place.checksum).then(|| decode(&bytes, empty)).flatten())
}

#[test]
fn any_checkpoint_is_refused_or_gives_contents_whose_items_can_be_removed() {
    use crate::index::Extent;

    let empty = || Slabs::new(4, 1024);
    let (mut contents, mut random) =
        (Contents::new(empty(), [7; 16], 0), fastrand::Rng::with_seed(1));
    for slot in 0..3 {
        let id = contents.slabs.open(5);
        (contents.slabs.get_mut(id).slot, contents.slabs.get_mut(id).next) = (Some(slot), id + 1);
        contents.slabs.offer(id);
    }
    for address in (0..2800).step_by(400) {
        let extent = Extent { address, bytes: 400 };
        contents.insert(Entry { hash: random.u64(..1 << 52), extent, was_read: random.bool() });
    }
    let (promises, mut usable) = (Promises { next_cas: 9, clear_at: Some(3) }, 0);
    let sound = encode(&contents, promises);
    assert!(sound.len() <= 1024 * slabs_for(&contents) as usize);
    let (same, same_promises) = decode(&sound, empty()).unwrap();
    assert!(
        same.entries().eq(contents.entries()) && (same.bytes, same_promises) == (2800, promises)
    );
    for _ in 0..5000 {
        let (mut bytes, at) = (sound.clone(), random.usize(..sound.len()));
        bytes[at] ^= 1 << random.u8(..8);
        let Some((mut found, _)) = decode(&bytes, empty()) else { continue };
        let hashes: Vec<_> = found.entries().map(|entry| entry.hash).collect();
        hashes.into_iter().for_each(|hash| found.remove(hash));
        assert!(found.bytes == 0 && found.slabs.all().all(|(_, slab)| slab.live_bytes == 0));
        usable += 1;
    }
    assert!((500..4800).contains(&usable), "{usable}");
}
