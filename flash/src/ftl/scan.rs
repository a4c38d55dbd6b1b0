//! Finds the valid pages from their tags, after a power cut.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use moneta_abi::nand::BlockState;

use super::contents::{Tag, data_of};
use super::inventory::Found;
use super::layout::{Block, Ppn};
use super::queues::Action;
use super::scheduler::Scheduler;
use super::table::Map;
use crate::Result;

pub fn scan(scheduler: &mut Scheduler, used: &[(Block, BlockState)]) -> Result<Found> {
    let layout = scheduler.layout;
    let mut tags = read_tags(scheduler, used)?;
    let next_id = tags.iter().map(|(tag, _)| tag.version + 1).max().unwrap_or(0);

    // A crash of the host can leave a tag without its data. That is only so in a page that was never flushed, or
    // that was copied from a bad block, which then still has it.
    let bad: BTreeSet<Block> = used.iter().filter(|(_, it)| it.is_bad).map(|it| it.0).collect();
    let is_in_bad_block = |place| bad.contains(&layout.split(place).0);
    let in_bad_blocks = tags.iter().filter(|&&(_, place)| is_in_bad_block(place));
    let rescued: BTreeSet<_> = in_bad_blocks.map(|(tag, _)| tag.version).collect();
    let flushed = tags.iter().map(|(tag, _)| tag.flushed).max().unwrap_or(0);
    let is_suspect = |&&(tag, place): &&(Tag, Ppn)| {
        tag.version >= flushed || rescued.contains(&tag.version) && !is_in_bad_block(place)
    };
    let recent = tags.iter().filter(is_suspect).map(|&(_, place)| place);
    let mut unreadable = BTreeSet::new();
    scheduler.read_each(Action::Read, recent, |place, page| {
        unreadable.extend(page.is_none().then_some(place))
    })?;
    let half_written = tags.extract_if(.., |(_, place)| unreadable.contains(place));
    let half_written = half_written.map(|(tag, _)| tag.page).collect();

    // Of two copies the older wins. That undoes any cleaning whose erase had not begun, and so frees its target:
    // no series of cuts can use up the free blocks.
    tags.sort_unstable_by_key(|&(it, place)| {
        (it.page, Reverse(it.version), is_in_bad_block(place), it.copies)
    });
    tags.dedup_by_key(|(tag, _)| tag.page);

    let bitmaps = read_bitmaps(scheduler, &tags)?;
    let page_bits = 8 * layout.geometry.page_bytes;
    let is_trimmed = |tag: &Tag| {
        let bitmap = bitmaps.get(&(tag.page / page_bits)).filter(|_| tag.page < layout.disk_pages);
        let bit = (tag.page % page_bits) as usize;
        bitmap.is_some_and(|(version, bits)| {
            *version > tag.version && bits[bit / 8] >> (bit % 8) & 1 == 0
        })
    };
    let mut owners = Map::new(layout.page_limit());
    for (tag, place) in tags.iter().filter(|(tag, _)| !is_trimmed(tag)) {
        owners.insert(*place, tag.page);
    }
    Ok(Found { owners, next_id, is_clean: false, half_written })
}

fn read_tags(scheduler: &mut Scheduler, used: &[(Block, BlockState)]) -> Result<Vec<(Tag, Ppn)>> {
    let layout = scheduler.layout;
    let has_data =
        |(block, state): &&(Block, BlockState)| !layout.is_metadata(*block) && !state.is_erasing;
    let mut blocks: Vec<_> = used.iter().filter(has_data).collect();
    // The dies take turns, so that all of them read at once.
    blocks.sort_by_key(|(block, _)| layout.geometry.place(*block).block);
    let pages = blocks
        .iter()
        .flat_map(|(block, it)| layout.pages_of(*block).take(it.write_pointer as usize));
    let mut tags = Vec::new();
    scheduler.read_each(Action::ReadSpare, pages, |place, spare| {
        let tag = spare.and_then(|spare| Tag::decode(&spare));
        tags.extend(tag.filter(|tag| tag.page < layout.logical_pages()).map(|tag| (tag, place)));
    })?;
    Ok(tags)
}

/// By its index, the version and the bits of each page of the trim bitmap.
fn read_bitmaps(
    scheduler: &mut Scheduler,
    tags: &[(Tag, Ppn)],
) -> Result<BTreeMap<u32, (u64, Vec<u8>)>> {
    let layout = scheduler.layout;
    let is_bitmap =
        |(tag, _): &&(Tag, Ppn)| (layout.disk_pages..layout.mapped_pages()).contains(&tag.page);
    let pages: BTreeMap<Ppn, Tag> =
        tags.iter().filter(is_bitmap).map(|&(tag, place)| (place, tag)).collect();
    let mut bitmaps = BTreeMap::new();
    scheduler.read_each(Action::Read, pages.keys().copied(), |place, raw| {
        let Tag { page, version, .. } = pages[&place];
        match data_of(raw, page, layout.geometry.page_bytes as usize) {
            Some(bits) => drop(bitmaps.insert(page - layout.disk_pages, (version, bits))),
            None => log::warn!(
                "a record of trims cannot be read, so some trimmed pages may have their old data"
            ),
        }
    })?;
    Ok(bitmaps)
}
