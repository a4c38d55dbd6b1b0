//! What the text and the meta commands share. Each operation changes nothing until it has all that it needs, so one
//! that must wait for the flash is simply run again.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::task::Poll;
use std::time::Instant;

use super::parse::number;
use super::request::{Delta, Exptime, Mode, Store};
use crate::cache::Cache;
use crate::item::{Attributes, Item, MAX_VALUE_BYTES};
use crate::turnstile::Client;

pub const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

/// What an item counts as, in the queue of writers, before it has been read.
const USUAL_ITEM_BYTES: usize = 16 << 10;

/// Why an operation has not been done.
pub enum Halt {
    Pending,
    Failed(crate::Error),
}

impl From<crate::Error> for Halt {
    fn from(error: crate::Error) -> Self {
        Self::Failed(error)
    }
}

pub type Step<T> = Result<T, Halt>;

pub enum Verdict {
    Stored { cas: u64, bytes: usize },
    NotStored,
    Exists,
    NotFound,
}

/// Hits and misses.
#[derive(Clone, Copy, Default)]
pub struct Tally(pub [u64; 2]);

impl Tally {
    pub fn note(&mut self, is_hit: bool) {
        self.0[usize::from(!is_hit)] += 1;
    }
}

/// What `stats reset` clears.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub gets: Tally,
    pub touches: Tally,
    pub deletes: Tally,
    pub increments: Tally,
    pub decrements: Tally,
    pub swaps: Tally,
    pub swaps_refused: u64,
    pub sets: u64,
    pub stored: u64,
    pub too_large: u64,
    pub flushes: u64,
    pub meta: u64,
}

/// What is counted without the service's lock. `stats reset` clears all but `open`.
#[derive(Default)]
pub struct Sockets {
    pub open: AtomicU64,
    pub accepted: AtomicU64,
    pub refused: AtomicU64,
    pub evicted: AtomicU64,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
}

/// A cache, with what all its connections share.
pub struct Service {
    pub cache: Cache,
    pub(super) counters: Counters,
    /// The cache's own counts when they were last reset.
    pub(super) reset_at: crate::cache::Stats,
    pub(super) sockets: Arc<Sockets>,
    pub(super) threads: usize,
    pub(super) started: Instant,
}

impl From<Cache> for Service {
    fn from(cache: Cache) -> Self {
        Self {
            cache,
            counters: Counters::default(),
            reset_at: Default::default(),
            sockets: Arc::default(),
            threads: 1,
            started: Instant::now(),
        }
    }
}

/// One client's view of the service, and where its replies go.
pub struct Turn<'a> {
    pub service: &'a mut Service,
    pub client: Client,
    pub output: &'a mut Vec<u8>,
}

impl Turn<'_> {
    pub fn line(&mut self, text: impl AsRef<[u8]>) {
        self.output.extend(text.as_ref());
        self.output.extend(b"\r\n");
    }

    pub fn write(&mut self, text: std::fmt::Arguments) {
        std::io::Write::write_fmt(self.output, text).expect("a vector takes anything");
    }

    pub fn cache(&mut self) -> &mut Cache {
        &mut self.service.cache
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.service.counters
    }

    pub fn time(&self, exptime: Exptime) -> u32 {
        exptime.from(self.service.cache.now())
    }

    /// An operation that may write an item again calls this before it looks anything up.
    pub fn reserve(&mut self) -> Step<()> {
        self.reserve_bytes(USUAL_ITEM_BYTES)
    }

    fn reserve_bytes(&mut self, bytes: usize) -> Step<()> {
        if self.service.cache.reserve(self.client, bytes).is_ready() {
            Ok(())
        } else {
            Err(Halt::Pending)
        }
    }

    pub fn get(&mut self, key: &[u8], is_use: bool) -> Step<Option<Item>> {
        match self.service.cache.get(self.client, key, is_use)? {
            Poll::Ready(item) => Ok(item),
            Poll::Pending => Err(Halt::Pending),
        }
    }

    /// Returns the CAS number.
    pub fn set(
        &mut self,
        key: &[u8],
        value: &[u8],
        attributes: Attributes,
        cas: Option<u64>,
    ) -> Step<u64> {
        let cas = cas.unwrap_or_else(|| self.cache().new_cas());
        self.cache().set(key, value, Attributes { cas, ..attributes })?;
        self.counters().stored += 1;
        Ok(cas)
    }

    pub fn touch(&mut self, key: &[u8], exptime: Exptime) -> Step<Option<Item>> {
        self.reserve()?;
        let (mut found, expires) = (self.get(key, true)?, self.time(exptime));
        self.counters().touches.note(found.is_some());
        if let Some(item) = found.as_mut().filter(|item| item.attributes.expires != expires) {
            item.attributes.expires = expires;
            self.cache().update(key, item)?;
        }
        Ok(found)
    }

    pub fn store(&mut self, key: &[u8], store: Store, value: &[u8]) -> Step<Verdict> {
        let is_plain = store.mode == Mode::Set && store.compare.is_none();
        self.reserve_bytes(key.len() + value.len() + if is_plain { 0 } else { USUAL_ITEM_BYTES })?;
        let old = if is_plain { None } else { self.get(key, false)? };
        self.counters().sets += 1;
        let fresh = Attributes {
            flags: store.flags,
            expires: self.time(store.exptime),
            ..Attributes::default()
        };
        let joined;
        let (value, attributes) = match (store.mode, &old, store.compare) {
            (Mode::Set | Mode::Replace, _, Some(cas)) => {
                return match self.compare(old, cas, store.accepts_older, fresh) {
                    Ok(attributes) => self.finish_store(key, value, attributes, store),
                    Err(refusal) => Ok(refusal),
                };
            }
            (Mode::Set, ..) | (Mode::Add, None, _) | (Mode::Replace, Some(_), _) => (value, fresh),
            (Mode::Add | Mode::Replace, ..) => return Ok(Verdict::NotStored),
            (_, None, _) => match store.vivify {
                Some(exptime) => (value, Attributes { expires: self.time(exptime), ..fresh }),
                None => return Ok(Verdict::NotStored),
            },
            (_, Some(old), Some(cas)) if cas != old.attributes.cas => return Ok(Verdict::Exists),
            (_, Some(old), _) if old.value.len() + value.len() > MAX_VALUE_BYTES => {
                return Ok(Verdict::NotStored);
            }
            (mode, Some(old), _) => {
                joined = if mode == Mode::Append {
                    [&old.value, value].concat()
                } else {
                    [value, &old.value].concat()
                };
                (&joined[..], Attributes { is_stale: false, is_claimed: false, ..old.attributes })
            }
        };
        self.finish_store(key, value, attributes, store)
    }

    /// The attributes to store, if the CAS number allows that.
    fn compare(
        &mut self,
        old: Option<Item>,
        cas: u64,
        accepts_older: bool,
        fresh: Attributes,
    ) -> Result<Attributes, Verdict> {
        let attributes = match old.map(|item| item.attributes) {
            None => Err(Verdict::NotFound),
            Some(old) if cas == old.cas => Ok(fresh),
            Some(old) if cas < old.cas && accepts_older => {
                Ok(Attributes { flags: fresh.flags, is_stale: true, ..old })
            }
            Some(_) => Err(Verdict::Exists),
        };
        match attributes {
            Err(Verdict::Exists) => self.counters().swaps_refused += 1,
            _ => self.counters().swaps.note(attributes.is_ok()),
        }
        attributes
    }

    fn finish_store(
        &mut self,
        key: &[u8],
        value: &[u8],
        attributes: Attributes,
        store: Store,
    ) -> Step<Verdict> {
        Ok(Verdict::Stored {
            cas: self.set(key, value, attributes, store.new_cas)?,
            bytes: value.len(),
        })
    }

    /// Counts the attempt. `None` if there is no item, or its value is not a number.
    pub fn apply(&mut self, item: Option<&Item>, delta: Delta) -> Option<u64> {
        let old = item.map(|item| number::<u64>(item.value.trim_ascii()));
        let (tally, new) = match delta {
            Delta::Up(by) => {
                (&mut self.counters().increments, old.flatten().map(|it| it.wrapping_add(by)))
            }
            Delta::Down(by) => {
                (&mut self.counters().decrements, old.flatten().map(|it| it.saturating_sub(by)))
            }
        };
        if old != Some(None) {
            tally.note(new.is_some());
        }
        new
    }
}
