use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::format::Ino;

/// A directory's entries. Each keeps its position while it exists, so a listing in progress neither
/// skips nor repeats one when others come and go.
#[derive(Debug, Default)]
pub struct Directory {
    positions: HashMap<Arc<[u8]>, u64>,
    entries: BTreeMap<u64, (Arc<[u8]>, Ino)>,
    added: u64,
}

impl Directory {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        Some(self.entries[self.positions.get(name)?].1)
    }

    /// The name must be new.
    pub fn insert(&mut self, name: &[u8], ino: Ino) {
        let name: Arc<[u8]> = name.into();
        self.positions.insert(Arc::clone(&name), self.added);
        self.entries.insert(self.added, (name, ino));
        self.added += 1;
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Ino> {
        Some(self.entries.remove(&self.positions.remove(name)?)?.1)
    }

    /// The entries from a position on, with their own.
    pub fn starting_at(&self, position: u64) -> impl Iterator<Item = (u64, &[u8], Ino)> {
        self.entries.range(position..).map(|(&position, (name, ino))| (position, &**name, *ino))
    }
}
