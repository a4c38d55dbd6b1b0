//! Hides the blocks that fail. Each die has spare blocks, and one takes a failed block's number and its pages.

use std::collections::BTreeMap;

use moneta_abi::nand::Request;

use super::layout::Block;

/// The next command of a replacement.
#[derive(Clone, Copy)]
enum Step {
    Erase,
    Read(u32),
    Program(u32),
}

/// The copying of a block's first pages to a spare, after the program of the next one failed.
pub struct Replacement {
    from: Block,
    to: Block,
    pages: u32,
    step: Step,
    /// The page that is being moved.
    pub data: Vec<u8>,
}

impl Replacement {
    pub fn new(from: Block, to: Block, pages: u32) -> Self {
        Self { from, to, pages, step: Step::Erase, data: Vec::new() }
    }

    /// Starts again, because the spare has failed too.
    pub fn restart(&mut self, to: Block) {
        *self = Self::new(self.from, to, self.pages);
    }

    pub fn request(&self, length: u32) -> Request {
        match self.step {
            Step::Erase => Request::Erase { block: self.to },
            Step::Read(page) => Request::Read { block: self.from, page, column: 0, length },
            Step::Program(page) => Request::Program { block: self.to, page, length },
        }
    }

    /// Takes what the last command returned. Returns whether there is another.
    pub fn advance(&mut self, read: Vec<u8>) -> bool {
        self.data = read;
        self.step = match self.step {
            Step::Erase => Step::Read(0),
            Step::Read(page) => Step::Program(page),
            Step::Program(page) => Step::Read(page + 1),
        };
        !matches!(self.step, Step::Read(page) if page == self.pages)
    }
}

/// It lasts only while a volume is mounted. The next mount finds pages where they really are.
#[derive(Default)]
pub struct Spares {
    /// For each die.
    pub unused: Vec<Vec<Block>>,
    standing_in: BTreeMap<Block, Block>,
}

impl Spares {
    /// The block that holds the pages of the one that an FTL names.
    #[inline(always)]
    pub fn physical(&self, block: Block) -> Block {
        if self.any_stands_in() { *self.standing_in.get(&block).unwrap_or(&block) } else { block }
    }

    pub fn any_stands_in(&self) -> bool {
        !self.standing_in.is_empty()
    }

    /// `None` if the die has no spare left.
    pub fn replace(&mut self, die: usize, block: Block) -> Option<Block> {
        let spare = self.unused.get_mut(die)?.pop()?;
        self.standing_in.insert(block, spare);
        Some(spare)
    }
}
