//! The list of valid pages that a clean stop saves, so that the next mount need not scan.
//!
//! It is little-endian 32-bit words, in the good metadata blocks after the label's. The header has a CRC-32 of the
//! rest, the number of words, the next command's number in two words, and whether the FTL's own pages are exact.
//! Each block that has valid pages then has its number, and for each page its owner plus one, or 0.

use moneta_abi::nand::BlockState;

use super::array::Array;
use super::contents::Contents;
use super::inventory::Found;
use super::layout::{Block, Layout, Ppn};
use super::queues::Action;
use super::scheduler::Scheduler;
use super::table::Map;
use crate::Result;

const HEADER_WORDS: usize = 5;

pub struct Checkpoint {
    /// Its good blocks, and whether each has been written.
    blocks: Vec<(Block, bool)>,
}

impl Checkpoint {
    pub fn new(layout: Layout, used: &[(Block, BlockState)]) -> Self {
        let state = |block| {
            let found = used.binary_search_by_key(&block, |it| it.0);
            found.map_or(BlockState::default(), |index| used[index].1)
        };
        let good = layout.metadata_blocks().skip(1).filter(|&block| !state(block).is_bad);
        let is_written = |block| state(block).write_pointer > 0 || state(block).is_erasing;
        Self { blocks: good.map(|block| (block, is_written(block))).collect() }
    }

    fn pages(&self, layout: Layout) -> impl Iterator<Item = Ppn> {
        self.blocks.iter().flat_map(move |&(block, _)| layout.pages_of(block))
    }

    /// `None` if there is none, or if it is not whole.
    pub fn read(&self, scheduler: &mut Scheduler) -> Result<Option<Found>> {
        let (layout, mut words) = (scheduler.layout, Vec::new());
        let mut read = |words: &mut Vec<u32>, skip: usize, pages: usize| {
            scheduler.read_each(
                Action::Read,
                self.pages(layout).skip(skip).take(pages),
                |_, page| {
                    let entries = page
                        .iter()
                        .flat_map(|it| &it.as_chunks().0[..layout.page_entries() as usize]);
                    words.extend(entries.map(|entry| u32::from_le_bytes(*entry)));
                },
            )
        };
        read(&mut words, 0, 1)?;
        let Some(&length) = words.get(1).filter(|&&it| it != u32::MAX) else { return Ok(None) };
        read(&mut words, 1, (length.saturating_sub(1) / layout.page_entries()) as usize)?;
        Ok(words.get(..length as usize).and_then(|words| decode(words, layout)))
    }

    /// Before anything else changes. The next mount then scans, unless `write` comes first.
    pub fn erase(&mut self, scheduler: &mut Scheduler) {
        for (block, _) in self.blocks.iter().filter(|(_, is_written)| *is_written) {
            scheduler.add(Action::Erase, scheduler.layout.page_at(*block, 0));
        }
        self.blocks.iter_mut().for_each(|(_, is_written)| *is_written = false);
        scheduler.flush();
    }

    /// If too many of its blocks are bad, it is cut short and so never found.
    pub fn write(&mut self, array: &mut Array) {
        self.erase(&mut array.scheduler);
        let bytes: Vec<u8> = encode(array).into_iter().flat_map(u32::to_le_bytes).collect();
        let pieces = bytes.chunks(array.layout.geometry.page_bytes as usize);
        for (page, piece) in self.pages(array.layout).zip(pieces) {
            array.scheduler.add_program(Action::Program, page, |_| Contents::Plain(piece.into()));
        }
        array.scheduler.flush();
    }
}

fn checksum(words: &[u32]) -> u32 {
    crc32fast::hash(&words[1..].iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
}

fn encode(array: &Array) -> Vec<u32> {
    let (layout, scheduler) = (array.layout, &array.scheduler);
    // An FTL's own pages name blocks by the numbers that it knows them by.
    let is_exact = !array.is_read_only && !scheduler.spares.any_stands_in();
    let next_id = scheduler.next_id();
    let mut words = vec![0, 0, next_id as u32, (next_id >> 32) as u32, is_exact.into()];
    for block in (0..layout.geometry.all_blocks()).filter(|&it| array.blocks.valid(it) > 0) {
        words.push(scheduler.spares.physical(block));
        words.extend(layout.pages_of(block).map(|page| array.owner(page).map_or(0, |it| it + 1)));
    }
    words[1] = words.len() as u32;
    words[0] = checksum(&words);
    words
}

fn decode(words: &[u32], layout: Layout) -> Option<Found> {
    let (&[sum, _, low, high, is_exact], body) = words.split_first_chunk::<HEADER_WORDS>()?;
    if sum != checksum(words) {
        return None;
    }
    let (mut owners, mut places) =
        (Map::new(layout.page_limit()), Map::new(layout.logical_pages()));
    for record in body.chunks(layout.geometry.pages as usize + 1) {
        let block = Some(record[0])
            .filter(|&it| it < layout.geometry.all_blocks() && !layout.is_metadata(it))?;
        for (place, entry) in layout.pages_of(block).zip(&record[1..]) {
            let Some(owner) = entry.checked_sub(1) else { continue };
            if owner >= layout.logical_pages()
                || places.insert(owner, place).is_some()
                || owners.insert(place, owner).is_some()
            {
                return None;
            }
        }
    }
    let next_id = u64::from(high) << 32 | u64::from(low);
    Some(Found { owners, next_id, is_clean: is_exact == 1, half_written: Vec::new() })
}

#[test]
fn any_checkpoint_is_refused_or_has_one_place_for_each_page() {
    let geometry = moneta_abi::nand::Geometry {
        channels: 1,
        dies: 2,
        planes: 1,
        blocks: 60,
        pages: 4,
        page_bytes: 512,
        spare_bytes: 16,
    };
    let layout =
        Layout::plan(&moneta_abi::nand::Spec::new(geometry), Default::default(), 0).unwrap();
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let length = random.usize(..24);
        let mut words: Vec<u32> =
            (0..length).map(|_| random.u32(..) >> random.u32(22..32)).collect();
        if length > 0 {
            words[0] = checksum(&words);
        }
        if let Some(Found { owners, .. }) = decode(&words, layout) {
            let pages: std::collections::BTreeSet<_> = owners.iter().map(|it| it.1).collect();
            assert!(
                pages.len() == owners.iter().count()
                    && pages.iter().all(|&it| it < layout.logical_pages())
            );
            accepted += usize::from(!pages.is_empty());
        }
    }
    assert!(accepted > 100);
}
