//! TOML files of settings, in whatever encoding an editor has saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::names::suggestion;

const MAX_FILE_BYTES: u64 = 64 << 10;

/// Reads TOML. The error shows the line, and for an unknown key the nearest known one.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    toml::from_str(text).map_err(|error| {
        // Serde quotes the unknown key, and then each known one.
        let mut quoted = error.message().split('`').skip(1).step_by(2);
        let hint = match quoted.next() {
            Some(key) if error.message().starts_with("unknown field") => suggestion(key, quoted),
            _ if error.message().contains("must be quoted")
                || error.message().contains("invalid") && error.message().contains("number") =>
            {
                ". Put a name, or a value that has a unit, in straight quotes, such as \"4k\""
                    .into()
            }
            _ => String::new(),
        };
        format!("{}{hint}", error.to_string().trim_end())
    })
}

/// The text of a file of settings.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over 64 KiB, too long for a TOML file of settings"));
    }
    Ok(text_of(&bytes))
}

/// A file's text, in any of the encodings that editors on Windows save.
pub fn text_of(bytes: &[u8]) -> String {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &rest.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>(),
        )
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // What is not UTF-8 is taken for Latin-1, which has the micro sign where Windows has it.
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest)
            .map_or_else(|_| rest.iter().copied().map(char::from).collect(), str::to_owned),
    }
}
