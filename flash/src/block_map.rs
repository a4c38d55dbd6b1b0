//! Where a tenant's blocks are. The monitor keeps this, and the tenant's library has a copy.

use moneta_abi::nand::Geometry;
use serde::{Deserialize, Serialize};

/// A tenant's blocks are numbered die by die, as an array's are. The two that hold its root record come last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BlockMap {
    pub channels: u32,
    /// On each channel.
    pub dies: u32,
    pub die_blocks: u32,
    /// The tenant's dies that have the root record's blocks.
    pub root_dies: [u32; 2],
    /// Each block's number in the array.
    #[serde(with = "runs")]
    pub physical: Vec<u32>,
    pub lost: Vec<LostPage>,
}

/// A page that could not be read when its block moved. Reads of it must go on failing until the next erase.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LostPage {
    pub block: u32,
    pub page: u32,
    /// Of the block that it moved to, at that time.
    pub erases: u32,
}

/// What the monitor tells a tenant's library.
#[derive(Serialize, Deserialize)]
pub struct Holding {
    pub map: BlockMap,
    pub erase_ns: u32,
    pub endurance: u32,
}

impl BlockMap {
    /// Planes are hidden, since a block's replacement may be in another.
    pub fn geometry(&self, array: Geometry) -> Geometry {
        let Self { channels, dies, die_blocks: blocks, .. } = *self;
        Geometry { channels, dies, planes: 1, blocks, ..array }
    }

    pub fn root_blocks(&self) -> [u32; 2] {
        [0, 1].map(|index| self.channels * self.dies * self.die_blocks + index)
    }

    pub fn die_of(&self, block: u32) -> usize {
        let root = block.checked_sub(self.root_blocks()[0]);
        root.map_or(block / self.die_blocks, |index| self.root_dies[index as usize]) as usize
    }

    /// The other methods are only for a map that passes.
    pub fn fits(&self, array: Geometry) -> bool {
        (1..=array.channels).contains(&self.channels)
            && (1..=array.dies).contains(&self.dies)
            && (1..=array.die_blocks()).contains(&self.die_blocks)
            && self.root_dies.iter().all(|&die| die < self.channels * self.dies)
            && self.physical.len() == self.root_blocks()[1] as usize + 1
            && self.physical.iter().all(|&block| block < array.all_blocks())
            && self.lost.iter().all(|lost| (lost.block as usize) < self.physical.len())
    }
}

/// Blocks that follow each other are stored as the first and their count.
mod runs {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    /// As many as the largest array can have.
    const MAX_BLOCKS: u64 = 1 << 25;

    pub fn serialize<S: Serializer>(blocks: &[u32], to: S) -> Result<S::Ok, S::Error> {
        let runs = blocks.chunk_by(|a, b| a + 1 == *b).map(|run| (run[0], run.len() as u32));
        runs.collect::<Vec<_>>().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u32>, D::Error> {
        let runs = Vec::<(u32, u32)>::deserialize(from)?;
        if runs.iter().map(|run| u64::from(run.1)).sum::<u64>() > MAX_BLOCKS {
            return Err(D::Error::custom("too many blocks"));
        }
        Ok(runs.into_iter().flat_map(|(first, count)| first..first.saturating_add(count)).collect())
    }
}
