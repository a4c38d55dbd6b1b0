use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::store::Ino;

/// A directory's entries. Each keeps its position while it exists, so a listing in progress neither
/// skips nor repeats one when others come and go. New names go at the end.
#[derive(Debug, Default)]
pub struct Directory {
    positions: HashMap<Arc<[u8]>, u64>,
    entries: BTreeMap<u64, (Arc<[u8]>, Ino)>,
    added: u64,
    /// A rename takes away up to two names and may put them back. They then keep their positions.
    just_removed: [Option<(Arc<[u8]>, u64)>; 2],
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
        let earlier = self.just_removed.iter_mut().find_map(|it| it.take_if(|it| it.0 == name));
        let position = earlier.map_or(self.added, |(_, position)| position);
        self.positions.insert(Arc::clone(&name), position);
        self.entries.insert(position, (name, ino));
        self.added = self.added.max(position + 1);
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Ino> {
        let (name, position) = self.positions.remove_entry(name)?;
        self.just_removed = [Some((name, position)), self.just_removed[0].take()];
        Some(self.entries.remove(&position)?.1)
    }

    /// The position of the next new name.
    pub fn end(&self) -> u64 {
        self.added
    }

    /// The entries from a position on, with their own.
    pub fn starting_at(&self, position: u64) -> impl Iterator<Item = (u64, &[u8], Ino)> {
        self.entries.range(position..).map(|(&position, (name, ino))| (position, &**name, *ino))
    }
}
