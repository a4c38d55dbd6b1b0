//! The driver's copy of the permission table: grants, their merging, revocation and eviction, and
//! the batches of entries that bring the device's copy up to date.

mod forest;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use moneta_abi::ChannelId;
use moneta_abi::table::{Entry, Extent, MAX_BATCH, NodeIndex};

use forest::Forest;

/// More entries than one insertion or removal changes: colours stay on the host, and there are at
/// most three rotations.
const MAX_CHANGES_PER_STEP: usize = 16;

pub struct Permissions {
    forest: Forest,
    /// Each ends between two steps, so the device only ever holds whole trees.
    batches: Vec<Vec<Entry>>,
    /// Eviction goes round the table like a clock's hand.
    hand: NodeIndex,
    evictions: u64,
    /// Whom each channel works for.
    users: Vec<u32>,
}

impl Permissions {
    pub fn new(nodes: usize) -> Self {
        let users = vec![0; ChannelId::LIMIT];
        Self { forest: Forest::new(nodes), batches: Vec::new(), hand: 0, evictions: 0, users }
    }

    pub fn set_user(&mut self, channel: ChannelId, user: u32) {
        self.users[channel.index()] = user;
    }

    /// Gives a channel exactly these rights on these blocks, in one node. The node takes in any
    /// neighbour with the same rights.
    pub fn grant(&mut self, channel: ChannelId, mut extent: Extent) {
        let Extent { first, last, rights } = extent;
        let covering = |block: Option<u32>| {
            let index = self.forest.at_or_after(channel, block?)?;
            Some(self.forest[index])
                .filter(|held| Some(held.first) <= block && held.rights == rights)
        };
        if covering(Some(first)).is_some_and(|held| held.last >= last) {
            return;
        }
        extent.first = covering(first.checked_sub(1)).map_or(first, |below| below.first);
        extent.last = covering(last.checked_add(1)).map_or(last, |above| above.last);
        self.revoke(channel, extent.first, extent.last);
        self.insert(channel, extent);
    }

    /// Takes blocks `first..=last` out of a channel's tree.
    pub fn revoke(&mut self, channel: ChannelId, first: u32, last: u32) {
        while let Some(index) = self
            .forest
            .at_or_after(channel, first)
            .filter(|&index| self.forest[index].first <= last)
        {
            let held = self.forest[index];
            let below = (held.first < first).then(|| Extent { last: first - 1, ..held });
            let above = (held.last > last).then(|| Extent { first: last + 1, ..held });
            match below.or(above) {
                Some(rest) => self.forest.replace(index, rest),
                None => self.forest.remove(index),
            }
            self.end_step();
            if let (Some(_), Some(above)) = (below, above) {
                self.insert(channel, above);
            }
        }
    }

    fn insert(&mut self, channel: ChannelId, extent: Extent) {
        if self.forest.in_use() == self.forest.capacity() {
            self.evict();
        }
        self.forest.insert(channel, extent);
        self.end_step();
    }

    /// Frees a node of the user who has most, from that user's largest tree. So nobody can crowd the
    /// others out, with one channel or with many.
    fn evict(&mut self) {
        let size = |channel| self.forest.size(channel);
        let holders = (0..ChannelId::LIMIT).filter_map(ChannelId::new).filter(|&it| size(it) > 0);
        let mut held = BTreeMap::<u32, usize>::new();
        for channel in holders.clone() {
            *held.entry(self.users[channel.index()]).or_default() += size(channel);
        }
        let greediest = holders.max_by_key(|&it| (held[&self.users[it.index()]], size(it)));
        loop {
            self.hand = (self.hand + 1) % self.forest.capacity() as NodeIndex;
            if self.forest.owner(self.hand) == greediest {
                break;
            }
        }
        self.forest.remove(self.hand);
        self.evictions += 1;
        self.end_step();
    }

    fn end_step(&mut self) {
        if self.forest.changes() + MAX_CHANGES_PER_STEP > MAX_BATCH {
            self.batches.push(self.forest.take_changes());
        }
    }

    /// The updates that the device has not had, to be applied in order.
    pub fn take_batches(&mut self) -> Vec<Vec<Entry>> {
        if self.forest.changes() > 0 {
            self.batches.push(self.forest.take_changes());
        }
        std::mem::take(&mut self.batches)
    }

    /// The extent of a channel that holds a block.
    pub fn extent_at(&self, channel: ChannelId, block: u32) -> Option<Extent> {
        self.forest
            .at_or_after(channel, block)
            .map(|index| self.forest[index])
            .filter(|held| held.first <= block)
    }

    pub fn nodes_in_use(&self) -> usize {
        self.forest.in_use()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }
}
