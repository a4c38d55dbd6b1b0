//! Media files that describe NAND flash, and the presets, which are such files.

use moneta_abi::nand::{Energy, Geometry, MAX_BYTES, MAX_LEVELS, Spec};
use moneta_driver::Media;
use serde::Deserialize;

use crate::file::parse_toml;
use crate::names::parse_choice;
use crate::quantity::{Share, Size, Time, Times};
use crate::units::show_size;

pub const PRESETS: [(&str, &str); 3] = [
    ("slc", include_str!("presets/slc.toml")),
    ("mlc", include_str!("presets/mlc.toml")),
    ("tlc", include_str!("presets/tlc.toml")),
];

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct EnergyTable {
    read_uj: f64,
    write_uj: f64,
    erase_uj: f64,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct NandFile {
    #[serde(rename = "kind")]
    _kind: Option<String>,
    name: Option<String>,
    /// Gives whatever the file leaves out.
    preset: Option<String>,
    channels: Option<u32>,
    dies: Option<u32>,
    planes: Option<u32>,
    blocks: Option<u32>,
    pages: Option<u32>,
    page_bytes: Option<Size>,
    spare_bytes: Option<Size>,
    read_ns: Option<Times>,
    write_ns: Option<Times>,
    erase_ns: Option<Time>,
    bus_mb_per_s: Option<f64>,
    multi_plane: Option<bool>,
    suspend: Option<bool>,
    endurance: Option<f64>,
    bit_error_rate: Option<f64>,
    worn_bit_error_rate: Option<f64>,
    bad_blocks: Option<Share>,
    seed: Option<u32>,
    energy: Option<EnergyTable>,
}

fn required<T>(key: &str, example: &str, value: Option<T>) -> Result<T, String> {
    value.ok_or_else(|| format!("{key} is missing. Add a line such as: {key} = {example}"))
}

/// To the nearest whole number, which must not be 0.
fn positive(key: &str, value: f64) -> Result<u32, String> {
    let is_possible = (0.5..f64::from(u32::MAX)).contains(&value);
    is_possible
        .then(|| value.round() as u32)
        .ok_or_else(|| format!("{key} is {value}. Give a figure from 1 to {}", u32::MAX))
}

/// A single time stands for every page of a cell.
fn levels(key: &str, times: &[f64], count: usize) -> Result<[u32; MAX_LEVELS], String> {
    if !(1..=MAX_LEVELS).contains(&times.len()) || ![1, count].contains(&times.len()) {
        return Err(format!(
            "{key} has {} entries. Give one time, or one for each page of a cell: up to {MAX_LEVELS}, and as many in read_ns as in write_ns",
            times.len()
        ));
    }
    let mut each = [0; _];
    for (level, &ns) in each.iter_mut().zip(times.iter().cycle()).take(count) {
        *level = positive(key, ns)?;
    }
    Ok(each)
}

/// Its `blocks` is 0 if the file leaves that to [`sized`].
pub fn parse(text: &str, default_name: &str) -> Result<Media, String> {
    let file: NandFile = parse_toml(text)?;
    let preset = file
        .preset
        .as_deref()
        .map(|name| parse_choice(name, "presets of flash", &PRESETS))
        .transpose()?;
    let base: NandFile = preset.map_or_else(|| Ok(NandFile::default()), parse_toml)?;
    let bytes = |key, Size(bytes)| {
        u32::try_from(bytes).map_err(|_| format!("{key} is {bytes}. Give at most 16k"))
    };

    let mut spec = Spec::new(Geometry {
        channels: file.channels.or(base.channels).unwrap_or(1),
        dies: file.dies.or(base.dies).unwrap_or(1),
        planes: file.planes.or(base.planes).unwrap_or(1),
        blocks: file.blocks.unwrap_or(1),
        pages: required("pages", "64", file.pages.or(base.pages))?,
        page_bytes: bytes(
            "page_bytes",
            required("page_bytes", "4096", file.page_bytes.or(base.page_bytes))?,
        )?,
        spare_bytes: bytes(
            "spare_bytes",
            file.spare_bytes.or(base.spare_bytes).unwrap_or(Size(0)),
        )?,
    });

    let reads = required("read_ns", "\"25us\"", file.read_ns.or(base.read_ns))?.0;
    let programs = required("write_ns", "\"300us\"", file.write_ns.or(base.write_ns))?.0;
    let (count, timing) = (reads.len().max(programs.len()), &mut spec.timing);
    timing.levels = count as u32;
    timing.read_ns = levels("read_ns", &reads, count)?;
    timing.program_ns = levels("write_ns", &programs, count)?;
    timing.erase_ns =
        positive("erase_ns", required("erase_ns", "\"2ms\"", file.erase_ns.or(base.erase_ns))?.0)?;
    let rate = required("bus_mb_per_s", "333", file.bus_mb_per_s.or(base.bus_mb_per_s))?;
    timing.bus_mb_per_s = positive("bus_mb_per_s", rate)?;
    timing.multi_plane = file.multi_plane.unwrap_or(spec.geometry.planes > 1);
    timing.suspend = file.suspend.unwrap_or(false);

    let reliability = &mut spec.reliability;
    if let Some(endurance) = file.endurance.or(base.endurance) {
        reliability.endurance = positive("endurance", endurance)?;
    }
    let new = file.bit_error_rate.or(base.bit_error_rate).unwrap_or(0.0);
    let worn = file
        .worn_bit_error_rate
        .or(base.worn_bit_error_rate.filter(|_| file.bit_error_rate.is_none()));
    reliability.bit_error_rate = [new, worn.unwrap_or(new)];
    reliability.bad_blocks = file.bad_blocks.or(base.bad_blocks).map_or(0.0, |share| share.0);
    reliability.seed = file.seed.unwrap_or(reliability.seed);
    spec.energy = file.energy.or(base.energy).map(|it| Energy {
        read_uj: it.read_uj,
        program_uj: it.write_uj,
        erase_uj: it.erase_uj,
    });

    spec.check().map_err(|error| error.to_string())?;
    spec.geometry.blocks = file.blocks.unwrap_or(0);
    Ok(Media::nand(
        file.name.as_deref().filter(|name| !name.is_empty()).unwrap_or(default_name),
        spec,
    ))
}

/// Flash of at most `size` bytes. Without that, it has the blocks that its file gave, or else about `usual` bytes.
pub fn sized(spec: &Spec, size: Option<u64>, usual: u64) -> Result<Spec, String> {
    let (mut spec, given) = (*spec, spec.geometry.blocks);
    let (step, most) =
        (Geometry { blocks: 1, ..spec.geometry }.capacity(), u64::from(spec.geometry.max_blocks()));
    spec.geometry.blocks = match size.map(|bytes| (bytes, bytes / step)) {
        None if given == 0 => (usual / step).clamp(1, most) as u32,
        None => given,
        Some((_, blocks)) if given != 0 && blocks != given.into() => {
            let fixed = show_size(spec.geometry.capacity());
            return Err(format!(
                "the media's file gives blocks, which makes it {fixed}. Leave out --size, or that key"
            ));
        }
        Some((bytes, blocks)) if !(1..=most).contains(&blocks) || bytes > MAX_BYTES => {
            let [bytes, step, most] = [bytes, step, most * step].map(show_size);
            return Err(format!(
                "this flash cannot have a size of {bytes}. Give a --size from {step} to {most}"
            ));
        }
        Some((_, blocks)) => blocks as u32,
    };
    Ok(spec)
}

/// The media of an image that exists. `asked` can change only its timing, and `instant` takes that away.
pub fn retimed(name: &str, spec: &Spec, asked: Option<&Media>) -> Result<Media, String> {
    let Some(asked) = asked else { return Ok(Media::nand(name, *spec)) };
    let mut spec = *spec;
    spec.timing = match asked.as_nand() {
        Some(other) => other.timing,
        None if *asked == Media::instant() => Default::default(),
        None => {
            return Err(format!(
                "the image holds NAND flash, which cannot have the timing of {:?}. Leave out --media, or give slc, mlc, tlc, instant or a NAND file",
                asked.name()
            ));
        }
    };
    Ok(Media::nand(asked.name(), spec))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(text: &str) -> Result<Spec, String> {
        parse(text, "").map(|media| *media.as_nand().unwrap())
    }

    #[test]
    fn a_mistake_is_named_with_its_remedy() {
        for (line, named) in [
            ("channels = 9", "channels is 9. Give a number from 1 to 8"),
            ("dies = 0", "dies is 0. Give"),
            ("planes = 3", "planes is 3. Give a power of two from 1 to 4"),
            ("blocks = 0", "blocks is 0. Give a number from 1 to 32768"),
            ("blocks = 4000000", "blocks is 4000000. Give"),
            ("pages = 4096", "pages is 4096. Give"),
            ("page_bytes = 3000", "page_bytes is 3000. Give a power of two"),
            ("page_bytes = \"8G\"", "page_bytes is 8589934592. Give"),
            ("spare_bytes = 218", "spare_bytes is 218. Give a multiple of 16"),
            ("read_ns = []", "read_ns has 0 entries"),
            ("read_ns = [1, 2]\nwrite_ns = [1, 2, 3]", "read_ns has 2 entries"),
            ("write_ns = -1", "write_ns is -1. Give"),
            ("erase_ns = \"1s\"", "erase_ns is 1000000000. Give"),
            ("bus_mb_per_s = 0", "bus_mb_per_s is 0. Give"),
            ("endurance = nan", "endurance is NaN. Give"),
            ("worn_bit_error_rate = 1e-12", "worn_bit_error_rate is 0.000000000001. Give"),
            ("bad_blocks = 0.9", "bad_blocks is 0.9. Give"),
            ("chanels = 2", "Did you mean `channels`?"),
        ] {
            let problem = spec(&format!("preset = \"slc\"\n{line}")).unwrap_err();
            assert!(problem.contains(named), "{problem}");
        }
        assert!(spec("pages = 64").unwrap_err().contains("page_bytes is missing"));
    }

    #[test]
    fn any_mix_of_lines_is_refused_or_gives_possible_flash() {
        let keys: Vec<&str> = PRESETS[1]
            .1
            .lines()
            .filter_map(|line| Some(line.split_once(" = ")?.0))
            .chain(["blocks", "planes"])
            .collect();
        let values = [
            "0",
            "1",
            "4",
            "8",
            "512",
            "2048",
            "-1",
            "1e-4",
            "inf",
            "4294967295",
            "\"16k\"",
            "\"1ms\"",
            "[5, \"1us\"]",
            "true",
        ];
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..5000 {
            let mut line = || {
                format!("{} = {}\n", random.choice(&keys).unwrap(), random.choice(values).unwrap())
            };
            if let Ok(spec) = spec(&format!("preset = \"tlc\"\n{}{}", line(), line())) {
                assert!(sized(&spec, None, 1 << 30).unwrap().check().is_ok());
                accepted += 1;
            }
        }
        assert!(accepted > 100);
    }

    #[test]
    fn the_size_decides_the_blocks_unless_the_file_does() {
        let (free, fixed) =
            (spec(PRESETS[0].1).unwrap(), spec("preset = \"slc\"\nblocks = 4").unwrap());
        let capacity = |spec, size| sized(spec, size, 1 << 30).map(|it| it.geometry.capacity());
        assert_eq!(capacity(&free, None), Ok(1 << 30));
        assert_eq!(capacity(&free, Some(5 << 20)), Ok(4 << 20));
        assert_eq!(capacity(&fixed, None), Ok(8 << 20));
        assert!(capacity(&fixed, Some(1 << 30)).unwrap_err().contains("Leave out --size"));
        assert!(capacity(&free, Some(1 << 20)).unwrap_err().contains("from 2 MiB to 64 GiB"));
    }
}
