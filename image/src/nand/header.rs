//! The header of an image of flash. `docs/formats.md` lists its fields.

use std::path::Path;

use moneta_abi::nand::{Energy, Geometry, Spec};

use crate::ImageError;
use crate::header::NAND_MAGIC;

const VERSION: u32 = 1;
const INTEGERS: usize = 23;
const REALS: usize = 6;
const NAME_BYTES: usize = 64;
/// The magic, the version, the fields, the name, and a CRC-32 of all before it.
pub const BYTES: usize = NAND_MAGIC.len() + 4 + 4 * INTEGERS + 8 * REALS + NAME_BYTES + 4;
const FIELDS_AT: usize = NAND_MAGIC.len() + 4;

fn sealed(fields: &[u8]) -> Vec<u8> {
    let mut header = [&NAND_MAGIC[..], &VERSION.to_le_bytes(), fields].concat();
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header
}

/// A long name is cut short.
pub fn encode(name: &str, Spec { geometry, timing, reliability, energy, .. }: &Spec) -> Vec<u8> {
    let Geometry { channels, dies, planes, blocks, pages, page_bytes, spare_bytes } = *geometry;
    let integers = [
        &[channels, dies, planes, blocks, pages, page_bytes, spare_bytes][..],
        &timing.read_ns,
        &timing.program_ns,
        &[
            timing.levels,
            timing.erase_ns,
            timing.bus_mb_per_s,
            timing.multi_plane.into(),
            timing.suspend.into(),
        ],
        &[reliability.endurance, reliability.seed, energy.is_some().into()],
    ];
    let reals = [
        [reliability.bit_error_rate[0], reliability.bit_error_rate[1], reliability.bad_blocks],
        energy.map_or([0.0; 3], |it| [it.read_uj, it.program_uj, it.erase_uj]),
    ];
    let mut fields: Vec<u8> = integers.concat().into_iter().flat_map(u32::to_le_bytes).collect();
    fields.extend(reals.into_iter().flatten().flat_map(f64::to_le_bytes));
    let cut = (0..=NAME_BYTES).rev().find_map(|end| name.get(..end)).unwrap_or_default();
    fields.extend(cut.bytes().chain(std::iter::repeat(0)).take(NAME_BYTES));
    sealed(&fields)
}

pub fn decode(header: &[u8], path: &Path) -> Result<(String, Spec), ImageError> {
    let damaged = |what| ImageError::Damaged { path: path.to_owned(), what };
    let fields = header.get(FIELDS_AT..BYTES - 4).unwrap_or_default();
    // If the checksum is right for our magic and version, then any others are damage.
    let is_known =
        header.get(BYTES - 4..) == sealed(fields).get(BYTES - 4..) && header.len() == BYTES;
    let version = header
        .get(NAND_MAGIC.len()..)
        .and_then(|it| it.first_chunk())
        .map(|it| u32::from_le_bytes(*it));
    match version {
        _ if !is_known && !header.starts_with(&NAND_MAGIC) => {
            Err(ImageError::NotAnImage(path.to_owned()))
        }
        Some(version) if !is_known && version > VERSION => {
            Err(ImageError::Newer { path: path.to_owned(), version, newest: VERSION })
        }
        _ if header.len() < BYTES => Err(damaged("it ends inside its header")),
        _ if sealed(fields) != header => Err(damaged("its header fails its checksum")),
        _ => parse(fields).ok_or(damaged("its header describes flash that is not possible")),
    }
}

fn parse(fields: &[u8]) -> Option<(String, Spec)> {
    let (integers, rest) = fields.split_at_checked(4 * INTEGERS)?;
    let (reals, name) = rest.split_at_checked(8 * REALS)?;
    let mut integers = integers.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes));
    let mut next = || integers.next().unwrap_or_default();
    let [channels, dies, planes, blocks, pages, page_bytes, spare_bytes] =
        std::array::from_fn(|_| next());
    let mut spec =
        Spec::new(Geometry { channels, dies, planes, blocks, pages, page_bytes, spare_bytes });
    spec.timing.read_ns = std::array::from_fn(|_| next());
    spec.timing.program_ns = std::array::from_fn(|_| next());
    [spec.timing.levels, spec.timing.erase_ns, spec.timing.bus_mb_per_s] =
        std::array::from_fn(|_| next());
    [spec.timing.multi_plane, spec.timing.suspend] = std::array::from_fn(|_| next() == 1);
    [spec.reliability.endurance, spec.reliability.seed] = std::array::from_fn(|_| next());

    let reals: &[[u8; 8]; REALS] = reals.as_chunks().0.try_into().ok()?;
    let [new, worn, bad_blocks, read_uj, program_uj, erase_uj] = reals.map(f64::from_le_bytes);
    (spec.reliability.bit_error_rate, spec.reliability.bad_blocks) = ([new, worn], bad_blocks);
    spec.energy = (next() == 1).then_some(Energy { read_uj, program_uj, erase_uj });
    spec.check().ok()?;
    Some((String::from_utf8_lossy(name).trim_end_matches('\0').into(), spec))
}

#[cfg(test)]
mod tests {
    use moneta_abi::nand::aging::Aging;

    use super::*;

    fn sample() -> Spec {
        let mut spec = Spec::new(Geometry {
            channels: 2,
            dies: 3,
            planes: 4,
            blocks: 5,
            pages: 6,
            page_bytes: 1024,
            spare_bytes: 32,
        });
        (spec.timing.read_ns, spec.timing.program_ns) = ([7, 8, 9, 10], [11, 12, 13, 14]);
        (spec.timing.levels, spec.timing.erase_ns, spec.timing.bus_mb_per_s) = (4, 15, 16);
        spec.timing.suspend = true;
        (spec.reliability.endurance, spec.reliability.seed) = (17, 18);
        (spec.reliability.bit_error_rate, spec.reliability.bad_blocks) = ([1e-6, 1e-4], 0.25);
        spec.energy = Some(Energy { read_uj: 1.5, program_uj: 2.5, erase_uj: 3.5 });
        spec
    }

    #[test]
    fn a_header_keeps_every_field_and_whole_characters_of_the_name() {
        let (name, spec) = decode(&encode(&"€".repeat(30), &sample()), Path::new("")).unwrap();
        assert_eq!((name, spec), ("€".repeat(21), sample()));
    }

    #[test]
    fn any_header_is_refused_or_describes_usable_flash() {
        let (sound, mut random, mut usable) =
            (encode("x", &sample()), fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut header = sound.clone();
            header[random.usize(..BYTES)] ^= random.u8(1..);
            assert!(matches!(decode(&header, Path::new("")), Err(ImageError::Damaged { .. })));
            assert!(decode(&header[..random.usize(..BYTES)], Path::new("")).is_err());
            if let Ok((_, spec)) = decode(&sealed(&header[FIELDS_AT..BYTES - 4]), Path::new("")) {
                assert!(
                    Aging::of(&spec).worn_from > 0
                        && super::super::file_bytes(spec.geometry) < 1 << 38
                );
                usable += 1;
            }
        }
        assert!((1000..19_000).contains(&usable));
    }
}
