//! The PCM array as a block device. PCM is written in place, so a request is just the device's command.

mod queue;
mod requests;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use moneta_abi::ChannelId;
use moneta_abi::media::Wear;
use moneta_abi::table::Rights;
use moneta_driver::{Counters, Device, Doorbells, Driver, Growth, OpenChannel, Relay, Usage};
use parking_lot::Mutex;

use crate::{
    BlockDevice, ChannelOptions, ClientChannel, Completion, DeviceInfo, DirectAccess, Error,
    Geometry, Monitor, QueueId, QueueOptions, Request, Result,
};
use requests::Requests;

/// A request without a queue has ended when `submit` returns. Clients are served meanwhile.
pub struct Pcm(Arc<Shared>);

struct Shared {
    /// It is locked before the driver.
    requests: Mutex<Requests>,
    driver: Driver,
}

impl Pcm {
    pub fn new(driver: Driver) -> Self {
        Self(Arc::new(Shared { requests: Mutex::default(), driver }))
    }
}

impl From<Device> for Pcm {
    fn from(device: Device) -> Self {
        Self::new(Driver::new(device))
    }
}

impl BlockDevice for Pcm {
    fn geometry(&self) -> Geometry {
        Geometry { ranges: self.0.driver.lock().address_ranges() }
    }

    fn submit(&mut self, request: Request) -> Result<()> {
        self.0.requests.lock().submit(&mut self.0.driver.lock(), request)
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> Result<Option<Duration>> {
        let mut requests = self.0.requests.lock();
        let pause = if requests.ended.is_empty() {
            requests.poll(&mut self.0.driver.lock())?
        } else {
            Some(Duration::ZERO)
        };
        completions.append(&mut requests.ended);
        Ok(pause)
    }

    fn holes(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(self.0.driver.lock().holes(range)?)
    }

    fn direct_access(&self) -> Option<Arc<dyn DirectAccess>> {
        Some(self.0.clone())
    }

    fn monitor(&self) -> Option<Arc<dyn Monitor>> {
        Some(self.0.clone())
    }
}

impl DirectAccess for Shared {
    fn max_channels(&self) -> usize {
        // The driver keeps one for itself.
        self.driver.lock().geometry().channels - 1
    }

    fn open_channel(&self, options: ChannelOptions) -> Result<ClientChannel> {
        let mut device = self.driver.lock();
        let OpenChannel { id, memory, descriptor } = if options.is_extended {
            device.open_extended_channel()?
        } else {
            device.open_channel(Doorbells::Relayed)?
        };
        if let Some(user) = options.user {
            device.set_user(id, user);
        }
        let board = options.is_trusted.then(|| device.map_doorbells(id)).flatten();
        Ok(ClientChannel {
            id,
            memory,
            descriptors: [descriptor].into_iter().chain(board).collect(),
        })
    }

    fn open_queue(&self, options: QueueOptions) -> Result<QueueId> {
        self.requests.lock().open_queue(&mut self.driver.lock(), options)
    }

    fn close_channel(&self, channel: ChannelId) -> Result<Usage> {
        self.requests.lock().forget_queue(channel);
        Ok(self.driver.lock().close_channel(channel)?)
    }

    fn grant(&self, channel: ChannelId, blocks: &[Range<u32>], rights: Rights) -> Result<()> {
        Ok(self.driver.lock().grant(channel, blocks.iter().cloned(), rights)?)
    }

    fn revoke(&self, grants: &[(ChannelId, Range<u32>)]) -> Result<()> {
        Ok(self.driver.lock().revoke(grants.iter().cloned())?)
    }

    fn finish_writes(&self, channel: ChannelId) -> Result<()> {
        Ok(self.driver.lock().finish_writes(channel)?)
    }

    fn usage(&self, channel: ChannelId) -> Option<Usage> {
        self.driver.lock().usage(channel)
    }

    fn start_relay(
        &self,
        on_failure: Box<dyn FnOnce() + Send>,
        on_growth: Box<dyn FnMut(Growth) + Send>,
    ) -> Result<Relay> {
        self.driver.start_relay_with(on_failure, on_growth).map_err(Error::Thread)
    }

    fn wake_relay(&self) {
        self.driver.wake_relay();
    }
}

impl Monitor for Shared {
    fn info(&self) -> DeviceInfo {
        DeviceInfo::of(&self.driver.lock())
    }

    fn now_ns(&self) -> u64 {
        self.driver.lock().now_ns()
    }

    fn counters(&self) -> Result<Counters> {
        Ok(self.driver.lock().counters()?)
    }

    fn wear(&self) -> Option<Wear> {
        self.driver.lock().wear()
    }
}
