//! The flash as an FTL sees it: blocks that never fail, and commands that return at once.

use super::blocks::Blocks;
use super::contents::{Change, Contents, Tag, data_of};
use super::counts::Counts;
use super::layout::{Block, Layout, Lpn, Ppn};
use super::queues::Action;
use super::scheduler::Scheduler;
use super::table::{Map, Table};
use super::tuning::Tuning;
use crate::wear::usual_gap;

/// New bytes for all or part of a page. A port without data needs only their place.
#[derive(Clone, Copy)]
pub struct Data<'a> {
    pub offset: u32,
    pub length: u32,
    pub bytes: &'a [u8],
}

pub struct Array {
    pub layout: Layout,
    pub tuning: Tuning,
    pub blocks: Blocks,
    pub scheduler: Scheduler,
    /// An FTL may read, but must not program or erase.
    pub is_read_only: bool,
    /// The logical page that each valid page holds. A controller would read it from the page's tag as it cleans.
    owners: Map,
    /// A port without data still has to keep the entries of the FTL's own pages.
    entries: Table<u32>,
    /// The last such page that was read, which is still in the controller's buffer.
    buffered: Option<(Lpn, Vec<u8>)>,
}

impl Array {
    /// It has no blocks until it is mounted.
    pub fn new(scheduler: Scheduler, tuning: Tuning) -> Self {
        let layout = scheduler.layout;
        let own_pages = layout.logical_pages() - layout.mapped_pages();
        Self {
            layout,
            tuning,
            blocks: Blocks::new(layout, Vec::new(), Default::default()),
            scheduler,
            is_read_only: false,
            owners: Map::new(0_u32),
            entries: Table::new(u64::from(own_pages) * u64::from(layout.page_entries())),
            buffered: None,
        }
    }

    pub fn mount(&mut self, mut blocks: Blocks, owners: Map) {
        owners.iter().for_each(|(page, _)| blocks.add_valid(self.layout.split(page).0, 1));
        (self.blocks, self.owners, self.buffered) = (blocks, owners, None);
    }

    #[inline]
    pub fn counts(&mut self) -> &mut Counts {
        &mut self.scheduler.counts
    }

    /// `None` unless the page is valid.
    #[inline]
    pub fn owner(&self, page: Ppn) -> Option<Lpn> {
        self.owners.get(page)
    }

    /// In order, every valid page and its owner.
    pub fn valid_pages(&self) -> impl Iterator<Item = (Ppn, Lpn)> {
        self.owners.iter()
    }

    #[inline]
    pub fn is_full(&self, block: Block) -> bool {
        self.blocks.written(block) == self.layout.geometry.pages
    }

    /// See [`Blocks::cold_and_worn`]. The caller moves the first block's data to the second.
    pub fn cold_and_worn(&mut self, die: usize) -> Option<(Block, Block)> {
        let usual = usual_gap(self.scheduler.port.spec().reliability.endurance);
        let pair = self.blocks.cold_and_worn(die, self.tuning.wear_gap.unwrap_or(usual))?;
        self.counts().levelling_moves += 1;
        Some(pair)
    }

    /// Programs a block's next page. `old` becomes invalid, and gives the bytes that `data` leaves out.
    #[inline]
    pub fn write(&mut self, block: Block, owner: Lpn, old: Option<Ppn>, data: Data) -> Ppn {
        let source = old.filter(|_| data.length < self.layout.geometry.page_bytes);
        self.counts().read_modify_writes += u64::from(source.is_some());
        old.inspect(|&old| self.invalidate(old));
        let change = || Change::Bytes { offset: data.offset as usize, data: data.bytes.into() };
        let action = match source {
            Some(_) => Action::Reprogram,
            // The trim bitmap vouches for the pages that were written before it.
            None if owner >= self.layout.disk_pages => Action::Commit,
            None => Action::Program,
        };
        self.program(block, owner, source, action, change)
    }

    /// Moves a valid page to a block's next page.
    #[inline]
    pub fn copy(&mut self, from: Ppn, block: Block) -> Ppn {
        let owner = self.owner(from).expect("an FTL copies only valid pages");
        self.counts().pages_copied += 1;
        self.invalidate(from);
        self.program(block, owner, Some(from), Action::Copy, || Change::Nothing)
    }

    /// Programs a block's next page with nothing, since flash cannot skip a page.
    #[inline]
    pub fn pad(&mut self, block: Block) {
        let page = self.layout.page_at(block, self.blocks.note_program(block));
        self.scheduler.add_program(Action::Program, page, |_| Contents::Plain(Vec::new()));
    }

    #[inline]
    pub fn invalidate(&mut self, page: Ppn) {
        self.owners.clear(page);
        self.blocks.add_valid(self.layout.split(page).0, -1);
    }

    /// Erases and frees a block that has no valid page.
    pub fn erase(&mut self, block: Block) {
        let action = if self.blocks.release(block) { Action::Erase } else { Action::Reclaim };
        self.scheduler.add(action, self.layout.page_at(block, 0));
    }

    /// Holds up all later requests until the commands so far have ended.
    pub fn wait(&mut self) {
        self.scheduler.drain();
    }

    /// Reads one of the FTL's own pages, which is at `page`, and waits for it. Returns whether it was sound.
    pub fn load_entries(&mut self, owner: Lpn, page: Ppn) -> bool {
        if self.buffered.as_ref().is_none_or(|(buffered, _)| *buffered != owner) {
            self.counts().translation_reads += 1;
            let mut data = self.scheduler.read_now(page);
            if self.scheduler.port.has_data() {
                data = data_of(data, owner, self.layout.geometry.page_bytes as usize);
            }
            self.buffered = data.map(|data| (owner, data));
        }
        self.buffered.is_some()
    }

    /// An entry of the page that was last loaded.
    pub fn entry(&self, index: u32) -> u32 {
        let (owner, data) = self.buffered.as_ref().expect("an FTL loads a page first");
        match data.as_chunks().0.get(index as usize) {
            Some(entry) => u32::from_le_bytes(*entry),
            None => self.entries.get(self.entry_index(*owner, index)),
        }
    }

    /// As `write`, for some entries of one of the FTL's own pages. Without `old`, the others are 0.
    pub fn write_entries(
        &mut self,
        block: Block,
        owner: Lpn,
        old: Option<Ppn>,
        entries: Vec<(u32, u32)>,
    ) -> Ppn {
        self.buffered.take_if(|(buffered, _)| *buffered == owner);
        if !self.scheduler.port.has_data() {
            for &(index, value) in &entries {
                *self.entries.get_mut(self.entry_index(owner, index)) = value;
            }
        }
        self.counts().translation_reads += u64::from(old.is_some());
        self.counts().translation_writes += 1;
        old.inspect(|&old| self.invalidate(old));
        let action = old.map_or(Action::Program, |_| Action::Reprogram);
        self.program(block, owner, old, action, || Change::Entries(entries))
    }

    fn entry_index(&self, owner: Lpn, index: u32) -> u32 {
        (owner - self.layout.mapped_pages()) * self.layout.page_entries() + index
    }

    #[inline(always)]
    fn program(
        &mut self,
        block: Block,
        owner: Lpn,
        source: Option<Ppn>,
        action: Action,
        change: impl FnOnce() -> Change,
    ) -> Ppn {
        let page = self.layout.page_at(block, self.blocks.note_program(block));
        self.owners.insert(page, owner);
        self.blocks.add_valid(block, 1);
        if let Some(source) = source {
            self.scheduler.add(Action::Read, source);
        }
        self.scheduler.add_program(action, page, |scheduler| {
            let (version, flushed) = (scheduler.next_id(), scheduler.flushed);
            Contents::Tagged(
                Tag { page: owner, version, copies: 0, is_lost: false, flushed },
                change(),
            )
        });
        page
    }
}
