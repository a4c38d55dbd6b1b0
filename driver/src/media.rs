//! The memory that the controllers emulate, and the register values that make them do so.

use std::ops::RangeInclusive;

use moneta_abi::Tag;
use moneta_abi::command::MAX_LENGTH;
use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::nand::{MAX_DIES, Spec};
use moneta_abi::registers::{self, Access, Register};
use serde::{Deserialize, Serialize};

const LATENCY_NS: RangeInclusive<f64> = 4.0..=500_000.0;

/// A figure that the gateware cannot emulate.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MediaError {
    #[error("{0} is {1}. Give a latency from 4 to 500000 nanoseconds")]
    Latency(&'static str, f64),
    #[error("row_bytes is {0}. Give a power of two from 16 to 8192")]
    RowBytes(u64),
    #[error("an energy figure is {0}. Give a number that is not negative")]
    Energy(f64),
}

/// The energy figures of a memory.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ArrayEnergy {
    pub array_read_pj_per_bit: f64,
    pub array_write_pj_per_bit: f64,
    #[serde(default)]
    pub buffer_read_pj_per_bit: f64,
    #[serde(default)]
    pub buffer_write_pj_per_bit: f64,
    #[serde(default)]
    pub background_mw_per_gb: f64,
}

/// A memory's timing and shape. Latencies are rounded up to whole cycles.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Media {
    name: String,
    read_ns: f64,
    write_ns: f64,
    row_bytes: u64,
    selective_writes: bool,
    energy: Option<ArrayEnergy>,
    #[serde(skip)]
    nand: Option<Box<Spec>>,
}

impl Default for Media {
    /// Phase-change memory, as in sections 3.1.2 and 3.4.4 of Caulfield's dissertation.
    fn default() -> Self {
        let energy = ArrayEnergy {
            array_read_pj_per_bit: 2.47,
            array_write_pj_per_bit: 16.82,
            buffer_read_pj_per_bit: 0.93,
            buffer_write_pj_per_bit: 1.02,
            background_mw_per_gb: 2.0,
        };
        Self { energy: Some(energy), ..Self::unchecked("pcm", 48.0, 150.0) }
    }
}

impl Media {
    fn unchecked(name: &str, read_ns: f64, write_ns: f64) -> Self {
        Self {
            name: name.into(),
            read_ns,
            write_ns,
            row_bytes: LINE_BYTES,
            selective_writes: true,
            energy: None,
            nand: None,
        }
    }

    /// Media whose rows are whole lines, with selective writes and no energy figures.
    pub fn new(name: &str, read_ns: f64, write_ns: f64) -> Result<Self, MediaError> {
        for (key, ns) in [("read_ns", read_ns), ("write_ns", write_ns)] {
            if !LATENCY_NS.contains(&ns) {
                return Err(MediaError::Latency(key, ns));
            }
        }
        Ok(Self::unchecked(name, read_ns, write_ns))
    }

    /// NAND flash. A device takes only the timing from this, and has the rest from its image.
    pub fn nand(name: &str, spec: Spec) -> Self {
        let longest = |times: [u32; _]| times.into_iter().max().map_or(0.0, f64::from);
        let Spec { geometry, timing, .. } = spec;
        let transfer_ns = spec.bus_ns(geometry.page_bytes.into());
        let write_ns = longest(timing.program_ns).max(timing.erase_ns.into());
        let timed =
            Self::unchecked(name, longest(timing.read_ns) + transfer_ns, write_ns + transfer_ns);
        Self { nand: Some(Box::new(spec)), ..timed }
    }

    /// `None` for media that is addressed by the byte.
    pub fn as_nand(&self) -> Option<&Spec> {
        self.nand.as_deref()
    }

    /// Media with no latency.
    pub fn instant() -> Self {
        Self::unchecked("instant", 0.0, 0.0)
    }

    /// Without `selective_writes`, a write reads and programs the whole of each row that it touches.
    pub fn with_rows(self, row_bytes: u64, selective_writes: bool) -> Result<Self, MediaError> {
        if !row_bytes.is_power_of_two() || !(WORD_BYTES..=LINE_BYTES).contains(&row_bytes) {
            return Err(MediaError::RowBytes(row_bytes));
        }
        Ok(Self { row_bytes, selective_writes, ..self })
    }

    pub fn with_energy(self, energy: Option<ArrayEnergy>) -> Result<Self, MediaError> {
        let mut figures = energy.iter().flat_map(|it| {
            [
                it.array_read_pj_per_bit,
                it.array_write_pj_per_bit,
                it.buffer_read_pj_per_bit,
                it.buffer_write_pj_per_bit,
                it.background_mw_per_gb,
            ]
        });
        match figures.find(|figure| !(0.0..f64::INFINITY).contains(figure)) {
            Some(figure) => Err(MediaError::Energy(figure)),
            None => Ok(Self { energy, ..self }),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn row_bytes(&self) -> u64 {
        self.row_bytes
    }

    pub fn energy(&self) -> Option<ArrayEnergy> {
        self.energy
    }

    /// The registers that make a device with this clock emulate it.
    pub fn settings(&self, clock_hz: u64) -> [(Register, u64); 5] {
        let cycles = |ns: f64| (ns * clock_hz as f64 / 1e9).ceil() as u64;
        let Access::Setting { initial: least_window, .. } = registers::READ_WINDOW.access else {
            unreachable!("READ_WINDOW is a setting")
        };
        // Slow media needs more reads under way to keep the link busy: 2 bytes a nanosecond, and as
        // much again for reads that meet in one controller.
        let window = (4 * self.read_ns as u64 + LINE_BYTES).clamp(least_window, 8 * LINE_BYTES);
        [
            (registers::MEDIA_READ_CYCLES, cycles(self.read_ns)),
            (registers::MEDIA_WRITE_CYCLES, cycles(self.write_ns)),
            (registers::MEDIA_ROW_BITS, self.row_bytes.ilog2().into()),
            (registers::MEDIA_SELECTIVE, self.selective_writes.into()),
            (registers::READ_WINDOW, window),
        ]
    }

    /// A bound on the longest request's time: all its rows in one bank, and a byte a nanosecond.
    pub(crate) fn longest_request_ns(&self) -> u64 {
        if self.nand.is_some() {
            // Reads may suspend it for as long again. A read on every tag may go first, and each of those
            // may wait for the bus behind every other die.
            let reads = (Tag::COUNT * MAX_DIES) as u64;
            return MAX_LENGTH + 2 * self.line_ns() + reads * self.read_ns as u64;
        }
        MAX_LENGTH + MAX_LENGTH / LINE_BYTES * self.line_ns()
    }

    /// Roughly how much one request can read, and write, in this time on an idle device.
    pub(crate) fn bytes_within(&self, ns: u64) -> (u64, u64) {
        const LINK_BYTES_PER_NS: u64 = 2;
        let bytes = |row_ns: f64| ns.saturating_sub(row_ns as u64) * LINK_BYTES_PER_NS;
        (bytes(self.read_ns), bytes(self.read_ns + self.write_ns))
    }

    /// The time to read and program every row of a line.
    pub fn line_ns(&self) -> u64 {
        LINE_BYTES / self.row_bytes * (self.read_ns + self.write_ns) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latencies_round_up_to_cycles() {
        let values = |media: Media| media.settings(moneta_abi::CLOCK_HZ).map(|(_, value)| value);
        assert_eq!(values(Media::default()), [12, 38, 13, 1, 16384]);
        assert_eq!(Media::default().settings(125_000_000).map(|(_, value)| value)[..2], [6, 19]);
        let slow = Media::new("slow", 500_000.0, 4.5).and_then(|it| it.with_rows(64, false));
        assert_eq!(values(slow.unwrap()), [125_000, 2, 6, 0, 65536]);
    }
}
