//! A slot is a block's worth of one range's addresses. The range's FTL does the rest.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use moneta_block::Operation;
use moneta_flash::library::{Policies, Policy, Raw};
use moneta_flash::{Error, Result};

use super::interface::{Done, Levelling, SlabStore};

/// No read or write has this token.
const TRIM: u64 = u64::MAX - 1;

/// An FTL records trims with a program that waits for all earlier ones, so freed slots are trimmed this many at a time.
const TRIM_BATCH: u32 = 32;

pub struct OnRange {
    flash: Policies,
    slab_bytes: u64,
    slots: u32,
    /// A block-mapped FTL would have to merge a slot that is written without a trim.
    must_trim: bool,
    /// The free slots.
    trimmed: VecDeque<u32>,
    untrimmed: Vec<u32>,
}

impl OnRange {
    pub fn new(flash: Raw, policy: Policy, must_trim: bool) -> Result<Self> {
        let (slab_bytes, mut flash) = (flash.geometry().block_bytes(), Policies::new(flash)?);
        let defined = flash.ranges().next().map(|(range, _)| range.end);
        let bytes = defined.unwrap_or_else(|| flash.room(policy));
        flash.define(0..bytes, policy)?;
        Ok(Self {
            flash,
            slab_bytes,
            slots: (bytes / slab_bytes) as u32,
            must_trim,
            trimmed: VecDeque::new(),
            untrimmed: Vec::new(),
        })
    }

    fn trim_all(&mut self) -> Result<()> {
        for slot in std::mem::take(&mut self.untrimmed) {
            self.trimmed.push_back(slot);
            self.submit(Operation::Discard, slot, 0..self.slab_bytes, &[], TRIM)?;
        }
        Ok(())
    }

    fn submit(
        &mut self,
        operation: Operation,
        slot: u32,
        bytes: Range<u64>,
        data: &[u8],
        token: u64,
    ) -> Result<()> {
        let start = u64::from(slot) * self.slab_bytes;
        self.flash.submit(operation, start + bytes.start..start + bytes.end, data, token)
    }
}

impl SlabStore for OnRange {
    fn capacity(&self) -> u32 {
        self.slots
    }

    fn reserve(&self) -> u32 {
        if self.must_trim { TRIM_BATCH } else { 1 }
    }

    fn keep_only(&mut self, slots: &BTreeSet<u32>) -> Result<bool> {
        let has_all = slots.iter().all(|&slot| slot < self.slots);
        (0..self.slots)
            .filter(|it| !has_all || !slots.contains(it))
            .try_for_each(|slot| self.free(slot))?;
        Ok(has_all)
    }

    fn write(&mut self, mut data: Vec<u8>, token: u64) -> Result<u32> {
        if self.must_trim && self.trimmed.is_empty() {
            self.trim_all()?;
        }
        let untrimmed = if self.must_trim { None } else { self.untrimmed.pop() };
        let slot = untrimmed.or_else(|| self.trimmed.pop_front()).ok_or(Error::NoFreeBlock)?;
        data.resize(
            data.len().next_multiple_of(self.flash.raw().geometry().page_bytes as usize),
            0,
        );
        self.submit(Operation::Write, slot, 0..data.len() as u64, &data, token).map(|()| slot)
    }

    fn read(&mut self, slot: u32, bytes: Range<u32>, token: u64) -> Result<()> {
        self.submit(Operation::Read, slot, bytes.start.into()..bytes.end.into(), &[], token)
    }

    fn free(&mut self, slot: u32) -> Result<()> {
        self.untrimmed.push(slot);
        if self.untrimmed.len() as u32 >= TRIM_BATCH { self.trim_all() } else { Ok(()) }
    }

    fn next(&mut self, waits: bool) -> Result<Option<Done>> {
        while let Some(done) = if waits { self.flash.wait()? } else { self.flash.poll()? } {
            match done.result {
                Err(error @ moneta_block::Error::WornOut) => return Err(error.into()),
                _ if done.token == TRIM => {}
                result => return Ok(Some(Done { token: done.token, data: result.ok() })),
            }
        }
        Ok(None)
    }

    fn is_busy(&self) -> bool {
        self.flash.is_busy()
    }

    fn level_wear(&mut self) -> Result<Option<Levelling>> {
        Ok(None)
    }

    fn pages_copied(&self) -> u64 {
        self.flash.ranges().map(|(_, counts)| counts.pages_copied).sum()
    }

    fn with_raw(&mut self, work: &mut dyn FnMut(&mut Raw)) {
        work(&mut self.flash.raw());
    }

    fn close(&mut self) -> Result<()> {
        self.flash.close()
    }
}
