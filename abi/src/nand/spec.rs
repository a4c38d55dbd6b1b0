//! All that describes one kind of flash. An image records it.

use super::Geometry;
use super::ecc::SECTOR_BYTES;
use super::error::{SpecError, within};
use crate::registers::{
    NAND_ERASE_CYCLES, NAND_LEVELS, NAND_MULTI_PLANE, NAND_PROGRAM_CYCLES, NAND_READ_CYCLES,
    NAND_SECTOR_CYCLES, NAND_SUSPEND,
};

/// The most pages that share a cell.
pub const MAX_LEVELS: usize = 4;

/// The settings have 24 bits, at a clock of up to 1 GHz.
const MAX_NS: u32 = 16_000_000;

/// The default has no delays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timing {
    /// In the array, without the bus. Page *p* takes the entry *p* modulo `levels`.
    pub read_ns: [u32; MAX_LEVELS],
    pub program_ns: [u32; MAX_LEVELS],
    pub levels: u32,
    pub erase_ns: u32,
    /// 0 is a bus that takes no time.
    pub bus_mb_per_s: u32,
    /// Like commands that are next to each other in a die's queue, for different planes, run as one.
    pub multi_plane: bool,
    /// Reads interrupt a die's program or erase.
    pub suspend: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reliability {
    /// The erases that a block lasts, on average.
    pub endurance: u32,
    /// The raw bit error rate of a new block, and of one that has had `endurance` erases. It grows linearly.
    pub bit_error_rate: [f64; 2],
    /// The share of blocks that leave the factory bad.
    pub bad_blocks: f64,
    pub seed: u32,
}

impl Default for Reliability {
    fn default() -> Self {
        Self { endurance: 100_000, bit_error_rate: [0.0; 2], bad_blocks: 0.0, seed: 1 }
    }
}

/// For one page or block, with its transfer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Energy {
    pub read_uj: f64,
    pub program_uj: f64,
    pub erase_uj: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Spec {
    pub geometry: Geometry,
    pub timing: Timing,
    pub reliability: Reliability,
    pub energy: Option<Energy>,
}

impl Spec {
    /// Flash with no delays, no bit errors and no bad blocks.
    pub fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            timing: Timing::default(),
            reliability: Reliability::default(),
            energy: None,
        }
    }

    /// The other methods are only for a spec that passes.
    pub fn check(&self) -> Result<&Self, SpecError> {
        let Self { geometry, timing, reliability, energy } = *self;
        geometry.check()?;
        for (key, times) in [
            ("read_ns", timing.read_ns),
            ("write_ns", timing.program_ns),
            ("erase_ns", [timing.erase_ns; _]),
        ] {
            times
                .into_iter()
                .try_for_each(|ns| within(key, ns, "a time in nanoseconds", true, 0..=MAX_NS))?;
        }
        within(
            "the number of entries in read_ns",
            timing.levels,
            "a number",
            true,
            0..=MAX_LEVELS as u32,
        )?;
        if timing.bus_mb_per_s != 0 {
            within("bus_mb_per_s", timing.bus_mb_per_s, "a rate", true, 16..=4000)?;
        }
        within("endurance", reliability.endurance, "a number of erases", true, 1..=1_000_000)?;
        let [new, worn] = reliability.bit_error_rate;
        within("bit_error_rate", new, "a rate", true, 0.0..=0.005)?;
        within("worn_bit_error_rate", worn, "a rate", true, new..=0.005)?;
        within("bad_blocks", reliability.bad_blocks, "a share", true, 0.0..=0.5)?;
        let figures = energy.map(|it| {
            [("read_uj", it.read_uj), ("write_uj", it.program_uj), ("erase_uj", it.erase_uj)]
        });
        figures
            .into_iter()
            .flatten()
            .try_for_each(|(key, uj)| within(key, uj, "microjoules", true, 0.0..=1e6))?;
        Ok(self)
    }

    /// The mean of the entries of `read_ns` or `program_ns`.
    pub fn mean_ns(&self, times: [u32; MAX_LEVELS]) -> f64 {
        let levels = self.timing.levels.max(1);
        times.iter().take(levels as usize).map(|&ns| f64::from(ns)).sum::<f64>() / f64::from(levels)
    }

    /// The bus's time for some bytes of a page. Each sector of data carries its share of the spare area.
    pub fn bus_ns(&self, bytes: u64) -> f64 {
        let sectors = u64::from(self.geometry.page_bytes) / SECTOR_BYTES;
        let share = bytes.div_ceil(SECTOR_BYTES).min(sectors) as f64 / sectors as f64;
        match self.timing.bus_mb_per_s {
            0 => 0.0,
            rate => share * f64::from(self.geometry.raw_page_bytes()) * 1e3 / f64::from(rate),
        }
    }

    /// The offset and value of each setting that makes a device with this clock keep the timing.
    pub fn settings(&self, clock_hz: u64) -> impl Iterator<Item = (u64, u64)> + use<> {
        let timing = self.timing;
        let cycles = move |ns: f64| (ns * clock_hz as f64 / 1e9 + 0.5) as u64;
        let levels = (0..MAX_LEVELS).flat_map(move |level| {
            [
                (NAND_READ_CYCLES.at(level), cycles(timing.read_ns[level].into())),
                (NAND_PROGRAM_CYCLES.at(level), cycles(timing.program_ns[level].into())),
            ]
        });
        levels.chain([
            (NAND_ERASE_CYCLES.offset, cycles(timing.erase_ns.into())),
            (NAND_SECTOR_CYCLES.offset, cycles(self.bus_ns(SECTOR_BYTES)).min(u16::MAX.into())),
            (NAND_LEVELS.offset, timing.levels.max(1).into()),
            (NAND_MULTI_PLANE.offset, timing.multi_plane.into()),
            (NAND_SUSPEND.offset, timing.suspend.into()),
        ])
    }
}
