//! Sizes, times, counts and shares, with their units.

use std::time::Duration;

const PREFIXES: [&str; 5] = ["", "k", "m", "g", "t"];

fn number_and_unit(text: &str) -> (&str, &str) {
    let end =
        text.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(text.len());
    (&text[..end], text[end..].trim())
}

/// Reads `150ns`, `2us`, `2µs`, `1.5 ms` or `1s`.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    parse_nanoseconds(text).map(|ns| Duration::from_nanos(ns.round() as u64))
}

pub(crate) fn parse_nanoseconds(text: &str) -> Result<f64, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = number_and_unit(&text);
    let ns = match unit {
        "ns" => Some(1.0),
        // The micro sign, and the Greek letter.
        "us" | "\u{b5}s" | "\u{3bc}s" => Some(1e3),
        "ms" => Some(1e6),
        "s" => Some(1e9),
        _ => None,
    };
    let time = number.parse::<f64>().ok().zip(ns).map(|(number, ns)| number * ns);
    time.ok_or_else(|| "give a time with its unit, such as 150ns, 250us or 50ms".into())
}

/// Reads `0.01` or `1%`.
pub fn parse_chance(text: &str) -> Result<f64, String> {
    let (number, whole) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let chance = number.trim().parse::<f64>().ok().map(|number| number / whole);
    chance
        .filter(|chance| (0.0..=0.5).contains(chance))
        .ok_or_else(|| "give a share from 0 to 50%, such as 1% or 0.01".into())
}

/// Reads `4096`, `4k`, `4KiB`, `4 KB` or `1.5G`. As in fio, every prefix is a power of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = number_and_unit(&text);
    let prefix = unit
        .strip_suffix("ib")
        .filter(|prefix| !prefix.is_empty())
        .or(unit.strip_suffix('b'))
        .unwrap_or(unit);
    let power = PREFIXES.iter().position(|known| *known == prefix);
    match number
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024f64.powi(power as i32))
    {
        Some(bytes) if bytes < u64::MAX as f64 && (bytes.fract() == 0.0 || bytes > 1e6) => {
            Ok(bytes as u64)
        }
        _ => Err("give a whole number of bytes, such as 512, 4k, 64MiB or 1.5G".into()),
    }
}

/// Reads `1000` or `16k`, with the prefixes of a size.
pub fn parse_count<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let count = parse_size(text).ok().and_then(|count| count.try_into().ok());
    count.ok_or_else(|| "give a whole number, such as 1000, or 16k for 16,384".into())
}

pub fn show_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(3) as usize;
    let number = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB"][power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_typed() {
        for text in ["4096", "4096B", "4k", "4K", "4KiB", "4 KB", " 4.0k "] {
            assert_eq!(parse_size(text), Ok(4096), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        for text in ["", "k", "-4k", "4x", "4ib", "1.5", "4k4", "1e3", "99999999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_and_chances_are_read_as_typed() {
        for text in ["2us", "2\u{b5}s", "2 \u{3bc}s", "2000ns", "0.002 MS"] {
            assert_eq!(parse_time(text), Ok(Duration::from_micros(2)), "{text}");
        }
        assert_eq!(crate::file::text_of(b"2\xb5s"), "2\u{b5}s");
        assert!(["2", "us", "-2us", "2 min"].iter().all(|text| parse_time(text).is_err()));
        assert_eq!(
            ["1%", "0.01", "1", "nan"].map(|text| parse_chance(text).ok()),
            [Some(0.01), Some(0.01), None, None]
        );
    }

    #[test]
    fn sizes_are_shown_briefly() {
        assert_eq!(
            [0, 1000, 1536, 64 << 30].map(show_size),
            ["0 B", "1000 B", "1.5 KiB", "64 GiB"]
        );
    }
}
