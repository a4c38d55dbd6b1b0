//! The argument of `--link`: a preset, or a TOML file.

use std::io;
use std::path::Path;

use moneta_driver::Link;
use serde::Deserialize;

use crate::file::{parse_toml, read_text};
use crate::names::suggestion;
use crate::quantity::{size, time};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkFile {
    #[serde(default)]
    name: String,
    mb_per_s: f64,
    #[serde(deserialize_with = "size")]
    payload_bytes: u64,
    #[serde(default = "usual_read_request", deserialize_with = "size")]
    read_request_bytes: u64,
    #[serde(default = "usual_flight", deserialize_with = "time")]
    flight_ns: f64,
    #[serde(default = "usual_host_memory", deserialize_with = "time")]
    host_memory_ns: f64,
}

fn usual_read_request() -> u64 {
    Link::default().read_request_bytes()
}

fn usual_flight() -> f64 {
    Link::default().flight_ns() as f64
}

fn usual_host_memory() -> f64 {
    Link::default().host_memory_ns() as f64
}

fn presets() -> [Link; 2] {
    [Link::default(), Link::gen3x4()]
}

/// The preset of this name, or else the TOML file.
pub fn link_named(name: &str) -> Result<Link, String> {
    let presets = presets();
    if let Some(preset) = presets.iter().find(|it| it.name().eq_ignore_ascii_case(name)) {
        return Ok(preset.clone());
    }
    let path = Path::new(name);
    let text = read_text(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => format!(
            "there is no link preset or file called {name:?}. Give gen1x8, gen3x4 or a TOML file{}",
            suggestion(name, presets.iter().map(Link::name))
        ),
        _ => format!("cannot read {name}: {error}"),
    })?;
    parse(&text, &path.file_stem().unwrap_or_default().to_string_lossy())
        .map_err(|problem| format!("{name}: {problem}"))
}

fn parse(text: &str, default_name: &str) -> Result<Link, String> {
    let file: LinkFile = parse_toml(text)?;
    let name = if file.name.is_empty() { default_name } else { &file.name };
    let whole = |key: &str, ns: f64| match ns {
        0.0.. => Ok(ns.round() as u64),
        _ => Err(format!("{key} is {ns}. Give a time that is not negative")),
    };
    let delays =
        (whole("flight_ns", file.flight_ns)?, whole("host_memory_ns", file.host_memory_ns)?);
    let link =
        Link::new(name, file.mb_per_s.round() as u64, file.payload_bytes, file.read_request_bytes)
            .and_then(|link| link.with_delays(delays.0, delays.1))
            .map_err(|error| error.to_string())?;
    if presets().iter().any(|preset| preset.name() == name && *preset != link) {
        return Err(format!(
            "the preset {name} has other figures. Give this link a `name` of its own"
        ));
    }
    Ok(link)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_can_describe_a_preset() {
        let text =
            "\u{feff}mb_per_s = 3938\r\npayload_bytes = \"256 B\"\r\nflight_ns = \"0.4us\"\r\n";
        assert_eq!(parse(&crate::file::text_of(text.as_bytes()), "gen3x4"), Ok(Link::gen3x4()));
    }

    #[test]
    fn a_mistake_is_named() {
        for (more, named) in [
            ("", "payload_bytes"),
            ("payload_bytes = 100", "payload_bytes is 100"),
            ("payload_byte = 128", "Did you mean `payload_bytes`?"),
            ("payload_bytes = 128\nread_request_bytes = \"4k\"", "read_request_bytes is 4096"),
            ("payload_bytes = 128\nflight_ns = -1", "flight_ns is -1"),
            ("payload_bytes = 128\nhost_memory_ns = nan", "host_memory_ns is NaN"),
            ("payload_bytes = 128\nflight_ns = \"1ms\"", "flight_ns is 1000000"),
        ] {
            let problem = parse(&format!("mb_per_s = 2000\n{more}"), "").unwrap_err();
            assert!(problem.contains(named), "{problem}");
        }
        assert!(parse("mb_per_s = 4\npayload_bytes = 128", "").unwrap_err().contains("from 250"));
        assert!(
            parse("mb_per_s = 9000.5\npayload_bytes = 256", "gen3x4")
                .unwrap_err()
                .contains("preset")
        );
        assert!(link_named("gen3x8").unwrap_err().contains("Did you mean"));
    }
}
