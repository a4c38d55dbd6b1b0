//! The label, which says that flash holds a volume. The first two pages of block 0 each have a copy.
//!
//! It is the magic; the version as a little-endian 64-bit word; the disk's pages, the working blocks of a die and
//! those kept free, as 32-bit words; the FTL's name, padded with zeros; and a CRC-32 of all before it.

use moneta_block::raw::was_written_as;

use super::contents::Contents;
use super::layers::FtlKind;
use super::layout::Layout;
use super::queues::Action;
use super::scheduler::Scheduler;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"MONETAFT";
const VERSION: u64 = 1;
const NAME_BYTES: usize = 32;
const BYTES: usize = 28 + NAME_BYTES + 4;
const COPIES: u32 = 2;

fn encode(layout: Layout, kind: FtlKind) -> Vec<u8> {
    let mut bytes = [MAGIC, VERSION.to_le_bytes()].concat();
    let sizes = [layout.disk_pages, layout.die_blocks, layout.kept_free];
    bytes.extend(sizes.into_iter().flat_map(u32::to_le_bytes).chain(kind.name().bytes()));
    bytes.resize(BYTES - 4, 0);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// `layout` gives the geometry.
fn decode(page: &[u8], mut layout: Layout) -> Result<(Layout, FtlKind)> {
    let damaged = |what: &str| Err(moneta_block::Error::Damaged(what.into()).into());
    let bytes = &page[..BYTES];
    let is_known = was_written_as(bytes, MAGIC, VERSION);
    let version = u64::from_le_bytes(bytes.as_chunks().0[1]);
    if !is_known && !bytes.starts_with(&MAGIC) {
        return Err(Error::NoFtl);
    } else if !is_known && version > VERSION {
        return Err(moneta_block::Error::Newer(version).into());
    } else if !is_known || !bytes.starts_with(&MAGIC) || version != VERSION {
        return damaged("its FTL's label fails its checksum");
    }
    [layout.disk_pages, layout.die_blocks, layout.kept_free] =
        std::array::from_fn(|index| u32::from_le_bytes(bytes[16..].as_chunks().0[index]));
    let name = String::from_utf8_lossy(&bytes[28..][..NAME_BYTES]);
    let name = name.trim_end_matches('\0');
    match FtlKind::named(name) {
        None => Err(Error::UnknownFtl(name.into())),
        Some(_) if !layout.is_sound() => damaged("its FTL's label does not fit its flash"),
        Some(kind) => Ok((layout, kind)),
    }
}

pub fn write(scheduler: &mut Scheduler, kind: FtlKind) {
    for page in 0..COPIES {
        scheduler.add_program(Action::Program, page, |it| Contents::Plain(encode(it.layout, kind)));
    }
}

pub fn read(scheduler: &mut Scheduler) -> Result<(Layout, FtlKind)> {
    if scheduler.port.is_anothers()? {
        return Err(Error::NoFtl);
    }
    let mut found = None;
    scheduler.read_each(Action::Read, 0..COPIES, |_, page| found = found.take().or(page))?;
    let unreadable =
        || moneta_block::Error::Damaged("the first pages of its flash cannot be read".into());
    decode(&found.ok_or_else(unreadable)?, scheduler.layout)
}

#[test]
fn any_label_is_refused_or_describes_a_usable_volume() {
    let geometry = moneta_abi::nand::Geometry {
        channels: 2,
        dies: 2,
        planes: 1,
        blocks: 100,
        pages: 8,
        page_bytes: 512,
        spare_bytes: 16,
    };
    let layout =
        Layout::plan(&moneta_abi::nand::Spec::new(geometry), Default::default(), 0).unwrap();
    let (sound, mut random, mut usable) =
        (encode(layout, FtlKind::default()), fastrand::Rng::with_seed(1), 0);
    assert_eq!(decode(&sound, layout).unwrap().0, layout);
    for _ in 0..20_000 {
        let mut label = sound.clone();
        label[random.usize(..BYTES)] ^= random.u8(1..);
        assert!(decode(&label, layout).unwrap_err().to_string().contains("damaged"));
        let checksum = crc32fast::hash(&label[..BYTES - 4]);
        label[BYTES - 4..].copy_from_slice(&checksum.to_le_bytes());
        if let Ok((found, _)) = decode(&label, layout) {
            assert!(found.die_limit() * 4 >= found.logical_pages());
            usable += 1;
        }
    }
    assert!((100..19_000).contains(&usable));
}
