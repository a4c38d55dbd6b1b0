//! Block allocation by load and wear, for the function level and for programs at the raw one.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use moneta_abi::nand::{BlockState, Geometry};

use super::raw::Raw;

/// A tenant's free blocks, and how worn each block is.
pub struct FreeBlocks {
    geometry: Geometry,
    erases: Vec<u32>,
    /// For each die, by their erases.
    free: Vec<BTreeSet<(u32, u32)>>,
    retired: BTreeSet<u32>,
}

impl FreeBlocks {
    /// None is free yet. `states` has every block's.
    pub fn new(geometry: Geometry, states: &[BlockState]) -> Self {
        Self {
            geometry,
            erases: states.iter().map(|state| state.erases).collect(),
            free: vec![BTreeSet::new(); geometry.all_dies() as usize],
            retired: BTreeSet::new(),
        }
    }

    pub fn count(&self) -> u32 {
        self.free.iter().map(|die| die.len() as u32).sum()
    }

    /// The blocks that have not worn out, free or not.
    pub fn usable(&self) -> u32 {
        self.geometry.all_blocks() - self.retired.len() as u32
    }

    /// By block.
    pub fn erases(&self) -> &[u32] {
        &self.erases
    }

    /// Of a block that is not free.
    pub fn note_erase(&mut self, block: u32) {
        self.erases[block as usize] += 1;
    }

    pub fn insert(&mut self, block: u32) {
        if !self.retired.contains(&block) {
            let entry = (self.erases[block as usize], block);
            self.die_of(block).insert(entry);
        }
    }

    /// Takes a block out of use for good.
    pub fn retire(&mut self, block: u32) {
        self.remove(block);
        self.retired.insert(block);
    }

    fn die_of(&mut self, block: u32) -> &mut BTreeSet<(u32, u32)> {
        &mut self.free[(block / self.geometry.die_blocks()) as usize]
    }

    /// The least worn block of the least busy die, on one channel or on any.
    pub fn take(&mut self, raw: &Raw, channel: Option<u32>) -> Option<u32> {
        let dies = self.geometry.dies as usize;
        let loads: Vec<usize> = (0..self.geometry.all_dies()).map(|die| raw.load(die)).collect();
        let bus_loads: Vec<usize> = loads.chunks(dies).map(|dies| dies.iter().sum()).collect();
        let is_candidate = |&die: &usize| {
            !self.free[die].is_empty()
                && channel.is_none_or(|channel| channel as usize == die / dies)
        };
        let cost =
            |&die: &usize| (loads[die], bus_loads[die / dies], Reverse(self.free[die].len()));
        let die = (0..loads.len()).filter(is_candidate).min_by_key(cost)?;
        self.free[die].pop_first().map(|(_, block)| block)
    }

    /// The most worn free block on the die of another, with its erases.
    pub(super) fn worn_beside(&self, block: u32) -> Option<(u32, u32)> {
        self.free[(block / self.geometry.die_blocks()) as usize].last().copied()
    }

    pub(super) fn remove(&mut self, block: u32) {
        let entry = (self.erases[block as usize], block);
        self.die_of(block).remove(&entry);
    }
}
