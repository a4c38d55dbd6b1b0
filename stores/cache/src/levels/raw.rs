//! A slot is a block. The cache erases it just before it writes it, and levels wear by cleaning.

use std::collections::BTreeSet;
use std::ops::Range;

use moneta_abi::nand::{Fault, Outcome, Request};
use moneta_flash::library::{FreeBlocks, Raw};
use moneta_flash::{Error, Result};

use super::interface::{Done, Levelling, SlabStore};

/// The wear is looked at each time that the blocks have had this many erases on average.
const ERASES_PER_ROUND: u64 = 2;

pub struct OnRaw {
    flash: Raw,
    free: FreeBlocks,
    needs_erase: Vec<bool>,
    rounds: u64,
    wear_gap: u32,
}

impl OnRaw {
    pub fn new(mut flash: Raw, wear_gap: u32) -> Result<Self> {
        let states = flash.states(0..flash.geometry().all_blocks())?;
        let needs_erase = states.iter().map(|it| it.write_pointer > 0 || it.is_erasing).collect();
        Ok(Self {
            free: FreeBlocks::new(flash.geometry(), &states),
            flash,
            needs_erase,
            rounds: 0,
            wear_gap,
        })
    }
}

impl SlabStore for OnRaw {
    fn capacity(&self) -> u32 {
        self.free.usable()
    }

    fn reserve(&self) -> u32 {
        2 * self.flash.geometry().all_dies()
    }

    fn keep_only(&mut self, slots: &BTreeSet<u32>) -> Result<bool> {
        let has_all = slots.iter().all(|&slot| self.needs_erase.get(slot as usize) == Some(&true));
        let others =
            (0..self.needs_erase.len() as u32).filter(|it| !has_all || !slots.contains(it));
        others.for_each(|block| self.free.insert(block));
        Ok(has_all)
    }

    fn write(&mut self, data: Vec<u8>, token: u64) -> Result<u32> {
        let block = self.free.take(&self.flash, None).ok_or(Error::NoFreeBlock)?;
        if std::mem::replace(&mut self.needs_erase[block as usize], true) {
            self.flash.submit(Request::Erase { block }, Vec::new(), token)?;
            self.free.note_erase(block);
        }
        self.flash.submit_write(block, 0, data, token).map(|()| block)
    }

    fn read(&mut self, slot: u32, bytes: Range<u32>, token: u64) -> Result<()> {
        self.flash.submit_read(slot, bytes, token)
    }

    fn free(&mut self, slot: u32) -> Result<()> {
        self.free.insert(slot);
        Ok(())
    }

    fn next(&mut self, waits: bool) -> Result<Option<Done>> {
        while let Some(done) = if waits { self.flash.wait()? } else { self.flash.poll()? } {
            if let Outcome::Fault(Fault::BadBlock | Fault::ProgramFailed | Fault::EraseFailed) =
                done.outcome
            {
                self.free.retire(done.request.block());
            }
            // If an erase fails, so does the write that follows it.
            if !matches!(done.request, Request::Erase { .. }) {
                return done.try_into().map(Some);
            }
        }
        Ok(None)
    }

    fn is_busy(&self) -> bool {
        self.flash.is_busy()
    }

    /// Asks for the blocks that are the gap behind the mean.
    fn level_wear(&mut self) -> Result<Option<Levelling>> {
        let erases = self.free.erases();
        let rounds = self.flash.traffic().erases / (ERASES_PER_ROUND * erases.len() as u64);
        if std::mem::replace(&mut self.rounds, rounds) == rounds {
            return Ok(None);
        }
        let mean = erases.iter().copied().map(f64::from).sum::<f64>() / erases.len() as f64;
        let behind = (0..)
            .zip(erases)
            .filter(|&(_, &count)| mean - f64::from(count) >= self.wear_gap.into());
        Ok(Some(Levelling::Free(behind.map(|(block, _)| block).collect())))
    }

    fn pages_copied(&self) -> u64 {
        0
    }

    fn with_raw(&mut self, work: &mut dyn FnMut(&mut Raw)) {
        work(&mut self.flash);
    }

    fn close(&mut self) -> Result<()> {
        self.flash.flush()
    }
}
