//! The permission table, walked as the gateware walks it.

use moneta_abi::table::{self, MAX_NODES};
use moneta_abi::{ChannelId, Field, Status};

/// Entries are kept as the driver sent them. A root entry's left link is the root.
pub struct Table {
    nodes: Vec<u128>,
    roots: Vec<u128>,
}

fn link(entry: u128, index: Field, present: Field) -> Option<usize> {
    (present.get_wide(entry) == 1).then(|| index.get_wide(entry) as usize)
}

impl Table {
    pub fn new() -> Self {
        Self { nodes: vec![0; MAX_NODES], roots: vec![0; ChannelId::LIMIT] }
    }

    pub fn apply(&mut self, batch: &[u8]) {
        for entry in batch.as_chunks().0.iter().map(|bytes| u128::from_le_bytes(*bytes)) {
            let index = table::INDEX.get_wide(entry) as usize;
            if table::IS_ROOT.get_wide(entry) == 1 {
                self.roots[index % ChannelId::LIMIT] = entry;
            } else {
                self.nodes[index] = entry;
            }
        }
    }

    /// The verdict on blocks `first..=last`, and how many nodes were visited for it.
    pub fn check(&self, channel: usize, first: u64, last: u64, right: Field) -> (Status, u64) {
        let (mut next, mut visited) = (link(self.roots[channel], table::LEFT, table::HAS_LEFT), 0);
        while let Some(index) = next.filter(|_| visited < table::max_depth(MAX_NODES) as u64) {
            let node = self.nodes[index];
            visited += 1;
            next = if first < table::FIRST.get_wide(node) {
                link(node, table::LEFT, table::HAS_LEFT)
            } else if first > table::LAST.get_wide(node) {
                link(node, table::RIGHT, table::HAS_RIGHT)
            } else if last > table::LAST.get_wide(node) {
                None
            } else {
                return (
                    if right.get_wide(node) == 1 { Status::Ok } else { Status::Denied },
                    visited,
                );
            };
        }
        (Status::Miss, visited)
    }
}
