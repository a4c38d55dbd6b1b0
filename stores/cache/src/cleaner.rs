//! Frees slabs, by copying their live items or by dropping them.

use std::collections::{HashMap, VecDeque};

use crate::Result;
use crate::index::{BYTES_PER_ITEM, Extent};
use crate::item::Stored;
use crate::levels::Levelling;
use crate::log::{Log, ReadId, Reading, Stream};
use crate::options::{Cleaning, Options};
use crate::slabs::SlabId;
use crate::watermarks::Watermarks;

/// A slab with more live bytes than this share is not worth copying: it would cost more writes than it frees.
const MAX_LIVE: f64 = 0.5;
/// The same where copying is all that is wanted.
const MAX_LIVE_TO_KEEP: f64 = 0.75;
/// When there is no time to copy, a slab this empty is dropped before the least recently used, which may be full.
const MAX_LIVE_TO_DROP: f64 = 0.25;
/// For each slab that is opened. A watermark that has risen is so reached slowly, and may fall again first.
const DROPS_PER_SLAB: u64 = 2;

/// Reads of whole items, whose live ones are then copied.
struct Copy {
    victim: SlabId,
    address: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub slabs_copied: u64,
    pub slabs_dropped: u64,
    pub slabs_levelled: u64,
    pub bytes_copied: u64,
}

pub struct Cleaner {
    policy: Cleaning,
    pub watermarks: Watermarks,
    max_items: u64,
    max_victims: usize,
    copies: HashMap<ReadId, Copy>,
    /// Copies whose data has come, and which wait for their turn.
    arrived: VecDeque<(Copy, Vec<u8>)>,
    /// The slabs that are being copied, each with its copies that are not done.
    victims: HashMap<SlabId, usize>,
    /// Slabs that wear levelling wants freed, each with its serial number.
    under_worn: Vec<(SlabId, u64)>,
    slabs_seen: u64,
    pub counts: Counts,
}

impl Cleaner {
    pub fn new(log: &mut Log, options: &Options) -> Self {
        let (erase_ns, channels) = log.store.raw(|raw| (raw.erase_ns(), raw.geometry().channels));
        let slabs = log.store.capacity();
        Self {
            policy: options.cleaning,
            watermarks: Watermarks::new(options.spare, slabs, log.store.reserve(), erase_ns),
            max_items: options.index_bytes / BYTES_PER_ITEM,
            max_victims: channels.min(slabs / 8).max(1) as usize,
            copies: HashMap::new(),
            arrived: VecDeque::new(),
            victims: HashMap::new(),
            under_worn: Vec::new(),
            slabs_seen: 0,
            counts: Counts::default(),
        }
    }

    /// Whether writers must wait for it.
    pub fn is_behind(&self, log: &Log) -> bool {
        self.policy == Cleaning::Copy
            && !self.victims.is_empty()
            && log.free_slabs() < self.watermarks.low()
    }

    /// Takes a read that has ended, if it is one of its own. `data` is empty if the flash had lost it.
    pub fn take(&mut self, id: ReadId, data: Vec<u8>) {
        self.arrived.extend(self.copies.remove(&id).map(|copy| (copy, data)));
    }

    /// It starts no more copies.
    pub fn stop_copying(&mut self) {
        self.max_victims = 0;
    }

    /// Does what the state of the slabs calls for. It is cheap when that is nothing.
    pub fn tend(&mut self, log: &mut Log) -> Result<()> {
        while let Some((copy, data)) = self.arrived.pop_front() {
            self.finish(log, copy, &data)?;
        }
        let opened = log.slabs_opened - std::mem::replace(&mut self.slabs_seen, log.slabs_opened);
        for _ in 0..opened {
            let now_ns = log.store.raw(|raw| raw.now_ns());
            self.watermarks.note_slab(now_ns, log.free_slabs(), !self.victims.is_empty());
            self.level_wear(log)?;
        }
        while let Some((id, live)) = log.contents.slabs.emptiest() {
            let max_live = match self.policy {
                _ if log.free_slabs() >= self.watermarks.high()
                    || self.victims.len() >= self.max_victims =>
                {
                    0.0
                }
                Cleaning::Adaptive if log.free_slabs() >= self.watermarks.low() => MAX_LIVE,
                Cleaning::Copy => MAX_LIVE_TO_KEEP,
                _ => 0.0,
            };
            if live > max_live {
                break;
            }
            self.copy(log, id)?;
        }
        for _ in 0..DROPS_PER_SLAB * opened {
            let is_short = log.free_slabs() < self.watermarks.low() && !self.is_behind(log);
            if is_short {
                self.drop_one(log)?;
            }
        }
        while log.contents.items > self.max_items && self.drop_one(log)? {}
        Ok(())
    }

    /// Returns whether any slab can be dropped.
    fn drop_one(&mut self, log: &mut Log) -> Result<bool> {
        let slabs = &log.contents.slabs;
        let is_cheap =
            |&(_, live): &(SlabId, f64)| self.policy != Cleaning::Drop && live <= MAX_LIVE_TO_DROP;
        let cheap = slabs.emptiest().filter(is_cheap).map(|(id, _)| id);
        let Some(id) = cheap.or_else(|| slabs.by_use().next()) else { return Ok(false) };
        self.counts.slabs_dropped += 1;
        log.free(id).map(|()| true)
    }

    /// Drops slabs until this many are free. Returns whether that was possible.
    pub fn make_room(&mut self, log: &mut Log, slabs: impl Fn(&Log) -> u32) -> Result<bool> {
        while log.free_slabs() < slabs(log) {
            if !self.drop_one(log)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Starts to copy a slab's live items, after which it is freed.
    fn copy(&mut self, log: &mut Log, id: SlabId) -> Result<()> {
        let slabs = &mut log.contents.slabs;
        let (interior, live_bytes) =
            (slabs.get_mut(id).interior.clone(), slabs.get_mut(id).live_bytes);
        if live_bytes == 0 {
            return log.free(id);
        }
        slabs.withdraw(id);
        let mut extents: Vec<_> =
            log.contents.spills(id).iter().map(|entry| entry.extent).collect();
        let slabs = &log.contents.slabs;
        let spilled =
            extents.iter().flat_map(|&it| slabs.pieces(it)).filter(|(slab, _)| *slab == id);
        if live_bytes as usize > spilled.map(|(_, piece)| piece.len()).sum() {
            extents.push(Extent {
                address: slabs.address(id, interior.start),
                bytes: interior.len() as u32,
            });
        }
        self.counts.slabs_copied += 1;
        self.victims.insert(id, extents.len());
        for extent in extents {
            let copy = Copy { victim: id, address: extent.address };
            let Reading::Started(read) = log.read(extent)? else {
                unreachable!("a victim is on the flash")
            };
            self.copies.insert(read, copy);
        }
        Ok(())
    }

    fn finish(&mut self, log: &mut Log, Copy { victim, address }: Copy, data: &[u8]) -> Result<()> {
        let mut at = 0;
        while let Some(item) = Stored::decode(&data[at..]) {
            let hash = log.contents.hash(item.key);
            // The victim cannot be freed yet, so an entry that still reaches it is of this very item.
            let entry = log.contents.at(hash, address + at as u64);
            let entry =
                entry.filter(|it| log.contents.slabs.pieces(it.extent).any(|(id, _)| id == victim));
            at += item.bytes();
            let Some(entry) = entry else { continue };
            if item.attributes.has_expired(log.now) {
                log.contents.remove(hash);
            } else if self.make_room(log, |log| log.slabs_for(Stream::Cleaner, item.bytes()))? {
                log.append(Stream::Cleaner, hash, item, entry.was_read)?;
                self.counts.bytes_copied += item.bytes() as u64;
            }
        }
        let left = self.victims.get_mut(&victim).expect("a victim outlasts its copies");
        *left -= 1;
        if *left == 0 {
            self.victims.remove(&victim);
            log.free(victim)?;
        }
        Ok(())
    }

    fn level_wear(&mut self, log: &mut Log) -> Result<()> {
        match log.store.level_wear()? {
            Some(Levelling::Free(slots)) => {
                let is_wanted =
                    |slot: Option<u32>| slot.is_some_and(|it| slots.binary_search(&it).is_ok());
                let wanted = log.contents.slabs.all().filter(|(_, slab)| is_wanted(slab.slot));
                self.under_worn = wanted.map(|(id, slab)| (id, slab.serial)).collect();
            }
            Some(Levelling::Moved { from, to }) => {
                let moved = log.contents.slabs.all().find(|(_, slab)| slab.slot == Some(from));
                let id = moved.map(|(id, _)| id).expect("each allocated block has a slab");
                log.contents.slabs.get_mut(id).slot = Some(to);
                log.store.free(from)?;
                self.counts.slabs_levelled += 1;
            }
            None => {}
        }
        // Copying may take all the other places for victims all the time, so this has one more.
        let next = (self.max_victims > 0 && self.victims.len() <= self.max_victims)
            .then(|| self.under_worn.pop())
            .flatten();
        let Some((id, serial)) = next else { return Ok(()) };
        let slab = log.contents.slabs.get(id).filter(|slab| slab.serial == serial);
        let Some(was_read) = slab.map(|slab| slab.read_at != 0) else { return Ok(()) };
        if !log.contents.slabs.withdraw(id) {
            return Ok(());
        }
        self.counts.slabs_levelled += 1;
        let has_room = log.free_slabs() > self.watermarks.low();
        if was_read || has_room || self.policy == Cleaning::Copy {
            self.copy(log, id)
        } else {
            log.free(id)
        }
    }
}
