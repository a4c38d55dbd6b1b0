//! The device's flash, and who may use which of its blocks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::nand::{
    BlockState, Fault, Geometry, Outcome, Owner, Request, Rights, STATE_REGIONS,
};
use moneta_abi::{ChannelId, Completion, Tag, table};
use moneta_block::blocks_around;
use moneta_driver::{Done, Doorbells, Driver, OpenChannel, Usage};

use crate::queue::Queue;
use crate::{Ended, Error, Result};

/// The most of the driver's commands in the device at once, so that clients keep most of the tags.
const OWN_DEPTH: usize = 16;

/// Each channel works for an owner, and is granted only that owner's blocks. A block gets a new owner only
/// by a command that also erases it.
pub struct Flash {
    driver: Driver,
    geometry: Geometry,
    channels: BTreeMap<ChannelId, Owner>,
    /// This process's own, with the driver's.
    queues: BTreeMap<ChannelId, Queue>,
    ended: Vec<Ended>,
}

impl Flash {
    pub fn new(driver: Driver) -> Result<Self> {
        let (geometry, memory) = {
            let device = driver.lock();
            (device.flash_geometry().ok_or(Error::NoFlash)?, Arc::clone(device.own_memory()))
        };
        // The first tag is for the driver's updates of the permission table.
        let own = Queue::new(ChannelId::DRIVER, memory, Completion::Dma, Tag::FIRST.bit());
        Ok(Self {
            driver,
            geometry,
            channels: BTreeMap::new(),
            queues: [(ChannelId::DRIVER, own)].into(),
            ended: Vec::new(),
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn driver(&self) -> &Driver {
        &self.driver
    }

    /// Opens a channel whose doorbells another process rings. It has no grants.
    pub fn open_channel(&mut self, owner: Owner) -> Result<OpenChannel> {
        self.open(owner, Doorbells::Relayed)
    }

    /// Opens a channel for [`submit`](Self::submit). It has no grants.
    pub fn open_queue(&mut self, owner: Owner, completion: Completion) -> Result<ChannelId> {
        let OpenChannel { id, memory, .. } = self.open(owner, Doorbells::Local)?;
        self.queues.insert(id, Queue::new(id, memory, completion, 0));
        Ok(id)
    }

    fn open(&mut self, owner: Owner, doorbells: Doorbells) -> Result<OpenChannel> {
        let mut device = self.driver.lock();
        let channel = device.open_channel(doorbells)?;
        device.set_user(channel.id, owner.number() as u32);
        self.channels.insert(channel.id, owner);
        Ok(channel)
    }

    /// Takes a channel back once its last command has ended. Its owner keeps its blocks.
    pub fn close_channel(&mut self, channel: ChannelId) -> Result<Usage> {
        self.channels.remove(&channel).ok_or(Error::NoChannel)?;
        self.queues.remove(&channel);
        self.ended.retain(|ended| ended.queue != channel);
        Ok(self.driver.lock().close_channel(channel)?)
    }

    /// Gives a channel these rights on some blocks, in place of any that it had there. Blocks with no owner are
    /// first erased, and become those of the channel's owner. If any has another owner, nothing changes.
    pub fn claim(&mut self, channel: ChannelId, blocks: Range<u32>, rights: Rights) -> Result<()> {
        let owner = *self.channels.get(&channel).ok_or(Error::NoChannel)?;
        let states = blocks.clone().zip(self.states(blocks.clone())?);
        let others: Vec<_> = states.filter(|(_, state)| state.owner != Some(owner)).collect();
        if let Some((block, _)) = others.iter().find(|(_, state)| state.owner.is_some()) {
            return Err(Error::Owned(*block));
        }
        self.assign(others.into_iter().map(|(block, _)| block), Some(owner))?;
        self.grant(channel, blocks, rights)
    }

    /// As `claim`, for blocks that the caller knows to be those of the channel's owner.
    pub(crate) fn grant(
        &mut self,
        channel: ChannelId,
        blocks: Range<u32>,
        rights: Rights,
    ) -> Result<()> {
        let [pages, states] = self.extents(blocks);
        let mut device = self.driver.lock();
        device.grant(channel, pages, table::Rights { read: rights.read, write: rights.program })?;
        Ok(device.grant(channel, states, table::Rights { read: true, write: rights.erase })?)
    }

    /// Takes an owner's blocks in a range from all its channels, and erases them. They then have no owner.
    pub fn release(&mut self, owner: Owner, blocks: Range<u32>) -> Result<()> {
        let states = blocks.clone().zip(self.states(blocks.clone())?);
        self.revoke(owner, blocks)?;
        self.assign(
            states.filter(|(_, state)| state.owner == Some(owner)).map(|(block, _)| block),
            None,
        )
    }

    /// Once this returns, none of an owner's commands can touch the blocks.
    pub(crate) fn revoke(&mut self, owner: Owner, blocks: Range<u32>) -> Result<()> {
        let extents = self.extents(blocks).concat();
        let channels = self.channels.iter().filter(|(_, its_owner)| **its_owner == owner);
        let grants = channels
            .flat_map(|(&channel, _)| extents.iter().map(move |extent| (channel, extent.clone())));
        Ok(self.driver.lock().revoke(grants)?)
    }

    pub(crate) fn has_channel(&self, owner: Owner) -> bool {
        self.channels.values().any(|&its_owner| its_owner == owner)
    }

    /// The permission table's extents for some blocks' pages, and for their states.
    fn extents(&self, blocks: Range<u32>) -> [Vec<Range<u32>>; 2] {
        [0, STATE_REGIONS * MAX_CAPACITY].map(|base| {
            let ranges = self.geometry.address_ranges(blocks.clone());
            ranges.map(|range| blocks_around(&(base + range.start..base + range.end))).collect()
        })
    }

    pub(crate) fn assign(
        &mut self,
        blocks: impl Iterator<Item = u32>,
        owner: Option<Owner>,
    ) -> Result<()> {
        for Ended { request, outcome, .. } in
            self.run_own(blocks.map(|block| Request::Assign { block, owner }))?
        {
            // A block that is bad, or has just become so, has still given up its pages.
            if !matches!(
                outcome,
                Outcome::Ok | Outcome::Fault(Fault::BadBlock | Fault::EraseFailed)
            ) {
                return Err(Error::Failed(request, outcome));
            }
        }
        Ok(())
    }

    /// Asks the device for the state of each of some blocks.
    pub fn states(&mut self, blocks: Range<u32>) -> Result<Vec<BlockState>> {
        if blocks.end > self.geometry.all_blocks() {
            return Err(Error::NoBlock(blocks.end - 1));
        }
        let decode = |Ended { request, outcome, data, .. }| {
            BlockState::from_bytes(&data).ok_or(Error::Failed(request, outcome))
        };
        self.run_own(blocks.map(|block| Request::State { block }))?
            .into_iter()
            .map(decode)
            .collect()
    }

    fn run_own(&mut self, requests: impl Iterator<Item = Request>) -> Result<Vec<Ended>> {
        self.run_own_with(requests.map(|request| (request, &[][..])))
    }

    /// Runs commands on the driver's channel, and returns them in the order given.
    pub(crate) fn run_own_with<'a>(
        &mut self,
        commands: impl Iterator<Item = (Request, &'a [u8])>,
    ) -> Result<Vec<Ended>> {
        for (token, (request, data)) in (0..).zip(commands) {
            self.wait_for_own(OWN_DEPTH - 1)?;
            self.start(ChannelId::DRIVER, request, data, token)?;
        }
        self.wait_for_own(0)?;
        let mut own: Vec<Ended> =
            self.ended.extract_if(.., |it| it.queue == ChannelId::DRIVER).collect();
        own.sort_by_key(|ended| ended.token);
        Ok(own)
    }

    /// Starts a command. `data` is a program's, and otherwise empty. A queue holds 64 commands, or 32 of over
    /// 16 KiB. Those for one die run in the order given, except that reads may pass the others if they can suspend.
    pub fn submit(
        &mut self,
        queue: ChannelId,
        request: Request,
        data: &[u8],
        token: u64,
    ) -> Result<()> {
        self.channels.get(&queue).ok_or(Error::NoChannel)?;
        self.start(queue, request, data, token)
    }

    fn start(&mut self, queue: ChannelId, request: Request, data: &[u8], token: u64) -> Result<()> {
        let queue = self.queues.get_mut(&queue).ok_or(Error::NoChannel)?;
        queue.start(&mut self.driver.lock(), self.geometry, request, data, token)
    }

    /// Waits until at least one command has ended. It returns none only if none is in flight.
    pub fn wait(&mut self) -> Result<Vec<Ended>> {
        self.wait_until(u64::MAX)
    }

    /// As `wait`, but it also returns when the device's clock reaches `deadline_ns`.
    pub fn wait_until(&mut self, deadline_ns: u64) -> Result<Vec<Ended>> {
        if self.ended.is_empty() && !self.queues.values().all(|queue| queue.len() == 0) {
            self.collect(deadline_ns)?;
        }
        Ok(std::mem::take(&mut self.ended))
    }

    /// One queue's oldest command that has ended. Without `waits`, the device runs for at most a step.
    pub(crate) fn next_of(&mut self, queue: ChannelId, waits: bool) -> Result<Option<Ended>> {
        let mut may_run = true;
        loop {
            if let Some(index) = self.ended.iter().position(|it| it.queue == queue) {
                return Ok(Some(self.ended.remove(index)));
            } else if !may_run || self.queues.get(&queue).is_none_or(|queue| queue.len() == 0) {
                return Ok(None);
            } else if waits {
                self.collect(u64::MAX)?;
            } else {
                let mut device = self.driver.lock();
                let done = device.step().map(|_| device.take_done())?;
                drop(device);
                self.finish(done);
                may_run = false;
            }
        }
    }

    fn wait_for_own(&mut self, in_flight: usize) -> Result<()> {
        while self.queues[&ChannelId::DRIVER].len() > in_flight {
            self.collect(u64::MAX)?;
        }
        Ok(())
    }

    fn collect(&mut self, deadline_ns: u64) -> Result<()> {
        let mut done = Vec::new();
        self.driver.lock().wait_until(deadline_ns, "end a command", |device| {
            done = device.take_done();
            Ok(!done.is_empty())
        })?;
        self.finish(done);
        Ok(())
    }

    fn finish(&mut self, done: Vec<Done>) {
        let finish = |done: Done| self.queues.get_mut(&done.channel)?.finish(done);
        self.ended.extend(done.into_iter().filter_map(finish));
    }

    /// Makes every program and erase that has ended survive a crash of the host.
    pub fn flush(&mut self) -> Result<()> {
        Ok(self.driver.lock().flush()?)
    }
}
