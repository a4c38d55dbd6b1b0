//! What is known of each slab, and which is best to clean or to drop.
//!
//! A slab's number is not its block's. There are twice as many numbers as blocks, and a freed one goes to the back of a
//! queue. So the index has time to shed a number's entries before it is used again.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use hashlink::LinkedHashSet;
use serde::{Deserialize, Serialize};

use crate::index::Extent;

pub type SlabId = u32;
/// Slabs whose shares of live bytes round to the same step count as equally good to clean.
const STEPS: u64 = 64;

/// An item that lies in more than one slab.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Spill {
    pub hash: u64,
    pub address: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Slab {
    /// Where the level keeps it, once it is full.
    pub slot: Option<u32>,
    /// The slab that has the rest of its last item.
    pub next: SlabId,
    /// The items that lie wholly in it.
    pub interior: Range<u32>,
    /// The one that reaches it from an earlier slab, and the one that starts in it and leaves it.
    pub spills: [Option<Spill>; 2],
    pub opened_at: u32,
    /// 0 if it has not been read.
    pub read_at: u32,
    /// It differs for each use of the slab's number.
    #[serde(skip)]
    pub serial: u64,
    /// How many slabs had been opened when a read last made it the most recently used.
    #[serde(skip)]
    moved_at: Option<u64>,
    #[serde(skip)]
    pub live_bytes: u32,
    /// Of those that start in it.
    #[serde(skip)]
    pub live_items: u32,
}

pub struct Slabs {
    pub slab_bytes: u32,
    table: Vec<Option<Slab>>,
    unused: VecDeque<SlabId>,
    /// The slabs that can be cleaned or dropped: the least recently used first, and the emptiest first.
    by_use: LinkedHashSet<SlabId>,
    by_step: BTreeSet<(u8, SlabId)>,
    opened: u64,
}

impl Slabs {
    pub fn new(capacity: u32, slab_bytes: u32) -> Self {
        Self {
            slab_bytes,
            table: vec![None; 2 * capacity as usize],
            unused: (0..2 * capacity).collect(),
            by_use: LinkedHashSet::new(),
            by_step: BTreeSet::new(),
            opened: 0,
        }
    }

    /// `None` unless their numbers are possible, and differ.
    pub fn restore(mut self, slabs: Vec<(SlabId, Slab)>) -> Option<Self> {
        for (id, slab) in slabs {
            self.table.get_mut(id as usize).filter(|place| place.is_none())?.replace(slab);
            self.offer(id);
        }
        self.unused.retain(|&id| self.table[id as usize].is_none());
        Some(self)
    }

    pub fn in_use(&self) -> u32 {
        (self.table.len() - self.unused.len()) as u32
    }

    /// At least this many slabs are freed between a number's release and its next use.
    pub fn quarantine(&self) -> usize {
        self.table.len() / 2
    }

    pub fn get(&self, id: SlabId) -> Option<&Slab> {
        self.table.get(id as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, id: SlabId) -> &mut Slab {
        self.table[id as usize].as_mut().expect("the slab is in use")
    }

    pub fn all(&self) -> impl Iterator<Item = (SlabId, &Slab)> {
        (0..).zip(&self.table).filter_map(|(id, slab)| Some((id, slab.as_ref()?)))
    }

    pub fn id_at(&self, address: u64) -> SlabId {
        (address / u64::from(self.slab_bytes)) as SlabId
    }

    pub fn address(&self, id: SlabId, offset: u32) -> u64 {
        u64::from(id) * u64::from(self.slab_bytes) + u64::from(offset)
    }

    /// An extent's part of each slab. It ends early at one that is not in use.
    pub fn pieces(&self, extent: Extent) -> impl Iterator<Item = (SlabId, Range<u32>)> {
        let mut rest = extent;
        std::iter::from_fn(move || self.take_piece(&mut rest))
    }

    /// The same one at a time, for a caller that changes the slabs.
    pub fn take_piece(&self, rest: &mut Extent) -> Option<(SlabId, Range<u32>)> {
        let id = self.id_at(rest.address);
        let (next, start) = (
            self.get(id).filter(|_| rest.bytes > 0)?.next,
            (rest.address - self.address(id, 0)) as u32,
        );
        let piece = start..self.slab_bytes.min(start + rest.bytes);
        *rest = Extent { address: self.address(next, 0), bytes: rest.bytes - piece.len() as u32 };
        Some((id, piece))
    }

    pub fn open(&mut self, now: u32) -> SlabId {
        let id = self.unused.pop_front().expect("there are more numbers than slabs");
        self.opened += 1;
        self.table[id as usize] =
            Some(Slab { serial: self.opened, opened_at: now, ..Slab::default() });
        id
    }

    pub fn release(&mut self, id: SlabId) -> Slab {
        self.withdraw(id);
        self.unused.push_back(id);
        self.table[id as usize].take().expect("the slab is in use")
    }

    fn step(&self, id: SlabId) -> (u8, SlabId) {
        let live = self.get(id).map_or(0, |slab| slab.live_bytes);
        ((u64::from(live) * STEPS).div_ceil(self.slab_bytes.into()) as u8, id)
    }

    /// Makes a slab that is on the flash one that can be cleaned or dropped.
    pub fn offer(&mut self, id: SlabId) {
        self.by_use.insert(id);
        self.by_step.insert(self.step(id));
    }

    /// Returns whether it had been offered.
    pub fn withdraw(&mut self, id: SlabId) -> bool {
        self.by_step.remove(&self.step(id));
        self.by_use.remove(&id)
    }

    pub fn set_live_bytes(&mut self, id: SlabId, change: impl FnOnce(u32) -> u32) {
        let (before, slab) = (self.step(id), self.get_mut(id));
        slab.live_bytes = change(slab.live_bytes);
        if self.step(id) != before && self.by_step.remove(&before) {
            self.by_step.insert(self.step(id));
        }
    }

    pub fn note_read(&mut self, id: SlabId, now: u32) {
        let (opened, slab) = (self.opened, self.get_mut(id));
        slab.read_at = now.max(1);
        // A slab is dropped only when another opens, so one move in that time is enough.
        if slab.moved_at.replace(opened) != Some(opened) {
            self.by_use.to_back(&id);
        }
    }

    pub fn by_use(&self) -> impl Iterator<Item = SlabId> {
        self.by_use.iter().copied()
    }

    /// With its share of live bytes, rounded up.
    pub fn emptiest(&self) -> Option<(SlabId, f64)> {
        self.by_step.first().map(|&(step, id)| (id, f64::from(step) / STEPS as f64))
    }
}
