use std::collections::VecDeque;

use moneta_abi::nand::{BlockState, Owner, Request, Rights, Spec};
use moneta_abi::{ChannelId, Completion};
use moneta_driver::Clock;

use super::event::Event;
use crate::{Ended, Error, Flash, Result};

/// The owner of every block of a volume.
pub const OWNER: Owner = Owner::new(4095).expect("it is the highest");

pub struct DevicePort {
    flash: Flash,
    spec: Spec,
    /// One for each of the flash's channels, so that none can be full.
    queues: Vec<ChannelId>,
    running: usize,
    ended: VecDeque<(Event, Vec<u8>)>,
    /// A simulated clock stands still while the device is idle. This is the time that it has missed.
    skipped_ns: u64,
}

impl DevicePort {
    pub fn new(mut flash: Flash) -> Result<Self> {
        let spec = *flash.driver().lock().media().as_nand().ok_or(Error::NoFlash)?;
        let blocks = spec.geometry.all_blocks() / spec.geometry.channels;
        let mut open = |channel: u32| {
            let queue = flash.open_queue(OWNER, Completion::Dma)?;
            flash.grant(queue, channel * blocks..(channel + 1) * blocks, Rights::ALL)?;
            Ok(queue)
        };
        let queues = (0..spec.geometry.channels).map(&mut open).collect::<Result<_>>()?;
        Ok(Self { flash, spec, queues, running: 0, ended: VecDeque::new(), skipped_ns: 0 })
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    #[inline(never)]
    pub fn now_ns(&self) -> u64 {
        self.flash.driver().lock().now_ns() + self.skipped_ns
    }

    pub fn states(&mut self, blocks: std::ops::Range<u32>) -> Result<Vec<BlockState>> {
        self.flash.states(blocks)
    }

    pub fn claim(&mut self) -> Result<()> {
        self.flash.claim(self.queues[0], 0..self.spec.geometry.all_blocks(), Rights::ALL)
    }

    pub fn start(&mut self, die: usize, request: Request, data: &[u8]) -> Result<()> {
        let queue = self.queues[die / self.spec.geometry.dies as usize];
        self.running += 1;
        self.flash.submit(queue, request, data, die as u64)
    }

    pub fn next_event(&mut self, deadline_ns: u64) -> Result<Option<(Event, Vec<u8>)>> {
        if self.ended.is_empty() && self.running > 0 {
            let ended = self.flash.wait_until(deadline_ns.saturating_sub(self.skipped_ns))?;
            self.running -= ended.len();
            let event =
                |it: Ended| (Event { die: it.token as usize, outcome: it.outcome }, it.data);
            self.ended.extend(ended.into_iter().map(event));
        } else if self.ended.is_empty() && deadline_ns != u64::MAX {
            let is_simulated = self.flash.driver().lock().clock() == Clock::Simulated;
            self.skipped_ns +=
                if is_simulated { deadline_ns.saturating_sub(self.now_ns()) } else { 0 };
        }
        Ok(self.ended.pop_front())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.flash.flush()
    }
}
