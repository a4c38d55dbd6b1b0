//! Free space. A freed block goes through three states before another file can have it:
//!
//! - *Freed.* The record that frees it may not be stable. If it were reused and the host crashed,
//!   the old file could come back with the new one's data.
//! - *Dirty.* It is free for good, and holds whatever it held.
//! - *Clean.* Its zeros are stable, so no crash can show a new owner what was there.
//!
//! `fallocate` takes dirty blocks, which their file zeroes when it first writes near them.
//!
//! None of this is on the device: at mount, every block that no file has is dirty.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use moneta_abi::BLOCK_BYTES;
use moneta_block::{BlockDevice, BlockingIo};

/// Each cleaning ends with a flush, so it does half as many blocks as all before it, within these
/// limits.
const CLEANED_AT_ONCE: (u32, u32) = (32, 8192);

/// A set of blocks, as runs that can be found by place and by length.
#[derive(Debug, Default)]
struct Runs {
    ends: BTreeMap<u32, u32>,
    by_length: BTreeSet<(u32, u32)>,
    blocks: u32,
}

impl Runs {
    fn add(&mut self, mut run: Range<u32>) {
        if let Some((&start, _)) =
            self.ends.range(..run.start).next_back().filter(|&(_, &end)| end == run.start)
        {
            run.start = self.remove(start).start;
        }
        if self.ends.contains_key(&run.end) {
            run.end = self.remove(run.end).end;
        }
        if !run.is_empty() {
            self.ends.insert(run.start, run.end);
            self.by_length.insert((run.end - run.start, run.start));
            self.blocks += run.end - run.start;
        }
    }

    fn remove(&mut self, start: u32) -> Range<u32> {
        let end = self.ends.remove(&start).expect("a run starts there");
        self.by_length.remove(&(end - start, start));
        self.blocks -= end - start;
        start..end
    }

    /// Up to `wanted` blocks: at `goal`, or else from the shortest run that has them all, or else
    /// the longest run.
    fn take(&mut self, goal: Option<u32>, wanted: u32) -> Option<Range<u32>> {
        let fitting = || {
            self.by_length
                .range((wanted, 0)..)
                .next()
                .or(self.by_length.last())
                .map(|&(_, start)| start)
        };
        let run = self.remove(goal.filter(|goal| self.ends.contains_key(goal)).or_else(fitting)?);
        let split = run.end.min(run.start.saturating_add(wanted));
        self.add(split..run.end);
        Some(run.start..split)
    }
}

#[derive(Debug, Default)]
pub struct Space {
    freed: Vec<Range<u32>>,
    freed_blocks: u32,
    dirty: Runs,
    clean: Runs,
    cleaned: u32,
    all: u32,
}

impl Space {
    /// What is left of `all` beside `used`, whose runs are inside it and do not overlap.
    pub fn around(all: &[Range<u32>], mut used: Vec<Range<u32>>) -> Self {
        used.sort_unstable_by_key(|run| run.start);
        let (mut space, mut used) = (Self::default(), used.into_iter().peekable());
        for region in all {
            let mut next = region.start;
            while let Some(run) = used.next_if(|run| run.start < region.end) {
                space.dirty.add(std::mem::replace(&mut next, run.end)..run.start);
            }
            space.dirty.add(next..region.end);
            space.all += region.len() as u32;
        }
        space
    }

    pub fn all_blocks(&self) -> u32 {
        self.all
    }

    pub fn free_blocks(&self) -> u32 {
        self.freed_blocks + self.dirty.blocks + self.clean.blocks
    }

    /// Takes blocks that a logged record has freed, and that no channel can reach.
    pub fn free(&mut self, run: Range<u32>) {
        self.freed_blocks += run.len() as u32;
        self.freed.push(run);
    }

    /// Makes everything written so far stable.
    pub fn flush(&mut self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        device.flush()?;
        self.freed.drain(..).for_each(|run| self.dirty.add(run));
        self.freed_blocks = 0;
        Ok(())
    }

    /// A run of up to `wanted` zeroed blocks, at `goal` if that is free. `None` if no block is.
    pub fn allocate(
        &mut self,
        device: &mut dyn BlockDevice,
        goal: Option<u32>,
        wanted: u32,
    ) -> moneta_block::Result<Option<Range<u32>>> {
        if self.clean.blocks < wanted && self.clean.blocks < self.free_blocks() {
            let batch = (self.cleaned / 2)
                .clamp(CLEANED_AT_ONCE.0, CLEANED_AT_ONCE.1)
                .max(wanted - self.clean.blocks);
            self.clean_more(device, goal, batch)?;
            self.cleaned = self.cleaned.saturating_add(batch);
        }
        Ok(self.clean.take(goal, wanted))
    }

    /// As `allocate`, but the blocks may hold anything.
    pub fn preallocate(
        &mut self,
        device: &mut dyn BlockDevice,
        goal: Option<u32>,
        wanted: u32,
    ) -> moneta_block::Result<Option<Range<u32>>> {
        if self.dirty.blocks < wanted && self.freed_blocks > 0 {
            self.flush(device)?;
        }
        Ok(self.dirty.take(goal, wanted).or_else(|| self.clean.take(goal, wanted)))
    }

    fn clean_more(
        &mut self,
        device: &mut dyn BlockDevice,
        goal: Option<u32>,
        mut wanted: u32,
    ) -> moneta_block::Result<()> {
        if self.dirty.blocks < wanted {
            self.flush(device)?;
        }
        // If the goal is clean already, the file goes on after that run.
        let goal = goal.map(|goal| self.clean.ends.get(&goal).copied().unwrap_or(goal));
        let mut zeroed = Vec::new();
        while let Some(run) = (wanted > 0).then(|| self.dirty.take(goal, wanted)).flatten() {
            device.zero(u64::from(run.start) * BLOCK_BYTES..u64::from(run.end) * BLOCK_BYTES)?;
            wanted -= run.len() as u32;
            zeroed.push(run);
        }
        self.flush(device)?;
        zeroed.into_iter().for_each(|run| self.clean.add(run));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_join_and_are_taken_by_goal_then_fit_then_length() {
        let mut runs = Runs::default();
        [0..4, 10..12, 14..20, 12..14, 30..36].into_iter().for_each(|run| runs.add(run));
        assert_eq!(runs.take(Some(10), 2), Some(10..12));
        assert_eq!(runs.take(Some(5), 5), Some(30..35));
        assert_eq!(runs.take(None, 100), Some(12..20));
        assert_eq!(runs.blocks, 5);
    }
}
