//! The model as a node of a cluster, where the fabric moves its time on.

use std::sync::Arc;

use moneta_abi::link::{TICKS_PER_NS, Ticks};
use moneta_abi::media::{Shape, Wear};
use moneta_abi::registers::RESET;
use moneta_driver::{BackendError, ChannelMemory, Link, Progress};
use moneta_fabric::{Frame, Node, Station};
use moneta_image::Image;

use super::Network;
use crate::Model;
use crate::device::Device;
use crate::timing::Timing;

struct ModelNode {
    device: Device,
    network: Network,
    /// The registers being read, and when the answers come.
    loading: Option<(Vec<u64>, Ticks)>,
}

impl Model {
    /// A device with an Ethernet port. Without an image it is a network card.
    pub fn node(image: Option<Image>, station: Station) -> Result<Box<dyn Node>, BackendError> {
        Self::node_on_link(image, station, &Link::default())
    }

    /// The same, behind another link than the reference one.
    pub fn node_on_link(
        image: Option<Image>,
        station: Station,
        link: &Link,
    ) -> Result<Box<dyn Node>, BackendError> {
        let has_media = image.is_some();
        let mut device = Device::new(
            image.map_or_else(|| Image::scratch(Shape { controllers: 1, lines: 1 }), Ok)?,
        )?;
        (device.has_media, device.is_clustered) = (has_media, station.cluster != 0);
        device.core.timing = Timing::new(link);
        Ok(Box::new(ModelNode { device, network: Network::new(station, 0), loading: None }))
    }
}

impl ModelNode {
    fn next_event(&self) -> Option<Ticks> {
        self.device.next_event().into_iter().chain(self.network.next_event()).min()
    }
}

impl Node for ModelNode {
    fn name(&self) -> &'static str {
        "model"
    }

    fn link(&self) -> Option<Link> {
        Some(self.device.core.timing.link().clone())
    }

    fn keeps_real_time(&self) -> bool {
        true
    }

    fn start_at(&mut self, ns: u64) {
        self.network.now = ns * TICKS_PER_NS;
    }

    fn next_event_ns(&self) -> Option<u64> {
        let answered =
            self.loading.as_ref().map(|&(_, time)| time).filter(|&time| time > self.network.now);
        self.next_event().into_iter().chain(answered).min().map(|time| time.div_ceil(TICKS_PER_NS))
    }

    fn run_until(&mut self, ns: u64, _: u32) -> Result<(), BackendError> {
        while let Some(time) = self.next_event().filter(|&time| time <= ns * TICKS_PER_NS) {
            let Self { device, network, .. } = self;
            network.now = network.now.max(time);
            let is_clustered = device.is_clustered;
            device.handle_next(network.now, |request| {
                if is_clustered {
                    network.route(request);
                }
            })?;
            network.run(device)?;
        }
        self.network.now = ns * TICKS_PER_NS;
        Ok(self.device.media.run_background()?)
    }

    fn receive(&mut self, ends_ns: u64, frame: Frame) {
        self.network.arrive(ends_ns * TICKS_PER_NS, frame, false);
    }

    fn take_sent(&mut self) -> Option<(u64, Frame)> {
        self.network.sent.pop_front()
    }

    fn take_progress(&mut self) -> Progress {
        self.device.take_progress()
    }

    fn store(&mut self, offset: u64, value: u64) {
        if offset == RESET.offset {
            self.network = Network::new(self.network.station, self.network.now);
        }
        self.network.store(offset, value);
        self.device.store(self.network.now, offset, value);
    }

    fn start_load(&mut self, offsets: &[u64]) {
        self.loading = Some((offsets.into(), self.network.now + self.device.core.timing.load()));
    }

    fn finish_load(&mut self) -> Option<Vec<u64>> {
        let (offsets, now) = self.loading.take_if(|(_, time)| *time <= self.network.now)?;
        let load =
            |offset| self.network.load(offset).unwrap_or_else(|| self.device.load(now, offset));
        Some(offsets.into_iter().map(load).collect())
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> u64 {
        self.device.map(memory)
    }

    fn unmap(&mut self, bus_address: u64) {
        self.device.unmap(bus_address);
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        Ok(self.device.media.flush()?)
    }

    fn wear(&self) -> Option<Wear> {
        self.device.media.wear().filter(|_| self.device.has_media)
    }
}
