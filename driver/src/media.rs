//! The memory that the controllers emulate: a preset, or a TOML file.

use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use moneta_abi::command::MAX_LENGTH;
use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::registers::{self, Access, Register};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::typed::{self, parse_nanoseconds, parse_size};

const LATENCY_NS: RangeInclusive<f64> = 4.0..=500_000.0;
const PRESETS: [&str; 4] = ["pcm", "stt-mram", "dram", "instant"];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MediaError {
    #[error(
        "there is no media preset or file called {0:?}. Give pcm, stt-mram, dram, instant or a TOML file{hint}",
        hint = typed::suggestion(.0, PRESETS)
    )]
    Unknown(String),
    #[error("cannot read {}: {error}", path.display())]
    Unreadable { path: PathBuf, error: io::Error },
    #[error("{}: {problem}", path.display())]
    Invalid { path: PathBuf, problem: String },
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
#[serde(deny_unknown_fields)]
pub struct Media {
    #[serde(default)]
    name: String,
    #[serde(deserialize_with = "time")]
    read_ns: f64,
    #[serde(deserialize_with = "time")]
    write_ns: f64,
    #[serde(default = "whole_line", deserialize_with = "size")]
    row_bytes: u64,
    #[serde(default = "yes")]
    selective_writes: bool,
    energy: Option<ArrayEnergy>,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "give a number, or one with its unit in quotes, such as \"2us\" or \"4k\""
)]
enum Quantity<T> {
    Plain(T),
    WithUnit(String),
}

fn quantity<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    match Quantity::deserialize(from)? {
        Quantity::Plain(number) => Ok(number),
        Quantity::WithUnit(text) => parse(&text).map_err(de::Error::custom),
    }
}

fn time<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    quantity(from, parse_nanoseconds)
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    quantity(from, parse_size)
}

fn whole_line() -> u64 {
    LINE_BYTES
}

fn yes() -> bool {
    true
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
        Self { energy: Some(energy), ..Self::timed("pcm", 48.0, 150.0) }
    }
}

impl Media {
    fn timed(name: &str, read_ns: f64, write_ns: f64) -> Self {
        Self {
            name: name.into(),
            read_ns,
            write_ns,
            row_bytes: LINE_BYTES,
            selective_writes: true,
            energy: None,
        }
    }

    /// The preset of this name, or else the TOML file.
    pub fn named(name: &str) -> Result<Self, MediaError> {
        match &*name.to_lowercase() {
            "pcm" => Ok(Self::default()),
            // Everspin's first parts, in section 2.4 of the dissertation.
            "stt-mram" => Ok(Self::timed("stt-mram", 35.0, 35.0)),
            // DDR3-1600 as LiteDRAM lists Micron's MT41K512M16: tRCD to read, tWR + tRP to write.
            "dram" => Ok(Self::timed("dram", 13.75, 27.5)),
            "instant" => Ok(Self::timed("instant", 0.0, 0.0)),
            _ => Self::from_file(Path::new(name)),
        }
    }

    fn from_file(path: &Path) -> Result<Self, MediaError> {
        let text = typed::read_text(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => MediaError::Unknown(path.display().to_string()),
            _ => MediaError::Unreadable { path: path.to_owned(), error },
        })?;
        let invalid = |problem| MediaError::Invalid { path: path.to_owned(), problem };
        let mut media = Self::from_toml(&text).map_err(invalid)?;
        if media.name.is_empty() {
            media.name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        }
        Ok(media)
    }

    /// Reads the text of a TOML file. The error says what is wrong, and where.
    pub fn from_toml(text: &str) -> Result<Self, String> {
        let media: Self = typed::parse_toml(text)?;
        for (key, ns) in [("read_ns", media.read_ns), ("write_ns", media.write_ns)] {
            if !LATENCY_NS.contains(&ns) {
                return Err(format!("{key} is {ns}. Give a latency from 4 to 500000 nanoseconds"));
            }
        }
        if !media.row_bytes.is_power_of_two()
            || !(WORD_BYTES..=LINE_BYTES).contains(&media.row_bytes)
        {
            return Err(format!(
                "row_bytes is {}. Give a power of two from 16 to 8192",
                media.row_bytes
            ));
        }
        let figures = media.energy.iter().flat_map(|e| {
            let per_bit = [e.array_read_pj_per_bit, e.array_write_pj_per_bit];
            per_bit.into_iter().chain([
                e.buffer_read_pj_per_bit,
                e.buffer_write_pj_per_bit,
                e.background_mw_per_gb,
            ])
        });
        if let Some(figure) =
            figures.into_iter().find(|figure| !(0.0..f64::INFINITY).contains(figure))
        {
            return Err(format!(
                "an energy figure is {figure}. Give a number that is not negative"
            ));
        }
        Ok(media)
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
    pub(crate) fn settings(&self, clock_hz: u64) -> [(Register, u64); 5] {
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
        MAX_LENGTH + MAX_LENGTH / LINE_BYTES * self.line_ns()
    }

    /// Roughly how much one request can read, and write, in this time on an idle device.
    pub(crate) fn bytes_within(&self, ns: u64) -> (u64, u64) {
        const LINK_BYTES_PER_NS: u64 = 2;
        let bytes = |row_ns: f64| ns.saturating_sub(row_ns as u64) * LINK_BYTES_PER_NS;
        (bytes(self.read_ns), bytes(self.read_ns + self.write_ns))
    }

    /// The time to read and program every row of a line.
    pub(crate) fn line_ns(&self) -> u64 {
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
        let slow = "read_ns = 500000\nwrite_ns = 4.5\nrow_bytes = 64\nselective_writes = false";
        assert_eq!(values(Media::from_toml(slow).unwrap()), [125_000, 2, 6, 0, 65536]);
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, named) in [
            ("read_ns = 48", "write_ns"),
            ("read_ns = 3\nwrite_ns = 150", "read_ns is 3"),
            ("read_ns = 48\nwrite_ns = nan", "write_ns is NaN"),
            ("read_ns = 48\nwrite_ns = 150\nrow_bytes = 100", "row_bytes is 100"),
            ("read_ns = 48\nwrite_ns = 150\nrow_size = 64", "line 3"),
            ("read_ns = 48\nwirte_ns = 150", "Did you mean `write_ns`?"),
            ("read_ns = 48ns\nwrite_ns = 150", "in straight quotes"),
            ("read_ns = \"48\"\nwrite_ns = 150", "with its unit"),
            (
                "read_ns = 48\nwrite_ns = 150\n[energy]\narray_read_pj_per_bit = -1\narray_write_pj_per_bit = 1",
                "-1",
            ),
        ] {
            let problem = Media::from_toml(text).unwrap_err();
            assert!(problem.contains(named), "{problem}");
        }
    }

    #[test]
    fn a_file_from_windows_reads_the_same() {
        let text = "# 2 µs\r\nread_ns = 2000\r\nwrite_ns = \"2µs\"\r\nrow_bytes = \"8 KiB\"\r\n";
        let utf16: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [utf16, format!("\u{feff}{text}").into_bytes()] {
            assert_eq!(
                Media::from_toml(&typed::text_of(&bytes)),
                Ok(Media::timed("", 2000.0, 2000.0))
            );
        }
    }
}
