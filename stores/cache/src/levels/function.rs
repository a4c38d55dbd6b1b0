//! A slot is a block that the library allocates, and erases in the background.

use std::collections::BTreeSet;
use std::ops::Range;

use moneta_flash::Result;
use moneta_flash::library::{Functions, Move, Raw};

use super::interface::{Done, Levelling, SlabStore};

/// The library looks at every block to level wear, so it is asked only this often in each pass over the flash.
const LEVELLINGS_PER_PASS: u32 = 32;

pub struct OnFunctions {
    flash: Functions,
    writes_since_levelling: u32,
    pages_copied: u64,
}

impl OnFunctions {
    pub fn new(flash: Raw, wear_gap: u32) -> Result<Self> {
        let mut flash = Functions::new(flash)?;
        flash.set_wear_gap(wear_gap);
        Ok(Self { flash, writes_since_levelling: 0, pages_copied: 0 })
    }
}

impl SlabStore for OnFunctions {
    fn capacity(&self) -> u32 {
        self.flash.capacity()
    }

    fn reserve(&self) -> u32 {
        2 * self.flash.raw().geometry().all_dies()
    }

    fn keep_only(&mut self, slots: &BTreeSet<u32>) -> Result<bool> {
        let has_all = slots.iter().all(|&slot| self.flash.written(slot).is_some());
        for block in 0..self.flash.raw().geometry().all_blocks() {
            if self.flash.written(block).is_some() && !(has_all && slots.contains(&block)) {
                self.flash.trim(block)?;
            }
        }
        Ok(has_all)
    }

    fn write(&mut self, data: Vec<u8>, token: u64) -> Result<u32> {
        let block = self.flash.allocate(None)?;
        self.flash.submit_write(block, 0, data, token).map(|()| block)
    }

    fn read(&mut self, slot: u32, bytes: Range<u32>, token: u64) -> Result<()> {
        self.flash.submit_read(slot, bytes, token)
    }

    fn free(&mut self, slot: u32) -> Result<()> {
        self.flash.trim(slot)
    }

    fn next(&mut self, waits: bool) -> Result<Option<Done>> {
        (if waits { self.flash.wait()? } else { self.flash.poll()? })
            .map(Done::try_from)
            .transpose()
    }

    fn is_busy(&self) -> bool {
        self.flash.raw().is_busy()
    }

    fn level_wear(&mut self) -> Result<Option<Levelling>> {
        self.writes_since_levelling += 1;
        if self.writes_since_levelling < self.capacity() / LEVELLINGS_PER_PASS {
            return Ok(None);
        }
        self.writes_since_levelling = 0;
        let Some(Move { from, to, .. }) = self.flash.level_wear()? else { return Ok(None) };
        self.pages_copied += u64::from(self.flash.written(to).unwrap_or(0));
        Ok(Some(Levelling::Moved { from, to }))
    }

    fn pages_copied(&self) -> u64 {
        self.pages_copied
    }

    fn with_raw(&mut self, work: &mut dyn FnMut(&mut Raw)) {
        work(self.flash.raw_mut());
    }

    fn close(&mut self) -> Result<()> {
        self.flash.raw_mut().flush()
    }
}
