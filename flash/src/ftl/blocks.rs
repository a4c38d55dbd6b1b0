//! Which blocks are free, how worn each is, and which is best to clean.

use std::collections::BTreeSet;
use std::ops::Range;

use super::layout::{Block, Layout};
use super::table::Table;
use super::tuning::Cleaning;

/// Block 0 has the label, so it is in no list.
const NONE: Block = 0;

#[derive(Clone, Copy, Default)]
struct Record {
    erases: u32,
    valid: u16,
    written: u16,
    /// It is in its die's list for its number of valid pages.
    is_closed: bool,
    previous: Block,
    next: Block,
    /// When it joined that list.
    changed_at: u64,
}

struct Die {
    /// Blocks that have never been used, apart from any in `Blocks::not_fresh`.
    fresh: Range<Block>,
    /// The other free blocks, by their erases.
    erased: BTreeSet<(u32, Block)>,
    free: u32,
    valid: u32,
    /// For each number of valid pages, the first and last closed block that has it. The first changed longest ago.
    lists: Vec<[Block; 2]>,
    /// No closed block has had fewer erases.
    least_erases: u32,
    /// When it last had an erase that waited for all earlier programs.
    waited_at: u64,
}

pub struct Blocks {
    layout: Layout,
    records: Table<Record>,
    dies: Vec<Die>,
    not_fresh: BTreeSet<Block>,
    /// It counts programs.
    clock: u64,
}

impl Blocks {
    /// The free blocks are each die's `fresh` range, less `not_fresh`.
    pub fn new(layout: Layout, fresh: Vec<Range<Block>>, not_fresh: BTreeSet<Block>) -> Self {
        let die = |fresh: Range<Block>| Die {
            free: (fresh.len() - not_fresh.range(fresh.clone()).count()) as u32,
            fresh,
            erased: BTreeSet::new(),
            valid: 0,
            lists: vec![[NONE; 2]; layout.geometry.pages as usize + 1],
            least_erases: 0,
            waited_at: 0,
        };
        let dies = fresh.into_iter().map(die).collect();
        let records = Table::new(layout.geometry.all_blocks().into());
        Self { layout, records, dies, not_fresh, clock: 0 }
    }

    /// Adds a block that a mount has found. One that is not erased counts as full, and must be closed or released.
    pub fn adopt(&mut self, block: Block, erases: u32, is_erased: bool) {
        let written = if is_erased { 0 } else { self.layout.geometry.pages as u16 };
        *self.records.get_mut(block) = Record { erases, written, ..Record::default() };
        if is_erased {
            let die = &mut self.dies[self.layout.die_of(block)];
            die.erased.insert((erases, block));
            die.free += 1;
        }
    }

    #[inline]
    pub fn free_on(&self, die: usize) -> u32 {
        self.dies[die].free
    }

    #[inline]
    pub fn valid_on(&self, die: usize) -> u32 {
        self.dies[die].valid
    }

    pub fn valid(&self, block: Block) -> u32 {
        self.records.get(block).valid.into()
    }

    /// The pages that have been programmed since its erase.
    #[inline]
    pub fn written(&self, block: Block) -> u32 {
        self.records.get(block).written.into()
    }

    pub fn clock(&self) -> u64 {
        self.clock
    }

    /// Each block that has been erased, and how often.
    pub fn erases(&self) -> impl Iterator<Item = (Block, u32)> {
        self.records.touched().map(|(block, it)| (block, it.erases)).filter(|it| it.1 > 0)
    }

    /// Takes a die's least worn free block, which levels wear dynamically.
    pub fn allocate(&mut self, die: usize) -> Option<Block> {
        let die = &mut self.dies[die];
        let fresh = die.fresh.find(|block| !self.not_fresh.contains(block));
        let block = fresh.or_else(|| Some(die.erased.pop_first()?.1))?;
        die.free -= 1;
        Some(block)
    }

    /// Static wear levelling. If a die has a closed block that is `gap` erases behind a free one, this returns both,
    /// with the first opened and the second taken.
    pub fn cold_and_worn(&mut self, die: usize, gap: u32) -> Option<(Block, Block)> {
        let &(most, worn) = self.dies[die].erased.last()?;
        let is_far_behind = |erases: u32| erases.saturating_add(gap) <= most;
        if !is_far_behind(self.dies[die].least_erases) {
            return None;
        }
        let records = self.layout.blocks_of(die).map(|block| (self.records.get(block), block));
        let (least, cold) =
            records.filter(|(it, _)| it.is_closed).map(|(it, block)| (it.erases, block)).min()?;
        self.dies[die].least_erases = least;
        is_far_behind(least).then(|| {
            self.dies[die].erased.pop_last();
            self.dies[die].free -= 1;
            self.reopen(cold);
            (cold, worn)
        })
    }

    /// The closed block of a die that is best to clean, if any has garbage.
    pub fn victim(&self, die: usize, cleaning: Cleaning) -> Option<Block> {
        let pages = self.layout.geometry.pages;
        let firsts = (0..pages).zip(&self.dies[die].lists).map(|(valid, list)| (valid, list[0]));
        let mut candidates = firsts.filter(|&(_, block)| block != NONE);
        let benefit = |&(valid, block): &(u32, Block)| {
            let age = self.clock - self.records.get(block).changed_at + 1;
            age as f64 * f64::from(pages - valid) / f64::from(2 * valid)
        };
        let best = match cleaning {
            Cleaning::Greedy => candidates.next(),
            Cleaning::CostBenefit => candidates.max_by(|a, b| benefit(a).total_cmp(&benefit(b))),
        };
        best.map(|(_, block)| block)
    }

    /// Returns the place of the page that is programmed.
    #[inline]
    pub fn note_program(&mut self, block: Block) -> u32 {
        self.clock += 1;
        let record = self.records.get_mut(block);
        record.written += 1;
        u32::from(record.written - 1)
    }

    #[inline(always)]
    pub fn add_valid(&mut self, block: Block, change: i16) {
        let die = self.layout.die_of(block);
        self.dies[die].valid = self.dies[die].valid.wrapping_add_signed(change.into());
        let record = self.records.get_mut(block);
        if record.is_closed {
            self.relink(die, block, change);
        } else {
            record.valid = record.valid.wrapping_add_signed(change);
        }
    }

    fn relink(&mut self, die: usize, block: Block, change: i16) {
        let record = self.records.get_mut(block);
        let old = *record;
        record.valid = record.valid.wrapping_add_signed(change);
        self.unlink(die, old);
        self.link(die, block);
    }

    /// Offers a block to the cleaner, and to static wear levelling.
    pub fn close(&mut self, block: Block) {
        let (die, record) = (self.layout.die_of(block), self.records.get_mut(block));
        if !std::mem::replace(&mut record.is_closed, true) {
            self.dies[die].least_erases = self.dies[die].least_erases.min(record.erases);
            self.link(die, block);
        }
    }

    pub fn reopen(&mut self, block: Block) {
        let record = self.records.get_mut(block);
        if std::mem::take(&mut record.is_closed) {
            let record = *record;
            self.unlink(self.layout.die_of(block), record);
        }
    }

    /// Frees a block that is being erased. Returns whether the erase must wait for the programs that emptied it.
    pub fn release(&mut self, block: Block) -> bool {
        let (record, die) = (self.records.get(block), &mut self.dies[self.layout.die_of(block)]);
        assert_eq!(record.valid, 0, "an FTL erases no valid page");
        let must_wait = !record.is_closed || record.changed_at >= die.waited_at;
        if must_wait {
            die.waited_at = self.clock;
        }
        self.reopen(block);
        self.adopt(block, record.erases + 1, true);
        must_wait
    }

    #[inline(always)]
    fn link(&mut self, die: usize, block: Block) {
        let record = self.records.get_mut(block);
        let list = &mut self.dies[die].lists[usize::from(record.valid)];
        let last = std::mem::replace(&mut list[1], block);
        (record.previous, record.next, record.changed_at) = (last, NONE, self.clock);
        *(if last == NONE { &mut list[0] } else { &mut self.records.get_mut(last).next }) = block;
    }

    #[inline(always)]
    fn unlink(&mut self, die: usize, Record { valid, previous, next, .. }: Record) {
        let [first, last] = &mut self.dies[die].lists[usize::from(valid)];
        *(if previous == NONE { first } else { &mut self.records.get_mut(previous).next }) = next;
        *(if next == NONE { last } else { &mut self.records.get_mut(next).previous }) = previous;
    }
}
