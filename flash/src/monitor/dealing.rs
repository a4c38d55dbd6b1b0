//! Chooses a new tenant's dies, and the blocks of them that it sees.

use std::cmp::Reverse;

use super::ledger::Ledger;
use crate::block_map::BlockMap;
use crate::{Error, Result};

/// One of a die's blocks in this many is kept to replace those that fail, and to make room when the die moves.
const BLOCKS_PER_SPARE: u32 = 64;
/// The size of a tenant that takes all the free dies that it can.
pub const ALL: u64 = u64::MAX;

pub struct Deal {
    pub homes: Vec<u32>,
    pub map: BlockMap,
}

/// A tenant has equally many dies on each of its channels, and as many channels as it can. With 0 for `bytes` it gets
/// a quarter of the array's dies, or what is left. `allowed` is a set of channels.
pub fn deal(ledger: &Ledger, bytes: u64, allowed: u64) -> Result<Deal> {
    let geometry = ledger.geometry;
    let free = free_dies(ledger, allowed);
    let shapes = (1..=geometry.dies as usize)
        .flat_map(|dies| (1..=free.len()).map(move |channels| (channels, dies)))
        .filter(|&(channels, dies)| free[channels - 1].len() >= dies);
    let mut deals: Vec<Deal> =
        shapes.filter_map(|(channels, dies)| lay_out(ledger, &free[..channels], dies)).collect();
    let capacity = |deal: &Deal| deal.map.geometry(geometry).capacity();
    let is_enough = |deal: &Deal| match bytes {
        0 => 4 * deal.homes.len() as u32 >= geometry.all_dies(),
        bytes => capacity(deal) >= bytes,
    };
    let largest = (0..deals.len()).max_by_key(|&index| (capacity(&deals[index]), Reverse(index)));
    match (deals.iter().position(is_enough), largest) {
        (Some(index), _) => Ok(deals.swap_remove(index)),
        (None, Some(index)) if bytes == 0 || bytes == ALL => Ok(deals.swap_remove(index)),
        (None, Some(index)) => Err(Error::Refused(format!(
            "the free dies hold {} MiB, and the tenant needs {} MiB. Ask for less, or release another tenant",
            capacity(&deals[index]) >> 20,
            bytes.div_ceil(1 << 20)
        ))),
        (None, None) => Err(no_dies()),
    }
}

fn no_dies() -> Error {
    let remedy = "on the channels that the tenant may use, no die is free, or the free ones have too few good blocks. Release another tenant, or use a new and larger image from `moneta format --media slc --open-channel`";
    Error::Refused(remedy.into())
}

/// For each allowed channel its free dies, the least worn first. The channels that have most come first.
fn free_dies(ledger: &Ledger, allowed: u64) -> Vec<Vec<u32>> {
    let geometry = ledger.geometry;
    // One die that is nearly worn out would make all the tenant's dies as small.
    let most = (0..geometry.all_dies()).map(|die| ledger.good_blocks(die).count()).max();
    let is_usable =
        |&die: &u32| ledger.is_free(die) && Some(2 * ledger.good_blocks(die).count()) >= most;
    let on_channel = |channel: u32| {
        let all = channel * geometry.dies..(channel + 1) * geometry.dies;
        let mut dies: Vec<_> = all.filter(is_usable).collect();
        dies.sort_by_cached_key(|&die| ledger.mean_erases(die) as u32);
        dies
    };
    let channels = (0..geometry.channels).filter(|channel| allowed >> channel & 1 == 1);
    let mut channels: Vec<_> = channels.map(on_channel).collect();
    channels.sort_by_key(|dies| Reverse(dies.len()));
    channels
}

/// `None` if the dies have too few good blocks.
fn lay_out(ledger: &Ledger, channels: &[Vec<u32>], dies: usize) -> Option<Deal> {
    let homes: Vec<u32> = channels.iter().flat_map(|free| &free[..dies]).copied().collect();
    let mut good: Vec<Vec<u32>> =
        homes.iter().map(|&die| ledger.good_blocks(die).collect()).collect();
    let mut take_root = || {
        let richest = (0..good.len()).max_by_key(|&die| good[die].len())?;
        Some((richest as u32, good[richest].pop()?))
    };
    let roots = [take_root()?, take_root()?];
    let spares = ledger.geometry.die_blocks().div_ceil(BLOCKS_PER_SPARE) as usize;
    let die_blocks = good.iter().map(Vec::len).min()?.checked_sub(spares).filter(|&it| it > 0)?;
    let seen = good.iter().flat_map(|blocks| &blocks[..die_blocks]).copied();
    let map = BlockMap {
        channels: channels.len() as u32,
        dies: dies as u32,
        die_blocks: die_blocks as u32,
        root_dies: roots.map(|(die, _)| die),
        physical: seen.chain(roots.map(|(_, block)| block)).collect(),
        lost: Vec::new(),
    };
    Some(Deal { homes, map })
}
