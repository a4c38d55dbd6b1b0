//! Log-structured placement and cleaning, for FTLs that can put any page anywhere.
//!
//! Writes go to the dies in turn. Each die cleans itself, so a write waits only for its own die's cleaning.

use super::array::Array;
use super::layout::{Block, Lpn, Ppn};

/// In idle time a die frees this many blocks beyond those that it must keep.
const IDLE_BLOCKS: u32 = 2;

/// Pages that are kept in blocks of their own, because they live for different times.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Host,
    /// The disk's pages that the cleaner has moved.
    Cleaned,
    /// The FTL's own.
    Translation,
}

pub struct Frontiers {
    /// For each die and stream, the block that is being filled.
    open: Vec<[Option<Block>; 3]>,
    /// For each stream, the die that it used last.
    turn: [usize; 3],
    die_limit: u32,
    /// The erased pages that each die keeps.
    kept_pages: u32,
    /// The pages that the cleaner has moved, and where to. The FTL must update its map from this.
    pub moved: Vec<(Lpn, Ppn)>,
}

impl Frontiers {
    pub fn new(array: &Array) -> Self {
        let open = vec![[None; 3]; array.layout.dies()];
        let kept_pages = (array.layout.kept_free + 1) * array.layout.geometry.pages;
        Self {
            open,
            turn: [0; 3],
            die_limit: array.layout.die_limit(),
            kept_pages,
            moved: Vec::new(),
        }
    }

    /// A block with room for a stream's next page. It cleans first if it must.
    #[inline]
    pub fn next_block(&mut self, array: &mut Array, stream: Stream) -> Block {
        let die = self.next_die(array, stream);
        if self.is_short(array, die, stream) {
            self.make_room(array, die, stream);
        }
        self.open_block(array, die, stream)
    }

    /// Counting pages, and not free blocks, spreads the cleaning out: a write seldom waits for more than one victim.
    #[inline(always)]
    fn erased_pages(&self, array: &Array, die: usize) -> u32 {
        let pages = array.layout.geometry.pages;
        let rooms =
            self.open[die].iter().flatten().map(|&block| pages - array.blocks.written(block));
        array.blocks.free_on(die) * pages + rooms.sum::<u32>()
    }

    /// Whether a die has too few erased pages, or a stream would take the block that the cleaner needs.
    #[inline(always)]
    fn is_short(&mut self, array: &mut Array, die: usize, stream: Stream) -> bool {
        self.erased_pages(array, die) < self.kept_pages
            || array.blocks.free_on(die) <= 1 && self.room(array, die, stream).is_none()
    }

    /// Neighbours in turn are on different channels.
    #[inline]
    fn next_die(&mut self, array: &Array, stream: Stream) -> usize {
        let (geometry, turn) = (array.layout.geometry, &mut self.turn[stream as usize]);
        let (count, on_channel) = (self.open.len(), geometry.dies as usize);
        for _ in 0..count {
            *turn += on_channel;
            if *turn >= count {
                *turn = if *turn - count + 1 < on_channel { *turn - count + 1 } else { 0 };
            }
            if array.blocks.valid_on(*turn) < self.die_limit {
                break;
            }
        }
        *turn
    }

    #[inline]
    fn room(&mut self, array: &mut Array, die: usize, stream: Stream) -> Option<Block> {
        let open = &mut self.open[die][stream as usize];
        open.take_if(|block| array.is_full(*block)).inspect(|&full| array.blocks.close(full));
        *open
    }

    #[inline]
    fn open_block(&mut self, array: &mut Array, die: usize, stream: Stream) -> Block {
        self.room(array, die, stream).unwrap_or_else(|| {
            let block = array.blocks.allocate(die).expect("the cleaner keeps a block free");
            *self.open[die][stream as usize].insert(block)
        })
    }

    #[inline(never)]
    fn make_room(&mut self, array: &mut Array, die: usize, stream: Stream) {
        while self.is_short(array, die, stream) && self.clean(array, die) {}
        if let Some((cold, worn)) = array.cold_and_worn(die) {
            self.evacuate(array, cold, Some(worn));
            array.blocks.close(worn);
        }
    }

    /// Cleans one block ahead of need. Returns whether any die wanted that.
    pub fn clean_ahead(&mut self, array: &mut Array) -> bool {
        let wanted = self.kept_pages + IDLE_BLOCKS * array.layout.geometry.pages;
        let has_garbage = |&die: &usize| array.blocks.victim(die, array.tuning.cleaning).is_some();
        let short = (0..self.open.len()).filter(|&die| self.erased_pages(array, die) < wanted);
        let die = short.filter(has_garbage).min_by_key(|&die| self.erased_pages(array, die));
        die.is_some_and(|die| self.clean(array, die))
    }

    /// Returns whether the die had a block with garbage.
    fn clean(&mut self, array: &mut Array, die: usize) -> bool {
        let victim = array.blocks.victim(die, array.tuning.cleaning);
        victim.inspect(|&victim| self.evacuate(array, victim, None)).is_some()
    }

    /// Moves a block's valid pages to `target`, or else to its die's open blocks, and erases it.
    fn evacuate(&mut self, array: &mut Array, block: Block, target: Option<Block>) {
        let (die, mapped_pages) = (array.layout.die_of(block), array.layout.mapped_pages());
        if array.blocks.valid(block) > 0 {
            array.blocks.reopen(block);
        }
        for page in array.layout.pages_of(block) {
            if let Some(owner) = array.owner(page) {
                let stream =
                    if owner < mapped_pages { Stream::Cleaned } else { Stream::Translation };
                let target = target.unwrap_or_else(|| self.open_block(array, die, stream));
                self.moved.push((owner, array.copy(page, target)));
            }
        }
        array.erase(block);
    }
}
