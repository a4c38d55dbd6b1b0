//! What `moneta stats` and `moneta top` report of flash.

use std::collections::BTreeMap;

use moneta_abi::counters::{ControllerCounter, Counter, NandCounter};
use moneta_abi::nand::{BlockState, Geometry};
use moneta_driver::{Clock, Device, Energy, Lateness, Link, Percentiles, Usage, counter_key};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// All that a device has done since it was opened.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FlashStats {
    pub backend: String,
    /// Of the latencies.
    pub clock: Clock,
    pub media: String,
    pub link: Option<Link>,
    pub flash: Shape,
    pub clock_hz: u64,
    /// Time on `clock`. Simulated time passes only while the device or its link has work.
    pub device_cycles: u64,
    /// Of clients' commands, from the doorbell to the status. Reads include those of blocks' states.
    pub read_latency_ns: Percentiles,
    pub program_latency_ns: Percentiles,
    /// The hardware counters, by name.
    pub counters: BTreeMap<String, u64>,
    /// The same with a value for each channel of the flash.
    pub controller_counters: BTreeMap<String, Vec<u64>>,
    pub energy: Energy,
    /// Over the life of the image, on a back end that can see it.
    pub wear: Option<BlockWear>,
    /// On a back end that keeps real time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lateness: Option<Lateness>,
    /// The programs that hold channels now.
    pub clients: Vec<ClientStats>,
}

/// A [`Geometry`], under the keys of a media file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shape {
    pub channels: u32,
    pub dies: u32,
    pub planes: u32,
    pub blocks: u32,
    pub pages: u32,
    pub page_bytes: u32,
    pub spare_bytes: u32,
}

impl From<Geometry> for Shape {
    fn from(
        Geometry { channels, dies, planes, blocks, pages, page_bytes, spare_bytes }: Geometry,
    ) -> Self {
        Self { channels, dies, planes, blocks, pages, page_bytes, spare_bytes }
    }
}

impl std::fmt::Display for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { channels, dies, planes, blocks, pages, page_bytes, spare_bytes } = self;
        write!(
            f,
            "{channels} channels × {dies} dies × {planes} planes × {blocks} blocks × {pages} pages of {page_bytes} + {spare_bytes} bytes"
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlockWear {
    pub endurance: u32,
    /// These three are of the blocks that are not bad.
    pub min_erases: u32,
    pub mean_erases: f64,
    pub max_erases: u32,
    /// Each block's count, by its number.
    pub erases: Vec<u32>,
    pub bad_blocks: Vec<u32>,
}

impl BlockWear {
    pub fn of(states: &[BlockState], endurance: u32) -> Self {
        let good = || states.iter().filter(|state| !state.is_bad).map(|state| state.erases);
        Self {
            endurance,
            min_erases: good().min().unwrap_or(0),
            mean_erases: good().map(f64::from).sum::<f64>() / good().count().max(1) as f64,
            max_erases: good().max().unwrap_or(0),
            erases: states.iter().map(|state| state.erases).collect(),
            bad_blocks: (0..)
                .zip(states)
                .filter(|(_, state)| state.is_bad)
                .map(|(block, _)| block)
                .collect(),
        }
    }
}

impl std::fmt::Display for BlockWear {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { endurance, min_erases, mean_erases, max_erases, .. } = self;
        let (bad, blocks) = (self.bad_blocks.len(), self.erases.len());
        write!(
            f,
            "{min_erases} to {max_erases} erases a block, mean {mean_erases:.2}, of an endurance of {endurance}; {bad} of {blocks} blocks are bad"
        )
    }
}

/// The commands that have ended on one program's channel.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientStats {
    pub channel: usize,
    pub pid: u32,
    pub owner: u64,
    pub bytes: u64,
    pub read_latency_ns: Percentiles,
    pub program_latency_ns: Percentiles,
}

impl FlashStats {
    /// `usage` is that of all clients, past and present.
    pub fn of(device: &mut Device, usage: &Usage, clients: Vec<ClientStats>) -> Result<Self> {
        let (counters, geometry) = (device.counters()?, device.geometry());
        let endurance = device.media().as_nand().ok_or(Error::NoFlash)?.reliability.endurance;
        let busy = ControllerCounter::BusyCycles;
        let of_channels = NandCounter::ALL
            .iter()
            .map(|&it| (counter_key(it), counters.each_channel(it).collect()));
        Ok(Self {
            backend: device.backend_name().into(),
            clock: device.clock(),
            media: device.media().name().into(),
            link: device.link(),
            flash: device.flash_geometry().ok_or(Error::NoFlash)?.into(),
            clock_hz: geometry.clock_hz,
            device_cycles: (u128::from(counters.elapsed_ns()) * u128::from(geometry.clock_hz)
                / 1_000_000_000) as u64,
            read_latency_ns: (&usage.latencies.reads).into(),
            program_latency_ns: (&usage.latencies.writes).into(),
            counters: Counter::ALL.iter().map(|&it| (counter_key(it), counters.get(it))).collect(),
            controller_counters: of_channels
                .chain([(counter_key(busy), counters.each_controller(busy).collect())])
                .collect(),
            energy: Energy::of(&counters, device.media(), geometry),
            wear: device.block_states().map(|states| BlockWear::of(&states, endurance)),
            lateness: counters.lateness(),
            clients,
        })
    }

    /// One counter's value on each channel.
    pub fn each_channel(&self, counter: NandCounter) -> &[u64] {
        self.controller_counters.get(&counter_key(counter)).map_or(&[], Vec::as_slice)
    }

    pub fn total(&self, counter: NandCounter) -> u64 {
        self.each_channel(counter).iter().sum()
    }
}
