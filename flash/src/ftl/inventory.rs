//! Sorts the blocks at a mount: those in use, the free ones, and the spares.

use std::collections::{BTreeMap, BTreeSet};

use moneta_abi::nand::BlockState;

use super::array::Array;
use super::blocks::Blocks;
use super::layout::{Block, Lpn};
use super::queues::CommandId;
use super::table::Map;

/// What a checkpoint or a scan gives.
pub struct Found {
    /// Of each valid page.
    pub owners: Map,
    pub next_id: CommandId,
    /// See `Ftl::mount`.
    pub is_clean: bool,
    /// Pages that have a newer version on flash which cannot be read, and was never flushed.
    pub half_written: Vec<Lpn>,
}

/// Gives the array its blocks, and makes it read-only if a die has too few good ones. Returns the blocks that hold
/// only garbage, which the caller must erase before any is allocated.
pub fn take(array: &mut Array, used: &[(Block, BlockState)], owners: Map) -> Vec<Block> {
    let layout = array.layout;
    let mut in_use = BTreeSet::new();
    for (page, _) in owners.iter() {
        in_use.insert(layout.split(page).0);
    }
    let states: BTreeMap<Block, BlockState> = used.iter().copied().collect();
    let bad = used.iter().filter(|(_, state)| state.is_bad).map(|&(block, _)| block);
    let mut excluded: BTreeSet<Block> = bad.chain(layout.metadata_blocks()).collect();

    array.scheduler.spares.unused.clear();
    for die in 0..layout.dies() {
        let all = layout.blocks_of(die);
        let good = all.len() - excluded.range(all.clone()).count();
        array.is_read_only |= good < layout.die_blocks as usize;
        let unused = all.rev().filter(|block| !excluded.contains(block) && !in_use.contains(block));
        let spares: Vec<_> = unused.take(good.saturating_sub(layout.die_blocks as usize)).collect();
        excluded.extend(&spares);
        array.scheduler.spares.unused.push(spares);
    }

    let not_fresh = excluded.iter().chain(states.keys()).chain(&in_use).copied().collect();
    let mut blocks = Blocks::new(
        layout,
        (0..layout.dies()).map(|die| layout.blocks_of(die)).collect(),
        not_fresh,
    );
    let mut garbage = Vec::new();
    for (&block, state) in
        states.iter().filter(|(it, _)| !excluded.contains(it) && !in_use.contains(it))
    {
        let is_erased = state.write_pointer == 0 && !state.is_erasing;
        blocks.adopt(block, state.erases, is_erased);
        garbage.extend((!is_erased).then_some(block));
    }
    for block in &in_use {
        blocks.adopt(*block, states.get(block).map_or(0, |state| state.erases), false);
    }
    array.mount(blocks, owners);
    in_use.into_iter().for_each(|block| array.blocks.close(block));
    garbage
}
