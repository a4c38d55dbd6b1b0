//! The function level: the library allocates, erases and counts wear.

use std::collections::BTreeSet;
use std::ops::Range;

use moneta_abi::nand::{Fault, Outcome, Request};

use super::free_blocks::FreeBlocks;
use super::raw::{Completed, Raw};
use crate::monitor::is_worn_out;
use crate::{Error, Result};

/// A block whose data wear levelling has copied. The program maps `to` in its place, and then trims `from`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Move {
    pub from: u32,
    pub to: u32,
    /// How many more erases `to` has had.
    pub spread: u32,
}

/// The program keeps its own map, chooses its victims, and copies what it still needs of them.
pub struct Functions {
    raw: Raw,
    free: FreeBlocks,
    /// For each allocated block, the pages that it has been given.
    written: Vec<Option<u32>>,
    allocated: u32,
    spare: f64,
    wear_gap: u32,
    /// Blocks with a page that cannot be read, which wear levelling leaves alone.
    unreadable: BTreeSet<u32>,
}

impl Functions {
    /// The blocks that hold data start allocated. After a crash that includes any whose trim had not ended.
    pub fn new(mut raw: Raw) -> Result<Self> {
        let states = raw.states(0..raw.geometry().all_blocks())?;
        let mut flash = Self {
            free: FreeBlocks::new(raw.geometry(), &states),
            written: states.iter().map(|state| Some(state.write_pointer)).collect(),
            allocated: states.len() as u32,
            spare: 0.0,
            wear_gap: raw.usual_wear_gap(),
            unreadable: BTreeSet::new(),
            raw,
        };
        for (block, state) in (0..).zip(states) {
            if state.is_erasing {
                flash.written[block as usize] = Some(1);
            }
            if state.is_erasing || state.write_pointer == 0 {
                flash.trim(block)?;
            }
        }
        Ok(flash)
    }

    /// For the geometry, the clock and the counts.
    pub fn raw(&self) -> &Raw {
        &self.raw
    }

    /// For the root record and `flush`. Programs and erases through it would mislead this level.
    pub fn raw_mut(&mut self) -> &mut Raw {
        &mut self.raw
    }

    /// The pages that an allocated block has been given. `None` for any other block.
    pub fn written(&self, block: u32) -> Option<u32> {
        self.written.get(block as usize).copied().flatten()
    }

    /// By block.
    pub fn erases(&self) -> &[u32] {
        self.free.erases()
    }

    /// The most blocks that can be allocated at once.
    pub fn capacity(&self) -> u32 {
        self.capacity_with(self.spare)
    }

    fn capacity_with(&self, spare: f64) -> u32 {
        (f64::from(self.free.usable()) / (1.0 + spare)) as u32
    }

    /// How many more blocks can be allocated.
    pub fn room(&self) -> u32 {
        self.capacity().saturating_sub(self.allocated).min(self.free.count())
    }

    /// Keeps blocks unallocated, so that erased ones are at hand. The share is all blocks over `capacity`, less one.
    /// It fails while more than the new capacity are allocated.
    pub fn set_spare(&mut self, spare: f64) -> Result<()> {
        if !(0.0..=10.0).contains(&spare) {
            return Err(Error::Refused(format!(
                "{spare} is no spare share. Give one from 0 to 10"
            )));
        } else if let excess @ 1.. = self.allocated.saturating_sub(self.capacity_with(spare)) {
            return Err(Error::Refused(format!(
                "that spare share needs {excess} more free blocks. Trim some first"
            )));
        }
        self.spare = spare;
        Ok(())
    }

    /// An empty block: the least worn of the least busy die, on one channel or on any.
    pub fn allocate(&mut self, channel: Option<u32>) -> Result<u32> {
        let block = (self.room() > 0).then(|| self.free.take(&self.raw, channel)).flatten();
        block.map(|block| self.hand_out(block)).ok_or(Error::NoFreeBlock)
    }

    fn hand_out(&mut self, block: u32) -> u32 {
        self.written[block as usize] = Some(0);
        self.allocated += 1;
        block
    }

    fn pages_of(&self, block: u32) -> Result<u32> {
        let problem =
            || Error::Refused(format!("block {block} is not allocated. Use one from `allocate`"));
        self.written(block).ok_or_else(problem)
    }

    /// Frees a block. It is erased in the background, after the work that it has been given.
    pub fn trim(&mut self, block: u32) -> Result<()> {
        if self.pages_of(block)? > 0 {
            self.raw.submit(Request::Erase { block }, Vec::new(), 0)?;
            self.free.note_erase(block);
        }
        self.written[block as usize] = None;
        self.allocated -= 1;
        self.unreadable.remove(&block);
        self.free.insert(block);
        Ok(())
    }

    /// As [`Raw::submit_read`].
    pub fn submit_read(&mut self, block: u32, bytes: Range<u32>, token: u64) -> Result<()> {
        self.pages_of(block).and_then(|_| self.raw.submit_read(block, bytes, token))
    }

    pub fn read(&mut self, block: u32, bytes: Range<u32>) -> Result<Vec<u8>> {
        self.pages_of(block).and_then(|_| self.raw.read(block, bytes))
    }

    /// As [`Raw::submit_write`]. `page` must be the block's next.
    pub fn submit_write(&mut self, block: u32, page: u32, data: Vec<u8>, token: u64) -> Result<()> {
        self.note_write(block, page, data.len())?;
        self.raw.submit_write(block, page, data, token)
    }

    pub fn write(&mut self, block: u32, page: u32, data: &[u8]) -> Result<()> {
        self.note_write(block, page, data.len())?;
        self.raw.write(block, page, data)
    }

    fn note_write(&mut self, block: u32, page: u32, bytes: usize) -> Result<()> {
        let (next, geometry) = (self.pages_of(block)?, self.raw.geometry());
        let (pages, left) = (bytes.div_ceil(geometry.page_bytes as usize), geometry.pages - next);
        if page != next || pages > left as usize {
            return Err(Error::Refused(format!(
                "block {block} takes up to {left} more pages, from page {next}. Write there, or in a new block"
            )));
        }
        self.written[block as usize] = Some(next + pages as u32);
        Ok(())
    }

    /// A read or a write that has ended, if there is one.
    pub fn poll(&mut self) -> Result<Option<Completed>> {
        self.next(Raw::poll)
    }

    /// Waits for a read or a write to end. `None` once there are none, and every trimmed block has been erased.
    pub fn wait(&mut self) -> Result<Option<Completed>> {
        self.next(Raw::wait)
    }

    fn next(
        &mut self,
        next: fn(&mut Raw) -> Result<Option<Completed>>,
    ) -> Result<Option<Completed>> {
        while let Some(done) = next(&mut self.raw)? {
            if is_worn_out(done.outcome) {
                self.free.retire(done.request.block());
            }
            if !matches!(done.request, Request::Erase { .. }) {
                return Ok(Some(done));
            }
        }
        Ok(None)
    }

    /// `level_wear` moves a block that is this many erases behind. The default is a twentieth of the endurance, from
    /// 2 to 100.
    pub fn set_wear_gap(&mut self, erases: u32) {
        self.wear_gap = erases.max(1);
    }

    /// Copies a little worn block that holds data to the most worn free one of its die, if any two are far enough apart.
    pub fn level_wear(&mut self) -> Result<Option<Move>> {
        let move_of = |(from, pages): (u32, &Option<u32>)| {
            let (pages, (erases, to)) = (pages.filter(|&it| it > 0)?, self.free.worn_beside(from)?);
            let spread = erases.checked_sub(self.erases()[from as usize])?;
            (spread >= self.wear_gap && !self.unreadable.contains(&from))
                .then_some((Move { from, to, spread }, pages))
        };
        let widest = (0..).zip(&self.written).filter_map(move_of).max_by_key(|(it, _)| it.spread);
        let Some((moved @ Move { from, to, .. }, pages)) = widest else { return Ok(None) };
        self.free.remove(to);
        self.hand_out(to);
        let copied = self
            .read(from, 0..pages * self.raw.geometry().page_bytes)
            .and_then(|data| self.write(to, 0, &data));
        match copied {
            Ok(()) => Ok(Some(moved)),
            Err(Error::Failed(_, outcome))
                if is_worn_out(outcome) || outcome == Outcome::Fault(Fault::Uncorrectable) =>
            {
                self.unreadable.extend((!is_worn_out(outcome)).then_some(from));
                self.trim(to).map(|()| None)
            }
            Err(error) => Err(error),
        }
    }
}
