//! DFTL (Gupta, Kim and Urgaonkar, 2009): a page map that lives on flash, in translation pages, with a cache of
//! its entries in RAM and a directory of where those pages are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use hashlink::LinkedHashMap;

use super::interface::Ftl;
use crate::ftl::array::{Array, Data};
use crate::ftl::frontiers::{Frontiers, Stream};
use crate::ftl::layout::{Lpn, Ppn};
use crate::ftl::table::Map;

/// On flash, 0 is a page that is not mapped. No data is ever in block 0.
type Entry = Option<Ppn>;

/// The cached mapping table, as a segmented LRU. An entry that is hit moves to the protected half, so that a long
/// scan cannot push it out.
struct Cache {
    probation: LinkedHashMap<Lpn, Entry>,
    protected: LinkedHashMap<Lpn, Entry>,
    capacity: usize,
}

impl Cache {
    fn peek(&mut self, page: Lpn) -> Option<&mut Entry> {
        self.probation.get_mut(&page).or_else(|| self.protected.get_mut(&page))
    }

    fn hit(&mut self, page: Lpn) -> bool {
        if self.protected.to_back(&page).is_some() {
            return true;
        }
        let Some(entry) = self.probation.remove(&page) else { return false };
        self.protected.insert(page, entry);
        if self.protected.len() > self.capacity / 2 {
            self.probation.extend(self.protected.pop_front());
        }
        true
    }

    /// Makes room for one entry. Returns the page that lost its own.
    fn evict(&mut self) -> Option<Lpn> {
        let is_full = self.probation.len() + self.protected.len() >= self.capacity;
        is_full.then(|| self.probation.pop_front()).flatten().map(|(page, _)| page)
    }
}

pub struct Dftl {
    cache: Cache,
    /// The global translation directory: where each translation page is.
    directory: Map,
    /// The entries that flash does not have yet. Between requests they are all cached, unless the array is read-only.
    dirty: BTreeMap<Lpn, Entry>,
    /// The translation pages that have dirty entries outside the cache.
    overdue: BTreeSet<u32>,
    frontiers: Frontiers,
    page_entries: u32,
    /// The logical page that is the first translation page.
    first: Lpn,
}

impl Dftl {
    /// The logical pages that a translation page maps.
    fn reach(&self, index: u32) -> Range<Lpn> {
        index * self.page_entries..((index + 1) * self.page_entries).min(self.first)
    }

    /// Brings a page's entry into the cache.
    fn load(&mut self, array: &mut Array, page: Lpn) {
        if self.cache.hit(page) {
            array.counts().map_cache_hits += 1;
            return;
        }
        array.counts().map_cache_misses += 1;
        if let Some(evicted) = self.cache.evict().filter(|it| self.dirty.contains_key(it)) {
            self.overdue.insert(evicted / self.page_entries);
            self.write_back(array);
        }
        let (index, offset) = (page / self.page_entries, page % self.page_entries);
        let stored = if self.read(array, index) { Some(array.entry(offset)) } else { None };
        let entry = self.dirty.get(&page).copied().unwrap_or(stored.filter(|&place| place != 0));
        self.cache.probation.insert(page, entry);
    }

    /// Loads a translation page, if there is one. One that is damaged is dropped, and its entries are found again.
    fn read(&mut self, array: &mut Array, index: u32) -> bool {
        let Some(place) = self.directory.get(index) else { return false };
        if array.load_entries(self.first + index, place) {
            return true;
        }
        self.directory.remove(index);
        array.invalidate(place);
        let reach = self.reach(index);
        let found = array.valid_pages().filter(|(_, page)| reach.contains(page));
        self.dirty.extend(found.map(|(place, page)| (page, Some(place))));
        self.overdue.insert(index);
        false
    }

    /// Records a page's new place. If its entry is cached, flash is updated lazily.
    fn set(&mut self, page: Lpn, entry: Entry) {
        self.dirty.insert(page, entry);
        match self.cache.peek(page) {
            Some(cached) => *cached = entry,
            None => drop(self.overdue.insert(page / self.page_entries)),
        }
    }

    fn cached(&mut self, page: Lpn) -> Entry {
        *self.cache.peek(page).expect("it was loaded for this request")
    }

    fn follow_moves(&mut self) {
        for (page, place) in std::mem::take(&mut self.frontiers.moved) {
            match page.checked_sub(self.first) {
                Some(index) => drop(self.directory.insert(index, place)),
                None => self.set(page, Some(place)),
            }
        }
    }

    /// Writes the overdue translation pages. Making room for one may move more pages.
    fn write_back(&mut self, array: &mut Array) {
        while let Some(&index) = self.overdue.first().filter(|_| !array.is_read_only) {
            self.write_page(array, index, Vec::new());
        }
    }

    /// Writes a translation page with `entries`, and then with all its dirty ones.
    fn write_page(&mut self, array: &mut Array, index: u32, mut entries: Vec<(u32, u32)>) {
        let block = self.frontiers.next_block(array, Stream::Translation);
        self.follow_moves();
        self.overdue.remove(&index);
        let (reach, given) = (self.reach(index), entries.len());
        let dirty = self.dirty.range(reach.clone());
        entries.extend(dirty.map(|(page, entry)| (page - reach.start, entry.unwrap_or(0))));
        for (offset, _) in &entries[given..] {
            self.dirty.remove(&(reach.start + offset));
        }
        let old = self.directory.get(index);
        self.directory.insert(index, array.write_entries(block, self.first + index, old, entries));
    }

    /// After a power cut, the translation pages lack whatever was dirty. This compares them with the valid pages.
    fn recover(&mut self, array: &mut Array) {
        let mut found = Map::new(array.layout.logical_pages());
        for (place, page) in array.valid_pages() {
            found.insert(page, place);
        }
        for index in 0..array.layout.logical_pages() - self.first {
            let (is_read, reach) = (self.read(array, index), self.reach(index));
            let entries = (0..)
                .zip(reach.clone())
                .map(|(offset, page)| (offset, found.get(page).unwrap_or(0)));
            let stale = entries
                .filter(|&(offset, place)| place != if is_read { array.entry(offset) } else { 0 });
            let stale: Vec<_> = stale.collect();
            if array.is_read_only {
                let entry = |&(offset, place): &(u32, u32)| {
                    (reach.start + offset, (place != 0).then_some(place))
                };
                self.dirty.extend(stale.iter().map(entry));
            } else if !stale.is_empty() {
                // A page that the cleaner has moved since is dirty, and that entry wins.
                self.write_page(array, index, stale);
            }
        }
        self.write_back(array);
    }
}

impl Ftl for Dftl {
    fn mount(array: &mut Array, is_clean: bool) -> Self {
        let (layout, first) = (array.layout, array.layout.mapped_pages());
        let translation_pages = layout.logical_pages() - first;
        // FAST has 4 bytes for each data block, and for each page of its log blocks.
        let fast_entries =
            first / layout.geometry.pages + (f64::from(first) * array.tuning.log_share) as u32;
        let usual_bytes = 4 * u64::from(fast_entries.saturating_sub(translation_pages));
        let capacity = (array.tuning.map_cache_bytes.unwrap_or(usual_bytes) / 8).max(2) as usize;

        let mut directory = Map::new(translation_pages);
        for (place, page) in array.valid_pages().filter(|&(_, page)| page >= first) {
            directory.insert(page - first, place);
        }
        let mut dftl = Self {
            cache: Cache {
                probation: LinkedHashMap::new(),
                protected: LinkedHashMap::new(),
                capacity,
            },
            directory,
            dirty: BTreeMap::new(),
            overdue: BTreeSet::new(),
            frontiers: Frontiers::new(array),
            page_entries: layout.page_entries(),
            first,
        };
        if !is_clean {
            dftl.recover(array);
        }
        dftl
    }

    fn locate(&mut self, array: &mut Array, page: Lpn) -> Option<Ppn> {
        self.load(array, page);
        self.cached(page)
    }

    fn write(&mut self, array: &mut Array, page: Lpn, data: Data) {
        self.load(array, page);
        let block = self.frontiers.next_block(array, Stream::Host);
        self.follow_moves();
        let place = array.write(block, page, self.cached(page), data);
        self.set(page, Some(place));
        self.write_back(array);
    }

    fn trim(&mut self, array: &mut Array, page: Lpn) {
        if let Some(old) = self.locate(array, page) {
            array.invalidate(old);
            self.set(page, None);
        }
    }

    fn clean_ahead(&mut self, array: &mut Array) -> bool {
        let has_cleaned = self.frontiers.clean_ahead(array);
        self.follow_moves();
        self.write_back(array);
        has_cleaned
    }

    fn sync(&mut self, array: &mut Array) {
        while !self.dirty.is_empty() {
            self.overdue.extend(self.dirty.keys().map(|page| page / self.page_entries));
            self.write_back(array);
        }
    }
}
