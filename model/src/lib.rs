//! The `model` back end: a software device behind the gateware's registers, on the same images. It
//! moves data at once, and ends each request at the time at which the gateware would.

mod device;
mod interrupts;
mod media;
mod nand;
mod network;
mod pcm;
mod queues;
mod registers;
mod request;
mod table;
mod timing;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use moneta_abi::link::{TICKS_PER_NS, Ticks};
use moneta_abi::media::Wear;
use moneta_abi::nand::BlockState;
use moneta_driver::{Backend, BackendError, ChannelMemory, Clock, Lateness, Link, Progress};
use moneta_image::{Image, NandImage};

use device::Device;

enum Time {
    Wall(Instant),
    Computed(Ticks),
}

pub struct Model {
    device: Device,
    time: Time,
    alarm: Ticks,
    power_fails_at: Option<Ticks>,
    /// A store cannot fail, so its failure waits here for the next poll or load.
    failure: Option<BackendError>,
}

impl Model {
    /// A device that keeps real time.
    pub fn new(image: Image) -> Result<Self, BackendError> {
        Ok(Self::on(Device::new(image)?, Time::Wall(Instant::now())))
    }

    /// A device whose clock jumps from one event to the next. It shows the times that the model
    /// computes, whatever the host can keep up with.
    pub fn computing(image: Image) -> Result<Self, BackendError> {
        Ok(Self::on(Device::new(image)?, Time::Computed(0)))
    }

    /// As `new`, with NAND controllers.
    pub fn nand(image: NandImage) -> Result<Self, BackendError> {
        Ok(Self::on(Device::nand(image)?, Time::Wall(Instant::now())))
    }

    /// As `computing`, with NAND controllers.
    pub fn computing_nand(image: NandImage) -> Result<Self, BackendError> {
        Ok(Self::on(Device::nand(image)?, Time::Computed(0)))
    }

    fn on(device: Device, time: Time) -> Self {
        Self { device, time, alarm: Ticks::MAX, power_fails_at: None, failure: None }
    }

    /// Cuts the power of a device with NAND, whatever it is doing.
    pub fn into_flash(self) -> Option<NandImage> {
        self.device.flash.map(|flash| flash.image)
    }

    /// Makes it stop, whatever it is doing, once its clock reaches a time.
    pub fn with_power_until(self, ns: u64) -> Self {
        Self { power_fails_at: Some(ns.saturating_mul(TICKS_PER_NS)), ..self }
    }

    /// Puts it behind another link than the reference one.
    pub fn on_link(mut self, link: &Link) -> Self {
        self.device.core.timing = timing::Timing::new(link);
        self
    }

    fn now(&self) -> Ticks {
        match self.time {
            Time::Wall(start) => start.elapsed().as_nanos() as u64 * TICKS_PER_NS,
            Time::Computed(now) => now,
        }
    }

    /// Does all that is due. A computed clock first moves to the next event, but not past `limit`.
    fn advance(&mut self, limit: Ticks) -> Result<(), BackendError> {
        self.failure.take().map_or(Ok(()), Err)?;
        if let Time::Computed(now) = &mut self.time {
            *now = self.device.next_event().unwrap_or(limit).min(limit).max(*now);
        }
        if self.device.is_instant() {
            // Reading the clock would be much of a request's cost.
            while self.device.handle_next(Ticks::MAX, |_| {})? {}
        }
        while self.device.next_event().is_some() && self.device.handle_next(self.now(), |_| {})? {}
        Ok(self.device.media.run_background()?)
    }
}

impl Backend for Model {
    fn name(&self) -> &'static str {
        "model"
    }

    fn clock(&self) -> Clock {
        match self.time {
            Time::Wall(_) => Clock::Wall,
            Time::Computed(_) => Clock::Simulated,
        }
    }

    fn now_ns(&self) -> u64 {
        self.now() / TICKS_PER_NS
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.store_late(offset, value, 0);
    }

    fn store_late(&mut self, offset: u64, value: u64, late_ns: u64) {
        if !self.device.is_instant() {
            return self.device.store(
                self.now().saturating_sub(late_ns * TICKS_PER_NS),
                offset,
                value,
            );
        }
        match self.device.try_at_once(offset, value) {
            Ok(true) => {}
            Ok(false) => self.device.store(0, offset, value),
            Err(error) => self.failure = Some(error),
        }
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        let answered = self.now()
            + if offsets.is_empty() || self.device.is_instant() {
                0
            } else {
                self.device.core.timing.load()
            };
        while {
            self.advance(answered)?;
            self.now() < answered
        } {}
        Ok(offsets.iter().map(|&offset| self.device.load(answered, offset)).collect())
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        Ok(self.device.map(memory))
    }

    fn unmap(&mut self, bus_address: u64) {
        self.device.unmap(bus_address);
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        if self.power_fails_at.is_some_and(|time| self.now() >= time) {
            return Err("its power has failed".into());
        }
        let limit = self.alarm.min(self.power_fails_at.unwrap_or(Ticks::MAX));
        self.advance(self.device.next_event().unwrap_or(0).min(limit))?;
        Ok(self.device.take_progress())
    }

    fn set_alarm(&mut self, at_ns: Option<u64>) {
        self.alarm = at_ns.map_or(Ticks::MAX, |ns| ns.saturating_mul(TICKS_PER_NS));
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        self.device.flash.iter_mut().try_for_each(|flash| flash.image.flush())?;
        Ok(self.device.media.flush()?)
    }

    fn deallocate(&mut self, range: Range<u64>) -> Result<(), BackendError> {
        Ok(self.device.media.deallocate(range)?)
    }

    fn holes(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>, BackendError> {
        Ok(self.device.media.holes(range)?)
    }

    fn wear(&self) -> Option<Wear> {
        self.device.media.wear().filter(|_| self.device.flash.is_none())
    }

    fn block_states(&mut self) -> Option<Vec<BlockState>> {
        self.device.flash.as_mut()?.image.states().ok()
    }

    fn link(&self) -> Option<Link> {
        Some(self.device.core.timing.link().clone())
    }

    fn lateness(&self) -> Option<Lateness> {
        Some(self.device.lateness)
    }
}
