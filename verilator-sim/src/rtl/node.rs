//! The simulated device as a node of a cluster, where the fabric moves its time on.

use std::sync::Arc;

use moneta_abi::CYCLE_NS;
use moneta_abi::media::Wear;
use moneta_driver::{Backend, BackendError, ChannelMemory, Progress};
use moneta_fabric::{Frame, Node, Station};
use moneta_image::Image;

use super::{Options, Rtl};
use crate::mac::Mac;

struct RtlNode {
    rtl: Rtl,
}

impl Rtl {
    /// Powers up a core with an Ethernet port. Without an image it is a network card.
    pub fn node(
        image: Option<Image>,
        options: &Options,
        station: Station,
    ) -> Result<Box<dyn Node>, BackendError> {
        let rtl = Self::power_up(image, None, options, Some(station))?;
        Ok(Box::new(RtlNode { rtl }))
    }
}

impl RtlNode {
    fn mac(&mut self) -> &mut Mac {
        self.rtl.mac.as_mut().expect("a node has a port")
    }
}

impl Node for RtlNode {
    fn name(&self) -> &'static str {
        self.rtl.name()
    }

    fn link(&self) -> Option<moneta_driver::Link> {
        self.rtl.link()
    }

    fn keeps_real_time(&self) -> bool {
        false
    }

    fn start_at(&mut self, ns: u64) {
        self.rtl.model.skip_to(ns / CYCLE_NS);
    }

    fn next_event_ns(&self) -> Option<u64> {
        self.rtl.next_cycle().map(|cycle| cycle * CYCLE_NS)
    }

    fn run_until(&mut self, ns: u64, microseconds: u32) -> Result<(), BackendError> {
        let (pin, last) = (self.mac().microseconds, ns / CYCLE_NS);
        self.rtl.model.set(pin, microseconds.into());
        while self.rtl.model.cycles() < last {
            match self.rtl.next_cycle().filter(|&cycle| cycle < last) {
                Some(_) => self.rtl.cycle()?,
                None => self.rtl.model.skip_to(last),
            }
        }
        Ok(())
    }

    fn receive(&mut self, ends_ns: u64, frame: Frame) {
        self.mac().receive(ends_ns, frame);
    }

    fn take_sent(&mut self) -> Option<(u64, Frame)> {
        self.mac().sent.pop_front()
    }

    fn take_progress(&mut self) -> Progress {
        self.rtl.take_progress()
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.rtl.store(offset, value);
    }

    fn start_load(&mut self, offsets: &[u64]) {
        self.rtl.host.start_load(self.rtl.ticks(), offsets);
    }

    fn finish_load(&mut self) -> Option<Vec<u64>> {
        self.rtl.host.finish_load()
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> u64 {
        self.rtl.host.map(memory)
    }

    fn unmap(&mut self, bus_address: u64) {
        self.rtl.unmap(bus_address);
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        self.rtl.flush()
    }

    fn wear(&self) -> Option<Wear> {
        self.rtl.wear().filter(|_| !self.rtl.ports.is_empty())
    }
}
