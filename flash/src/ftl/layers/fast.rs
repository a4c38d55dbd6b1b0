//! FAST (Lee and others, 2007): data blocks that are mapped whole, one log block for sequential writes, and a few
//! that all random writes share. A log block is freed by merging.
//!
//! A *logical block* is a run of logical pages as long as a block. Its data block has each of them at its own offset.

use std::collections::{BTreeMap, VecDeque};

use super::interface::Ftl;
use crate::ftl::array::{Array, Data};
use crate::ftl::layout::{Block, Lpn, Ppn};
use crate::ftl::table::Map;

/// Beyond the data blocks and the random logs: the sequential log, a merge's target, and room for recovery.
const OTHER_BLOCKS: u32 = 4;

pub struct Fast {
    /// From a logical block to its data block, and back.
    data_blocks: Map,
    logical_blocks: Map,
    /// The sequential log's logical block, and the log.
    sequential: Option<(u32, Block)>,
    /// The random logs, the oldest first, and the valid pages in them.
    logs: VecDeque<Block>,
    logged: Map,
    max_logs: usize,
    pages: u32,
    last_die: usize,
}

impl Fast {
    fn find(&self, array: &Array, page: Lpn) -> Option<Ppn> {
        self.logged.get(page).or_else(|| {
            let (logical, offset) = (page / self.pages, page % self.pages);
            let log = self.sequential.filter(|it| it.0 == logical).map(|it| it.1);
            let blocks = log.into_iter().chain(self.data_blocks.get(logical));
            let mut places = blocks.map(|block| array.layout.page_at(block, offset));
            places.find(|&place| array.owner(place) == Some(page))
        })
    }

    /// From the dies in turn.
    fn allocate(&mut self, array: &mut Array) -> Block {
        let dies = array.layout.dies();
        let mut turns = (1..=dies).map(|after| (self.last_die + after) % dies);
        let block = turns.find_map(|die| array.blocks.allocate(die));
        let block = block.expect("the logs are few enough to leave a block free");
        self.last_die = array.layout.die_of(block);
        block
    }

    /// Makes `block` a logical block's data block, and erases the one that was.
    fn install(&mut self, array: &mut Array, logical: u32, block: Block) {
        self.data_blocks.insert(logical, block).inspect(|&old| array.erase(old));
        self.logical_blocks.insert(block, logical);
        array.blocks.close(block);
    }

    /// Fills the rest of `target` with a logical block's newest pages, and installs it. Returns how many it copied.
    fn merge_into(&mut self, array: &mut Array, logical: u32, target: Block) -> u32 {
        let (first, mut copied) = (logical * self.pages, 0);
        let end = (first + self.pages).min(array.layout.mapped_pages());
        for page in first + array.blocks.written(target)..end {
            if let Some(place) = self.find(array, page) {
                (array.blocks.written(target)..page - first).for_each(|_| array.pad(target));
                array.copy(place, target);
                self.logged.remove(page);
                copied += 1;
            }
        }
        let log = self.sequential.take_if(|it| it.0 == logical).map(|it| it.1);
        log.filter(|&log| log != target).inspect(|&log| array.erase(log));
        self.install(array, logical, target);
        copied
    }

    /// A switch merge if the sequential log needs no more pages, and otherwise a partial merge.
    fn merge_sequential(&mut self, array: &mut Array) {
        if let Some((logical, log)) = self.sequential {
            match self.merge_into(array, logical, log) {
                0 => array.counts().switch_merges += 1,
                _ => array.counts().partial_merges += 1,
            }
            self.finish_merge(array, log);
        }
    }

    /// Frees the oldest random log, by a full merge of each logical block that has a page in it.
    fn merge_oldest(&mut self, array: &mut Array) {
        let Some(log) = self.logs.pop_front() else { return };
        for place in array.layout.pages_of(log) {
            if let Some(page) = array.owner(place) {
                let target = self.allocate(array);
                self.merge_into(array, page / self.pages, target);
                array.counts().full_merges += 1;
            }
        }
        array.erase(log);
        self.finish_merge(array, log);
    }

    /// Levels the wear of a log's die. The log's entry in RAM is not free before the merge has ended, so this waits.
    fn finish_merge(&mut self, array: &mut Array, log: Block) {
        if let Some((cold, worn)) = array.cold_and_worn(array.layout.die_of(log)) {
            let logical = self.logical_blocks.get(cold).expect("only data blocks are closed");
            self.merge_into(array, logical, worn);
        }
        array.wait();
    }

    fn logs_are_full(&self, array: &Array) -> bool {
        self.logs.len() >= self.max_logs && self.logs.back().is_none_or(|&log| array.is_full(log))
    }

    /// The block whose next page is the right place for a logical page, if there can be one.
    fn block_in_order(&mut self, array: &mut Array, logical: u32, offset: u32) -> Option<Block> {
        let log = self.sequential.filter(|it| it.0 == logical).map(|it| it.1);
        let is_next = |array: &Array, block: Block| array.blocks.written(block) == offset;
        if let Some(block) = log.or(self.data_blocks.get(logical)).filter(|&it| is_next(array, it))
        {
            return Some(block);
        } else if log.is_some() || offset == 0 && self.data_blocks.get(logical).is_some() {
            self.merge_sequential(array);
        }
        (offset == 0).then(|| {
            let block = self.allocate(array);
            match self.data_blocks.get(logical) {
                Some(_) => self.sequential = Some((logical, block)),
                None => self.install(array, logical, block),
            }
            block
        })
    }

    fn random_log(&mut self, array: &mut Array) -> Block {
        if self.logs_are_full(array) {
            self.merge_oldest(array);
        }
        self.logs.back().copied().filter(|&log| !array.is_full(log)).unwrap_or_else(|| {
            let log = self.allocate(array);
            self.logs.push_back(log);
            log
        })
    }
}

impl Ftl for Fast {
    fn mount(array: &mut Array, _is_clean: bool) -> Self {
        let (layout, pages) = (array.layout, array.layout.geometry.pages);
        let logical_blocks = layout.mapped_pages().div_ceil(pages);
        let most = layout.die_blocks * layout.geometry.all_dies() - logical_blocks - OTHER_BLOCKS;
        let wanted = (f64::from(logical_blocks) * array.tuning.log_share).round() as u32;
        let mut fast = Self {
            data_blocks: Map::new(logical_blocks),
            logical_blocks: Map::new(layout.geometry.all_blocks()),
            sequential: None,
            logs: VecDeque::new(),
            logged: Map::new(layout.mapped_pages()),
            max_logs: wanted.clamp(1, most) as usize,
            pages,
            last_die: 0,
        };

        // For each block in use, the logical block that it could be the data block of.
        let mut used = BTreeMap::new();
        for (place, page) in array.valid_pages() {
            let (block, offset) = layout.split(place);
            let logical = (page % pages == offset).then_some(page / pages);
            used.entry(block).or_insert(logical).take_if(|it| Some(*it) != logical);
        }
        let mut used: Vec<_> = used.into_iter().collect();
        used.sort_by_key(|&(block, _)| std::cmp::Reverse(array.blocks.valid(block)));
        for (block, logical) in used {
            match logical.filter(|&it| fast.data_blocks.get(it).is_none()) {
                Some(logical) => fast.install(array, logical, block),
                None => {
                    array.blocks.reopen(block);
                    fast.logs.push_front(block);
                    for place in layout.pages_of(block) {
                        array.owner(place).map(|page| fast.logged.insert(page, place));
                    }
                }
            }
        }
        while fast.logs.len() > fast.max_logs && !array.is_read_only {
            fast.merge_oldest(array);
        }
        fast
    }

    fn locate(&mut self, array: &mut Array, page: Lpn) -> Option<Ppn> {
        self.find(array, page)
    }

    fn write(&mut self, array: &mut Array, page: Lpn, data: Data) {
        let in_order = self.block_in_order(array, page / self.pages, page % self.pages);
        let block = in_order.unwrap_or_else(|| self.random_log(array));
        let place = array.write(block, page, self.find(array, page), data);
        match in_order {
            Some(_) => self.logged.remove(page),
            None => self.logged.insert(page, place),
        };
        if self.sequential.is_some_and(|(_, log)| array.is_full(log)) {
            self.merge_sequential(array);
        }
    }

    fn trim(&mut self, array: &mut Array, page: Lpn) {
        self.find(array, page).inspect(|&old| array.invalidate(old));
        self.logged.remove(page);
        let logical = page / self.pages;
        if let Some(empty) = self.data_blocks.get(logical).filter(|&it| array.blocks.valid(it) == 0)
        {
            self.data_blocks.remove(logical);
            array.erase(empty);
        }
    }

    fn clean_ahead(&mut self, array: &mut Array) -> bool {
        let is_wanted = self.logs.len() >= self.max_logs && array.is_full(self.logs[0]);
        if is_wanted {
            self.merge_oldest(array);
        }
        is_wanted
    }
}
