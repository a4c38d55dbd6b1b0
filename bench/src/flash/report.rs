use std::fmt;

use moneta_config::show_size;
use moneta_driver::{Energy, Percentiles};
use moneta_flash::ftl::{Counts, Precondition};
use moneta_flash::{BlockWear, Shape};
use serde::Serialize;

use super::limits::FlashLimits;

/// What a report says only of flash. The counts cover the measurement.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FlashReport {
    #[serde(flatten)]
    pub shape: Shape,
    /// If one job has the device to itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<FlashLimits>,
    /// Erases are not among the report's requests.
    pub erase_latency_ns: Percentiles,
    pub corrected_bits: u64,
    /// These are among the requests, though they returned no data.
    pub uncorrectable_reads: u64,
    pub suspensions: u64,
    pub joined_commands: u64,
    pub late_transfers: u64,
    pub energy: Energy,
    #[serde(skip)]
    pub wear: Option<BlockWear>,
}

impl fmt::Display for FlashReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "ECC                 {} bits corrected, {} reads uncorrectable",
            self.corrected_bits, self.uncorrectable_reads
        )?;
        if self.erase_latency_ns.count > 0 {
            write!(
                f,
                "\nerases              {}, latency {}",
                self.erase_latency_ns.count, self.erase_latency_ns
            )?;
        }
        for (count, name, meaning) in [
            (self.suspensions, "suspensions", "programs or erases interrupted by a read"),
            (self.joined_commands, "multi-plane", "commands joined another"),
            (self.late_transfers, "late transfers", "held the bus for the ECC or the link"),
        ] {
            if count > 0 {
                write!(f, "\n{name:20}{count} {meaning}")?;
            }
        }
        if let Some(joules) = self.energy.memory_joules {
            write!(f, "\nenergy              {:.2} mJ in the flash", 1e3 * joules)?;
        }
        self.wear.iter().try_for_each(|wear| write!(f, "\nwear                {wear}"))
    }
}

/// What a report says only of an FTL. The counts also cover the requests that were in flight at the end.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FtlReport {
    pub name: &'static str,
    pub flash: Shape,
    pub logical_bytes: u64,
    pub spare: f64,
    pub precondition: Precondition,
    #[serde(flatten)]
    pub counts: Counts,
    pub write_amplification: f64,
}

impl fmt::Display for FtlReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, logical_bytes, spare, precondition, counts, write_amplification, .. } =
            *self;
        let (size, spare) = (show_size(logical_bytes), 100.0 * spare);
        writeln!(
            f,
            "FTL                 {name}, on a disk of {size} with {spare:.1}% spare, {precondition}"
        )?;
        write!(f, "flash               {counts}; write amplification {write_amplification:.2}")
    }
}
