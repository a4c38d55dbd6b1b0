//! The argument of `--media`: a preset, or a TOML file.

use std::io;
use std::path::{Path, PathBuf};

use moneta_abi::media::LINE_BYTES;
use moneta_driver::{ArrayEnergy, Media};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::file::{parse_toml, read_text};
use crate::names::{parse_choice, suggestion};
use crate::nand;
use crate::quantity::{size, time};

const PRESETS: [&str; 7] = ["pcm", "stt-mram", "dram", "instant", "slc", "mlc", "tlc"];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MediaFileError {
    #[error(
        "there is no media preset or file called {0:?}. Give pcm, stt-mram, dram, instant, slc, mlc, tlc or a TOML file{hint}",
        hint = suggestion(.0, PRESETS)
    )]
    Unknown(String),
    #[error("cannot read {}: {error}", path.display())]
    Unreadable { path: PathBuf, error: io::Error },
    #[error("{}: {problem}", path.display())]
    Invalid { path: PathBuf, problem: String },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MediaFile {
    #[serde(rename = "kind")]
    _kind: Option<String>,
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

fn whole_line() -> u64 {
    LINE_BYTES
}

fn yes() -> bool {
    true
}

/// The preset of this name, or else the TOML file.
pub fn media_named(name: &str) -> Result<Media, MediaFileError> {
    let preset = |name, read_ns, write_ns| {
        Ok(Media::new(name, read_ns, write_ns).expect("the presets are in range"))
    };
    match &*name.to_lowercase() {
        "pcm" => Ok(Media::default()),
        // Everspin's first parts, in section 2.4 of Caulfield's dissertation.
        "stt-mram" => preset("stt-mram", 35.0, 35.0),
        // DDR3-1600 as LiteDRAM lists Micron's MT41K512M16: tRCD to read, tWR + tRP to write.
        "dram" => preset("dram", 13.75, 27.5),
        "instant" => Ok(Media::instant()),
        lower => match nand::PRESETS.iter().find(|(preset, _)| *preset == lower) {
            Some((preset, text)) => {
                Ok(nand::parse(text, preset).expect("the presets are possible"))
            }
            None => read(Path::new(name)),
        },
    }
}

fn read(path: &Path) -> Result<Media, MediaFileError> {
    let text = read_text(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => MediaFileError::Unknown(path.display().to_string()),
        _ => MediaFileError::Unreadable { path: path.to_owned(), error },
    })?;
    parse(&text, &path.file_stem().unwrap_or_default().to_string_lossy())
        .map_err(|problem| MediaFileError::Invalid { path: path.to_owned(), problem })
}

/// The keys that say what a file describes.
#[derive(Deserialize)]
struct Kind {
    kind: Option<String>,
    preset: Option<IgnoredAny>,
    erase_ns: Option<IgnoredAny>,
}

fn parse(text: &str, default_name: &str) -> Result<Media, String> {
    let is_nand = match parse_toml(text)? {
        Kind { kind: Some(kind), .. } => {
            parse_choice(&kind, "kinds of media", &[("pcm", false), ("nand", true)])?
        }
        Kind { preset, erase_ns, .. } => preset.is_some() || erase_ns.is_some(),
    };
    if is_nand {
        return nand::parse(text, default_name);
    }
    let file: MediaFile = parse_toml(text)?;
    let name = if file.name.is_empty() { default_name } else { &file.name };
    Media::new(name, file.read_ns, file.write_ns)
        .and_then(|media| media.with_rows(file.row_bytes, file.selective_writes))
        .and_then(|media| media.with_energy(file.energy))
        .map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let problem = parse(text, "").unwrap_err();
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
                parse(&crate::file::text_of(&bytes), "slow"),
                Ok(Media::new("slow", 2000.0, 2000.0).unwrap())
            );
        }
    }
}
