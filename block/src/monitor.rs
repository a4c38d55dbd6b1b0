use moneta_abi::media::Wear;
use moneta_driver::{Clock, Counters, Device, Geometry, Media};

use crate::Result;

/// A device's figures, for reports. It can be read from any thread.
pub trait Monitor: Send + Sync {
    fn info(&self) -> DeviceInfo;

    /// The time on the device's clock.
    fn now_ns(&self) -> u64;

    fn counters(&self) -> Result<Counters>;

    /// `None` on a board. It reads a count for every line, so it is slow.
    fn wear(&self) -> Option<Wear>;
}

#[derive(Clone, Debug)]
pub struct DeviceInfo {
    pub backend: &'static str,
    pub clock: Clock,
    pub media: Media,
    /// `None` for a real one.
    pub link: Option<moneta_driver::Link>,
    pub geometry: Geometry,
    pub table_nodes_in_use: usize,
    pub table_evictions: u64,
}

impl DeviceInfo {
    pub fn of(device: &Device) -> Self {
        let (table_nodes_in_use, table_evictions) = device.table_use();
        Self {
            backend: device.backend_name(),
            clock: device.clock(),
            media: device.media().clone(),
            link: device.link(),
            geometry: device.geometry(),
            table_nodes_in_use,
            table_evictions,
        }
    }
}
