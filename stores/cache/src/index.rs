//! From a key's hash to its item's place, in 12 bytes an item.
//!
//! The hash's first bits choose a shard, and are not stored. A shard is a sorted array that has almost no unused room,
//! which a hash table would need. Hashes are uniform, so a search starts where its hash should be.

use crate::item::ALIGNMENT;

pub const HASH_BITS: u32 = 52;
/// With the shards' unused room, and the allocator's.
pub const BYTES_PER_ITEM: u64 = 14;
const MIN_SHARD_BITS: u32 = 10;
/// The shards double when they average this many entries.
const MAX_MEAN_ENTRIES: usize = 256;
const ADDRESS_BITS: u32 = 35;
const SIZE_BITS: u32 = 18;
const PLACE_BITS: u32 = ADDRESS_BITS + SIZE_BITS + 1;

/// Some bytes of the log. They may go on into the next slabs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// A slab's number times the size of a slab, plus an offset.
    pub address: u64,
    pub bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub hash: u64,
    pub extent: Extent,
    pub was_read: bool,
}

impl Entry {
    /// How many of the low bytes of `pack` are used.
    pub const BYTES: usize = (HASH_BITS + PLACE_BITS).div_ceil(8) as usize;

    pub fn pack(self) -> u128 {
        let [address, size] =
            [self.extent.address, self.extent.bytes.into()].map(|it| it / ALIGNMENT as u64);
        let place = (address << SIZE_BITS | size) << 1 | u64::from(self.was_read);
        u128::from(self.hash) << PLACE_BITS | u128::from(place)
    }

    pub fn unpack(bits: u128) -> Self {
        let field = |shift: u32, width: u32| (bits >> shift) as u64 & ((1 << width) - 1);
        let extent = Extent {
            address: field(SIZE_BITS + 1, ADDRESS_BITS) * ALIGNMENT as u64,
            bytes: field(1, SIZE_BITS) as u32 * ALIGNMENT as u32,
        };
        Self { hash: field(PLACE_BITS, HASH_BITS), extent, was_read: bits & 1 == 1 }
    }
}

/// An entry without the first `MIN_SHARD_BITS` of its hash.
#[derive(Clone, Copy)]
struct Packed([u32; 3]);

impl Packed {
    fn new(entry: Entry) -> Self {
        Self([0, 32, 64].map(|shift| (entry.pack() >> shift) as u32))
    }

    fn bits(self) -> u128 {
        u128::from(self.0[2]) << 64 | u128::from(self.0[1]) << 32 | u128::from(self.0[0])
    }

    fn low_hash(self) -> u64 {
        (self.bits() >> PLACE_BITS) as u64
    }

    fn extent(self) -> Extent {
        Entry::unpack(self.bits()).extent
    }
}

/// It is not told when a slab is freed. Its methods take a test for entries that are still live, and shed the others.
pub struct Index {
    shards: Vec<Vec<Packed>>,
    entries: usize,
    /// The next shard to sweep.
    hand: usize,
}

impl Index {
    pub fn with_room_for(entries: usize) -> Self {
        let shards =
            entries.div_ceil(MAX_MEAN_ENTRIES).next_power_of_two().max(1 << MIN_SHARD_BITS);
        Self { shards: vec![Vec::new(); shards], entries: 0, hand: 0 }
    }

    /// The RAM that it has asked for.
    pub fn bytes(&self) -> u64 {
        let of_shard =
            |shard: &Vec<Packed>| size_of_val(shard) + shard.capacity() * size_of::<Packed>();
        self.shards.iter().map(of_shard).sum::<usize>() as u64
    }

    /// A hash's shard, and where in it the hash is or would go.
    fn search(&self, hash: u64) -> (usize, Result<usize, usize>) {
        let free_bits = HASH_BITS - self.shards.len().ilog2();
        let (number, low) =
            ((hash >> free_bits) as usize, hash % (1 << (HASH_BITS - MIN_SHARD_BITS)));
        let shard = &self.shards[number];
        let mut at =
            ((u128::from(hash % (1 << free_bits)) * shard.len() as u128) >> free_bits) as usize;
        at -= shard[..at].iter().rev().take_while(|it| it.low_hash() >= low).count();
        at += shard[at..].iter().take_while(|it| it.low_hash() < low).count();
        (
            number,
            if shard.get(at).is_some_and(|it| it.low_hash() == low) { Ok(at) } else { Err(at) },
        )
    }

    pub fn get(&self, hash: u64) -> Option<Entry> {
        let (shard, at) = self.search(hash);
        Some(Entry { hash, ..Entry::unpack(self.shards[shard][at.ok()?].bits()) })
    }

    pub fn remove(&mut self, hash: u64) {
        if let (shard, Ok(at)) = self.search(hash) {
            self.shards[shard].remove(at);
            self.entries -= 1;
        }
    }

    /// It replaces any entry with the same hash.
    pub fn insert(&mut self, entry: Entry, is_live: impl Fn(Extent) -> bool) {
        match self.search(entry.hash) {
            (shard, Ok(at)) => self.shards[shard][at] = Packed::new(entry),
            (shard, Err(at)) if self.shards[shard].len() < self.shards[shard].capacity() => {
                self.shards[shard].insert(at, Packed::new(entry));
                self.entries += 1;
            }
            (shard, Err(_)) => {
                self.make_room(shard, &is_live);
                self.insert(entry, is_live);
            }
        }
    }

    fn make_room(&mut self, number: usize, is_live: &impl Fn(Extent) -> bool) {
        if self.entries > self.shards.len() * MAX_MEAN_ENTRIES {
            return self.split();
        }
        self.purge(number, is_live);
        let shard = &mut self.shards[number];
        if shard.len() == shard.capacity() {
            shard.reserve_exact(slack(shard));
        }
    }

    fn purge(&mut self, number: usize, is_live: &impl Fn(Extent) -> bool) {
        let shard = &mut self.shards[number];
        self.entries -= shard.len();
        shard.retain(|it| is_live(it.extent()));
        self.entries += shard.len();
        if shard.capacity() > shard.len() + 2 * slack(shard) {
            shard.shrink_to(shard.len() + slack(shard));
        }
    }

    fn split(&mut self) {
        let bit = 1 << (HASH_BITS - self.shards.len().ilog2() - 1);
        let halves = |shard: Vec<Packed>| {
            let (low, high) = shard.split_at(shard.partition_point(|it| it.low_hash() & bit == 0));
            [low.to_vec(), high.to_vec()]
        };
        self.shards = std::mem::take(&mut self.shards).into_iter().flat_map(halves).collect();
        self.hand *= 2;
    }

    /// Purges some shards, so that `calls` calls in a row purge them all.
    pub fn sweep(&mut self, calls: usize, is_live: impl Fn(Extent) -> bool) {
        for _ in 0..self.shards.len().div_ceil(calls) {
            self.purge(self.hand, &is_live);
            self.hand = (self.hand + 1) % self.shards.len();
        }
    }

    /// With those that are no longer live.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let shift = self.shards.len().ilog2() - MIN_SHARD_BITS;
        self.shards.iter().enumerate().flat_map(move |(number, shard)| {
            let first_bits = ((number >> shift) as u128) << (8 * size_of::<Packed>());
            shard.iter().map(move |it| Entry::unpack(first_bits | it.bits()))
        })
    }
}

/// The unused entries that a shard is given.
fn slack(shard: &[Packed]) -> usize {
    shard.len() / 32 + 2
}

#[test]
fn it_agrees_with_a_map_as_it_grows_and_sheds_entries() {
    let (mut random, mut index) = (fastrand::Rng::with_seed(1), Index::with_room_for(0));
    let (mut hashes, mut map) = (Vec::new(), std::collections::BTreeMap::new());
    let is_live = |extent: Extent| extent.bytes != 8;
    for _ in 0..1_500_000 {
        if hashes.is_empty() || random.u8(..3) > 0 {
            hashes.push(random.u64(..1 << HASH_BITS));
        }
        let hash = hashes
            [if random.u8(..4) > 0 { hashes.len() - 1 } else { random.usize(..hashes.len()) }];
        assert_eq!(index.get(hash).filter(|it| is_live(it.extent)), map.remove(&hash));
        let bytes = if random.u8(..10) == 0 { 8 } else { 8 * random.u32(2..1 << SIZE_BITS) };
        let extent = Extent { address: 8 * random.u64(..1 << ADDRESS_BITS), bytes };
        let entry = Entry { hash, extent, was_read: random.bool() };
        if random.u8(..10) == 0 {
            index.remove(hash);
        } else {
            index.insert(entry, is_live);
            map.extend(is_live(extent).then_some((hash, entry)));
        }
    }
    (0..7).for_each(|_| index.sweep(7, is_live));
    assert!(index.entries().eq(map.values().copied()) && index.shards.len() > 2 << MIN_SHARD_BITS);
    assert!(index.bytes() < BYTES_PER_ITEM * map.len() as u64);
}
