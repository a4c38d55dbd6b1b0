//! Copies in RAM of the items that were last stored, or read from the flash. They are in a ring, and the oldest go first.

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::HashMap;

/// An item's address, and the serial number of its slab. The bytes at such a place never change, so a copy is never
/// out of date.
pub type Place = (u64, u64);

/// What the map and the queue take for each copy. They get an eighth of the limit, and the ring the rest.
const OVERHEAD_BYTES: usize = 64;

pub struct Recent {
    ring: Vec<u8>,
    max_ring_bytes: usize,
    max_copies: usize,
    copies: HashMap<Place, Range<usize>>,
    /// The oldest first, each with its start.
    order: VecDeque<(Place, usize)>,
    /// Where the next copy goes.
    head: usize,
}

impl Recent {
    pub fn new(max_bytes: u64) -> Self {
        let eighth = usize::try_from(max_bytes).unwrap_or(usize::MAX) / 8;
        Self {
            ring: Vec::new(),
            max_ring_bytes: 7 * eighth,
            max_copies: eighth / OVERHEAD_BYTES,
            copies: HashMap::default(),
            order: VecDeque::new(),
            head: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        (self.ring.len() + self.order.len() * OVERHEAD_BYTES) as u64
    }

    pub fn get(&self, place: Place) -> Option<&[u8]> {
        self.copies.get(&place).map(|range| &self.ring[range.clone()])
    }

    /// The room for a copy, which the caller must fill. `None` if it needs none, or none can be had.
    pub fn insert(&mut self, place: Place, bytes: usize) -> Option<&mut [u8]> {
        if !(1..=self.max_ring_bytes).contains(&bytes)
            || self.max_copies == 0
            || self.copies.contains_key(&place)
        {
            return None;
        } else if self.head + bytes > self.max_ring_bytes {
            self.evict(self.head..usize::MAX);
            self.head = 0;
        }
        let range = self.head..self.head + bytes;
        self.evict(range.clone());
        self.ring.resize(self.ring.len().max(range.end), 0);
        self.head = range.end;
        self.order.push_back((place, range.start));
        self.copies.insert(place, range.clone());
        Some(&mut self.ring[range])
    }

    /// Forgets the oldest copies, while they start in a range or leave no place for another.
    fn evict(&mut self, range: Range<usize>) {
        while let Some(&(place, start)) = self.order.front() {
            if !range.contains(&start) && self.order.len() < self.max_copies {
                break;
            }
            self.copies.remove(&place);
            self.order.pop_front();
        }
    }
}

#[test]
fn a_copy_is_whole_or_gone_and_the_newest_are_kept() {
    let (mut recent, mut random, mut sizes) =
        (Recent::new(10_000), fastrand::Rng::with_seed(1), Vec::new());
    for address in 0..5000 {
        sizes.push(if random.u8(..10) == 0 { random.usize(1..3000) } else { random.usize(1..200) });
        recent.insert((address, 0), sizes[address as usize]).unwrap().fill(address as u8);
        let kept = (0..=address).rev().map_while(|it| Some((it, recent.get((it, 0))?)));
        assert!(kept.clone().all(|(it, copy)| copy == vec![it as u8; sizes[it as usize]]));
        assert!(kept.count() == recent.copies.len() && recent.bytes() <= 10_000);
        assert!(address < 100 || recent.copies.len() >= 2);
    }
}
