//! Arrays whose memory follows the entries that have been set, and not their length.

const LEAF: usize = 64;

/// An array of any length up to 2³⁸, whose entries start as `T::default()`.
#[derive(Clone)]
pub struct Table<T> {
    /// Each leaf's place in `leaves`. The first of those is shared by all that have never been set.
    /// The system backs only the parts of this that are written.
    index: Vec<u32>,
    leaves: Vec<[T; LEAF]>,
}

impl<T: Copy + Default> Table<T> {
    pub fn new(length: u64) -> Self {
        let index = vec![0; (length as usize).div_ceil(LEAF)];
        Self { index, leaves: vec![[T::default(); LEAF]] }
    }

    #[inline]
    pub fn get(&self, at: impl Into<u64>) -> T {
        let at = at.into() as usize;
        self.leaves[self.index[at / LEAF] as usize][at % LEAF]
    }

    #[inline]
    pub fn get_mut(&mut self, at: impl Into<u64>) -> &mut T {
        let at = at.into() as usize;
        let leaf = match self.index[at / LEAF] {
            0 => self.add_leaf(at / LEAF),
            leaf => leaf,
        };
        &mut self.leaves[leaf as usize][at % LEAF]
    }

    #[cold]
    fn add_leaf(&mut self, at: usize) -> u32 {
        self.index[at] = self.leaves.len() as u32;
        self.leaves.push([T::default(); LEAF]);
        self.index[at]
    }

    /// In order, every entry that may have been set.
    pub(super) fn touched(&self) -> impl Iterator<Item = (u32, T)> {
        let used = self.index.iter().enumerate().filter(|(_, leaf)| **leaf != 0);
        used.flat_map(|(at, &leaf)| {
            let entries = self.leaves[leaf as usize].iter().enumerate();
            entries.map(move |(offset, &entry)| ((at * LEAF + offset) as u32, entry))
        })
    }
}

/// From numbers to numbers below `u32::MAX`.
#[derive(Clone)]
pub struct Map(Table<u32>);

impl Map {
    pub fn new(length: impl Into<u64>) -> Self {
        Self(Table::new(length.into()))
    }

    #[inline]
    pub fn get(&self, key: u32) -> Option<u32> {
        self.0.get(key).checked_sub(1)
    }

    /// Returns the value that was there.
    #[inline]
    pub fn insert(&mut self, key: u32, value: u32) -> Option<u32> {
        std::mem::replace(self.0.get_mut(key), value + 1).checked_sub(1)
    }

    #[inline]
    pub fn remove(&mut self, key: u32) -> Option<u32> {
        let old = self.get(key)?;
        *self.0.get_mut(key) = 0;
        Some(old)
    }

    /// As `remove`. It does not read the entry, so it need not wait for memory.
    #[inline]
    pub fn clear(&mut self, key: u32) {
        *self.0.get_mut(key) = 0;
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, u32)> {
        self.0.touched().filter_map(|(key, entry)| Some((key, entry.checked_sub(1)?)))
    }
}

#[test]
fn a_map_agrees_with_a_plain_one_and_holds_only_the_leaves_that_were_set() {
    let (mut map, mut plain) = (Map::new(u32::MAX), std::collections::BTreeMap::new());
    let mut random = fastrand::Rng::with_seed(1);
    for value in 0..5000 {
        let key = random.u32(..200) << 24 | random.u32(..3);
        if random.bool() {
            assert_eq!(map.insert(key, value), plain.insert(key, value));
        } else {
            assert_eq!(map.remove(key), plain.remove(&key));
        }
    }
    assert!(map.iter().eq(plain) && map.0.leaves.len() <= 201);
}
