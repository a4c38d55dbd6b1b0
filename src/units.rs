//! Sizes as people type them, and as they like to read them.

const PREFIXES: [&str; 5] = ["", "k", "m", "g", "t"];

/// Reads `4096`, `4k`, `4KiB`, `4 KB` or `1.5G`. As in fio, every prefix is a power of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(
        text.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(text.len()),
    );
    let unit = unit.trim();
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
    fn sizes_are_shown_briefly() {
        assert_eq!(
            [0, 1000, 1536, 64 << 30].map(show_size),
            ["0 B", "1000 B", "1.5 KiB", "64 GiB"]
        );
    }
}
