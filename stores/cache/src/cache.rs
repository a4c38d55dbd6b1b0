//! Getting and setting items, and starting and stopping.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::task::Poll;
use std::time::SystemTime;

use foldhash::HashMap;
use moneta_flash::library::{Policies, Raw};
use serde::Serialize;

use crate::checkpoint::{self, Promises};
use crate::cleaner::Cleaner;
use crate::contents::Contents;
use crate::index::Entry;
use crate::item::{self, Attributes, Item, Stored};
use crate::label::{self, Label};
use crate::levels;
use crate::log::{Event, Log, ReadId, Reading, Stream};
use crate::options::Options;
use crate::recent::{Place, Recent};
use crate::slabs::Slabs;
use crate::turnstile::{Client, Turnstile};
use crate::{Error, Result};

/// Reads of large items wait while this much is being read.
const MAX_READING_BYTES: u64 = 32 << 20;
const SMALL_ITEM_BYTES: u32 = 16 << 10;
/// Beyond a slab for each die, this much may wait in RAM to be written.
const MAX_QUEUED_BYTES: u32 = 32 << 20;

/// What a cache found when it opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    New,
    Warm,
    /// It is empty, since it cannot know which of its items were replaced.
    AfterCrash,
    /// It is empty too.
    AtAnotherLevel,
}

/// What the cache holds, and what it has done since it opened.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    pub items: u64,
    /// Of those items, with their keys and headers.
    pub item_bytes: u64,
    pub index_bytes: u64,
    /// Of the copies in RAM.
    pub memory_bytes: u64,
    pub slab_bytes: u32,
    pub slabs: u32,
    pub free_slabs: u32,
    pub low_watermark: u32,
    pub high_watermark: u32,
    pub evictions: u64,
    pub expired_reads: u64,
    /// Misses that read the flash: for an item that had expired, was lost, or had another key.
    pub wasted_reads: u64,
    pub slabs_copied: u64,
    pub slabs_dropped: u64,
    pub slabs_levelled: u64,
    pub bytes_copied: u64,
    pub pages_read: u64,
    pub pages_programmed: u64,
    /// Below the cache, by an FTL or the library.
    pub pages_copied: u64,
    pub erases: u64,
}

/// A client's read of an item.
struct Fetch {
    place: Place,
    read: ReadId,
    /// Once the read has ended. It is empty if the flash had lost the item.
    data: Option<Vec<u8>>,
}

/// It has no thread, and no call waits for the flash unless it says so. One that would gives `Pending`. The caller then
/// polls until [`take_woken`](Self::take_woken) names the client, and makes the call again.
pub struct Cache {
    log: Log,
    cleaner: Cleaner,
    options: Options,
    start: Start,
    promises: Promises,
    max_buffered: u32,
    recent: Recent,
    fetches: HashMap<Client, Fetch>,
    readers: HashMap<ReadId, Client>,
    writers: Turnstile,
    large_readers: Turnstile,
    woken: Vec<Client>,
    expired_reads: u64,
    wasted_reads: u64,
}

impl Cache {
    /// Opens the cache that a tenant holds, or makes one in a new tenant.
    pub fn open(mut flash: Raw, options: Options) -> Result<Self> {
        let (geometry, level) = (flash.geometry(), options.level);
        let (mut start, place) = match label::read(&mut flash)? {
            None => (Start::New, None),
            Some(label) if label.level != level => (Start::AtAnotherLevel, None),
            Some(label) => (Start::AfterCrash, label.checkpoint),
        };
        let (slabs, slab_bytes) =
            (levels::capacity(geometry, level), geometry.block_bytes() as u32);
        if slabs < min_slabs(slab_bytes) {
            return Err(Error::TooSmall { slabs, needed: min_slabs(slab_bytes) });
        }
        // From here on a crash must not find the checkpoint.
        label::write(&mut flash, &Label { level, checkpoint: None })?;
        if place.is_none() && start != Start::New {
            Policies::forget_ranges(&mut flash)?;
        }
        let mut store = levels::open(flash, &options)?;
        let empty = || Slabs::new(slabs, slab_bytes);
        let mut found =
            place.map_or(Ok(None), |place| checkpoint::read(&mut *store, &place, empty()))?;
        let slots = found
            .iter()
            .flat_map(|(contents, _)| contents.slabs.all().filter_map(|(_, it)| it.slot));
        if !store.keep_only(&slots.collect::<BTreeSet<_>>())? {
            found = None;
        }
        start = if found.is_some() { Start::Warm } else { start };
        let (contents, promises) = found.unwrap_or_else(|| {
            // A client may still hold a CAS number from before a crash.
            let next_cas = if start == Start::New { 1 } else { since_1970().as_micros() as u64 };
            (
                Contents::new(empty(), hash_key(options.seed), 0),
                Promises { next_cas, clear_at: None },
            )
        });
        let mut log = Log::new(store, contents);
        let dies = geometry.all_dies();
        Ok(Self {
            cleaner: Cleaner::new(&mut log, &options),
            log,
            options,
            start,
            promises,
            max_buffered: (dies + dies.min(MAX_QUEUED_BYTES / slab_bytes) + 2)
                .min(slabs / 4)
                .max(3),
            recent: Recent::new(options.memory_bytes),
            fetches: HashMap::default(),
            readers: HashMap::default(),
            writers: Turnstile::default(),
            large_readers: Turnstile::default(),
            woken: Vec::new(),
            expired_reads: 0,
            wasted_reads: 0,
        })
    }

    /// Waits for the flash, and saves the index, so that the next start is warm. A full cache first drops slabs to make
    /// room for that. Without this call, the next start is empty.
    pub fn close(mut self) -> Result<Stats> {
        self.cleaner.stop_copying();
        self.drain()?;
        self.log.seal(Stream::Cleaner)?;
        self.log.seal(Stream::Clients)?;
        self.drain()?;
        let has_room =
            self.cleaner.make_room(&mut self.log, |log| checkpoint::slabs_for(&log.contents))?;
        let (store, contents) = (&mut *self.log.store, &self.log.contents);
        let checkpoint =
            if has_room { checkpoint::write(store, contents, self.promises)? } else { None };
        store.close()?;
        store.raw(|flash| label::write(flash, &Label { level: self.options.level, checkpoint }))?;
        Ok(self.stats())
    }

    pub fn start(&self) -> Start {
        self.start
    }

    pub fn options(&self) -> Options {
        self.options
    }

    /// The time by which items expire, in seconds since 1970.
    pub fn now(&self) -> u32 {
        self.log.now
    }

    pub fn set_now(&mut self, now: u32) {
        self.log.now = now;
        if self.promises.clear_at.take_if(|at| *at <= now).is_some() {
            self.log.contents.clear();
        }
    }

    /// As [`Raw::now_ns`].
    pub fn device_ns(&mut self) -> u64 {
        self.log.store.raw(|flash| flash.now_ns())
    }

    /// A number that no item has been given by this call before.
    pub fn new_cas(&mut self) -> u64 {
        self.promises.next_cas += 1;
        self.promises.next_cas - 1
    }

    /// An item, unless it is missing or has expired. With `is_use`, it then counts as recently read.
    pub fn get(&mut self, client: Client, key: &[u8], is_use: bool) -> Result<Poll<Option<Item>>> {
        let found = self.look_up(client, key, is_use)?;
        if found.is_ready() {
            self.forget(client);
        }
        Ok(found)
    }

    fn look_up(&mut self, client: Client, key: &[u8], is_use: bool) -> Result<Poll<Option<Item>>> {
        let hash = self.log.contents.hash(key);
        let Some(entry) = self.log.contents.get(hash) else {
            return Ok(Poll::Ready(None));
        };
        let slabs = &self.log.contents.slabs;
        let slab = slabs.get(slabs.id_at(entry.extent.address)).expect("its entry is live");
        let (serial, used_at) = (
            slab.serial,
            if entry.was_read { slab.read_at.max(slab.opened_at) } else { slab.opened_at },
        );
        let Poll::Ready((mut data, is_from_flash)) = self.fetch(client, entry, serial)? else {
            return Ok(Poll::Pending);
        };
        match Stored::decode(&data) {
            Some(item) if item.key != key => {}
            Some(item @ Stored { attributes, .. }) if !attributes.has_expired(self.log.now) => {
                let range = item.value_range();
                data.truncate(range.end);
                data.drain(..range.start);
                if is_use {
                    self.log.contents.note_read(entry, self.log.now);
                }
                return Ok(Poll::Ready(Some(Item {
                    attributes,
                    value: data,
                    was_read: entry.was_read,
                    used_at,
                })));
            }
            expired => {
                self.expired_reads += u64::from(expired.is_some());
                self.log.contents.remove(hash);
            }
        }
        self.wasted_reads += u64::from(is_from_flash);
        Ok(Poll::Ready(None))
    }

    /// An item's bytes, and whether they came from the flash. If it has moved while they did, this starts again.
    fn fetch(
        &mut self,
        client: Client,
        entry: Entry,
        serial: u64,
    ) -> Result<Poll<(Vec<u8>, bool)>> {
        let place = (entry.extent.address, serial);
        if let Some(fetch) = self.fetches.get_mut(&client).filter(|fetch| fetch.place == place) {
            let data = fetch.data.take();
            if let Some(data) = &data {
                self.recent
                    .insert(place, data.len())
                    .into_iter()
                    .for_each(|copy| copy.copy_from_slice(data));
            }
            return Ok(data.map_or(Poll::Pending, |data| Poll::Ready((data, true))));
        }
        self.cancel_fetch(client);
        let (bytes, has_room) = (entry.extent.bytes, self.log.reading_bytes < MAX_READING_BYTES);
        if let Some(data) = self.recent.get(place) {
            return Ok(Poll::Ready((data.into(), false)));
        } else if bytes > SMALL_ITEM_BYTES
            && !self.large_readers.pass(client, bytes as usize, has_room)
        {
            return Ok(Poll::Pending);
        }
        self.large_readers.forget(client);
        Ok(match self.log.read(entry.extent)? {
            Reading::FromRam(data) => Poll::Ready((data, false)),
            Reading::Started(read) => {
                self.fetches.insert(client, Fetch { place, read, data: None });
                self.readers.insert(read, client);
                Poll::Pending
            }
        })
    }

    fn cancel_fetch(&mut self, client: Client) {
        self.fetches.remove(&client).map(|fetch| self.readers.remove(&fetch.read));
    }

    /// Drops what a client was waiting for. Others may be waiting behind it.
    pub fn forget(&mut self, client: Client) {
        self.cancel_fetch(client);
        self.writers.forget(client);
        self.large_readers.forget(client);
    }

    fn has_room(&self) -> bool {
        self.log.buffered_slabs() < self.max_buffered && !self.cleaner.is_behind(&self.log)
    }

    /// Whether it is a client's turn to `set` about this many bytes. That is what keeps writers to the flash's pace.
    pub fn reserve(&mut self, client: Client, bytes: usize) -> Poll<()> {
        if self.writers.pass(client, bytes, self.has_room()) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// Stores an item, in place of any with its key. It waits for the flash only if no slab can be freed.
    pub fn set(&mut self, key: &[u8], value: &[u8], attributes: Attributes) -> Result<()> {
        self.put(Stored { key, value, attributes }, false)
    }

    /// Stores an item again, after a change to its attributes. It remembers whether the item was read.
    pub fn update(&mut self, key: &[u8], item: &Item) -> Result<()> {
        let was_read =
            self.log.contents.get(self.log.contents.hash(key)).is_some_and(|it| it.was_read);
        self.put(Stored { key, value: &item.value, attributes: item.attributes }, was_read)
    }

    fn put(&mut self, item: Stored, was_read: bool) -> Result<()> {
        if !item.is_possible() {
            return Err(Error::TooLarge);
        } else if item.attributes.has_expired(self.log.now) {
            self.remove(item.key);
            return Ok(());
        }
        while !self
            .cleaner
            .make_room(&mut self.log, |log| log.slabs_for(Stream::Clients, item.bytes()))?
        {
            if !self.handle_next(true)? {
                let needed = min_slabs(self.log.contents.slabs.slab_bytes);
                return Err(Error::TooSmall { slabs: self.log.store.capacity(), needed });
            }
        }
        let place =
            self.log.append(Stream::Clients, self.log.contents.hash(item.key), item, was_read)?;
        if let Some(mut copy) = self.recent.insert(place, item.bytes()) {
            item.encode(|part| {
                copy.split_off_mut(..part.len()).unwrap_or_default().copy_from_slice(part)
            });
        }
        self.cleaner.tend(&mut self.log)
    }

    /// It reads no flash.
    pub fn remove(&mut self, key: &[u8]) {
        self.log.contents.remove(self.log.contents.hash(key));
    }

    /// Removes all items at a time, which may have passed. It takes the place of an earlier such call.
    pub fn clear_at(&mut self, time: u32) {
        self.promises.clear_at = Some(time);
        self.set_now(self.log.now);
    }

    /// Whether the flash has work, which moves on only in `poll` and `wait`.
    pub fn is_busy(&self) -> bool {
        self.log.store.is_busy()
    }

    /// Handles all that the flash has finished. Returns whether there was any.
    pub fn poll(&mut self) -> Result<bool> {
        let has_news = self.handle_next(false)?;
        while has_news && self.handle_next(false)? {}
        self.cleaner.tend(&mut self.log).map(|()| has_news)
    }

    /// Waits until the flash has finished something. Returns false if it had no work.
    pub fn wait(&mut self) -> Result<bool> {
        self.handle_next(true)
    }

    /// Waits until the flash has no work.
    pub fn drain(&mut self) -> Result<()> {
        while self.wait()? {}
        Ok(())
    }

    fn handle_next(&mut self, waits: bool) -> Result<bool> {
        let Some(event) = self.log.next_event(waits)? else { return Ok(false) };
        if let Event::Read(read, data) = event {
            let data = data.unwrap_or_default();
            match self.readers.remove(&read).and_then(|it| Some((it, self.fetches.get_mut(&it)?))) {
                Some((client, fetch)) => {
                    fetch.data = Some(data);
                    self.woken.push(client);
                }
                None => self.cleaner.take(read, data),
            }
        }
        self.cleaner.tend(&mut self.log).map(|()| true)
    }

    /// The clients that must make their calls again. Ask again once they have, and before waiting for the flash.
    pub fn take_woken(&mut self) -> Vec<Client> {
        if self.has_room() {
            self.writers.admit(&mut self.woken);
        }
        if self.log.reading_bytes < MAX_READING_BYTES {
            self.large_readers.admit(&mut self.woken);
        }
        std::mem::take(&mut self.woken)
    }

    pub fn stats(&mut self) -> Stats {
        let traffic = self.log.store.raw(|flash| flash.traffic());
        let (log, cleaner) = (&self.log, &self.cleaner);
        Stats {
            items: log.contents.items,
            item_bytes: log.contents.bytes,
            index_bytes: log.contents.index.bytes(),
            memory_bytes: self.recent.bytes(),
            slab_bytes: log.contents.slabs.slab_bytes,
            slabs: log.store.capacity(),
            free_slabs: log.free_slabs(),
            low_watermark: cleaner.watermarks.low(),
            high_watermark: cleaner.watermarks.high(),
            evictions: log.evictions,
            expired_reads: self.expired_reads,
            wasted_reads: self.wasted_reads,
            slabs_copied: cleaner.counts.slabs_copied,
            slabs_dropped: cleaner.counts.slabs_dropped,
            slabs_levelled: cleaner.counts.slabs_levelled,
            bytes_copied: cleaner.counts.bytes_copied,
            pages_read: traffic.pages_read,
            pages_programmed: traffic.pages_programmed,
            pages_copied: log.store.pages_copied(),
            erases: traffic.erases,
        }
    }
}

/// Room for the largest item twice, beside some slabs that are being written or cleaned.
fn min_slabs(slab_bytes: u32) -> u32 {
    2 * (item::MAX_BYTES as u32).div_ceil(slab_bytes) + 6
}

pub fn since_1970() -> std::time::Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn hash_key(seed: Option<u64>) -> [u8; 16] {
    let halves = [0, 1].map(|half: u64| seed.unwrap_or_else(|| RandomState::new().hash_one(half)));
    (u128::from(halves[0]) << 64 | u128::from(halves[1])).to_le_bytes()
}
