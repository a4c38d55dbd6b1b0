//! How a volume divides its flash, and how it numbers pages.

use std::ops::Range;

use moneta_abi::nand::{Geometry, Spec};
use moneta_image::NandImage;

use crate::{Error, Result};

/// A logical page. The disk's come first, then the trim bitmap's, and then any that the FTL keeps for itself.
pub type Lpn = u32;
/// A physical page: its block in the high bits, and its place there in the low ones.
pub type Ppn = u32;
pub type Block = u32;

/// On each die: the blocks that are being filled, and those that must be left to hold garbage.
const WORKING_BLOCKS: u32 = 5;
const MIN_RESERVE: u32 = 4;

/// What a user asks of a new volume.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sizing {
    /// The disk's capacity. The flash is made to fit it, unless its media fixes the number of blocks.
    pub bytes: Option<u64>,
    /// Physical over logical capacity, less one.
    pub spare: f64,
    /// The free blocks that each die keeps: half to replace bad ones, and half for the cleaner. The default is 1%,
    /// and at least 4.
    pub reserve: Option<u32>,
}

impl Default for Sizing {
    fn default() -> Self {
        Self { bytes: None, spare: 0.25, reserve: None }
    }
}

/// The sizes that are fixed when a volume is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub(super) geometry: Geometry,
    pub(super) disk_pages: u32,
    /// The blocks of each die that the FTL works with. The other good ones replace those that fail.
    pub(super) die_blocks: u32,
    /// The cleaner keeps this many of them free.
    pub(super) kept_free: u32,
    /// These follow from the geometry. The second is 2⁶⁴ over the blocks of a die, which saves a division.
    page_bits: u32,
    die_reciprocal: u64,
}

impl Layout {
    /// It has no sizes yet, which is enough to read the label.
    pub(super) fn blank(geometry: Geometry) -> Self {
        let page_bits = (geometry.pages - 1).ilog2() + 1;
        let die_reciprocal = (u64::MAX / u64::from(geometry.die_blocks().max(2))) + 1;
        Self { geometry, disk_pages: 0, die_blocks: 0, kept_free: 0, page_bits, die_reciprocal }
    }

    /// `spec` may have 0 blocks, for a number that suits the size. Without any size the disk has at least `usual`
    /// bytes, and enough that its fixed needs leave most of the spare blocks to the cleaner.
    pub fn plan(spec: &Spec, sizing: Sizing, usual: u64) -> Result<Self> {
        let Sizing { bytes, spare, reserve } = sizing;
        let (mut spec, is_fixed) = (*spec, spec.geometry.blocks != 0);
        let page_bytes = u64::from(spec.geometry.page_bytes);
        let step = Geometry { blocks: 1, ..spec.geometry }.capacity() as f64;
        // A share such as 33.33% is meant as a third.
        let most = (spec.geometry.capacity() as f64 / (1.0 + spare) + 0.5) as u64;
        let needs = f64::from(reserve.unwrap_or(MIN_RESERVE)) + f64::from(WORKING_BLOCKS + 3);
        let roomy = (step * 2.0 * needs / spare / f64::from(spec.geometry.planes)) as u64;
        let bytes = bytes.unwrap_or(if is_fixed { most } else { usual.max(roomy) });
        if is_fixed && bytes > most {
            return Err(Error::Layout(format!(
                "the media's file gives blocks, which makes a disk of at most {} MiB. Give a smaller --size or --spare, or leave that key out",
                most >> 20
            )));
        } else if !is_fixed {
            spec.geometry.blocks = (bytes as f64 * (1.0 + spare) / step).ceil() as u32;
        }

        let geometry = spec.geometry;
        let block_pages =
            geometry.planes * geometry.all_dies() * geometry.pages.next_power_of_two();
        if u64::from(geometry.blocks) * u64::from(block_pages) >= u32::MAX.into() {
            return Err(Error::Layout(
                "an FTL numbers at most 2³² pages. Give a smaller --size, --spare or --reserve"
                    .into(),
            ));
        } else if bytes < page_bytes {
            return Err(Error::Layout(
                "the disk would not hold one page. Give a larger --size".into(),
            ));
        }
        let disk_pages = if is_fixed { bytes / page_bytes } else { bytes.div_ceil(page_bytes) };
        let mut layout = Self { disk_pages: disk_pages as u32, ..Self::blank(geometry) };

        let reserve = reserve.unwrap_or((geometry.die_blocks() / 100).max(MIN_RESERVE));
        if reserve < 2 {
            return Err(Error::Layout(
                "each die must keep 2 blocks free. Give a larger --reserve".into(),
            ));
        }
        let mut good = vec![geometry.die_blocks(); geometry.all_dies() as usize];
        let bad = NandImage::factory_bad_blocks(&spec).filter(|&it| !layout.is_metadata(it));
        for block in bad.chain(layout.metadata_blocks()) {
            let left = &mut good[layout.die_of(block)];
            *left = left.saturating_sub(1);
        }
        let fewest = good.into_iter().min().unwrap_or(0);
        layout.die_blocks = fewest.saturating_sub(reserve / 2);
        layout.kept_free = reserve.div_ceil(2);
        if !layout.is_sound() {
            let filled = layout.die_share().div_ceil(geometry.pages);
            return Err(Error::Layout(format!(
                "the flash has too few spare blocks for an FTL: each die has {fewest} good ones, and needs {filled} for data and {} more. Give a larger --spare or --size",
                reserve.saturating_add(WORKING_BLOCKS)
            )));
        }
        Ok(layout)
    }

    /// Whether the cleaner can always make room.
    pub(super) fn is_sound(&self) -> bool {
        let for_data =
            self.die_blocks.saturating_sub(self.kept_free.saturating_add(WORKING_BLOCKS));
        (1..=self.geometry.all_blocks() * self.geometry.pages).contains(&self.disk_pages)
            && self.kept_free > 0
            && self.die_blocks <= self.geometry.die_blocks()
            && self.die_share() <= for_data * self.geometry.pages
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The disk's.
    pub fn bytes(&self) -> u64 {
        u64::from(self.disk_pages) * u64::from(self.geometry.page_bytes)
    }

    /// Physical over logical capacity, less one.
    pub fn spare(&self) -> f64 {
        self.geometry.capacity() as f64 / self.bytes() as f64 - 1.0
    }

    /// The same without bad, reserved and open blocks, which is what decides the cost of cleaning.
    pub fn effective_spare(&self) -> f64 {
        // The open blocks have about one block of erased pages between them.
        let blocks = (self.die_blocks - self.kept_free - 1) * self.geometry.all_dies();
        f64::from(blocks) * f64::from(self.geometry.pages) / f64::from(self.disk_pages) - 1.0
    }

    pub(super) fn dies(&self) -> usize {
        self.geometry.all_dies() as usize
    }

    /// The disk's pages, and the trim bitmap's. An FTL maps them all alike.
    pub(super) fn mapped_pages(&self) -> u32 {
        self.disk_pages + self.disk_pages.div_ceil(8 * self.geometry.page_bytes)
    }

    /// The 32-bit entries that a page holds.
    pub(super) fn page_entries(&self) -> u32 {
        self.geometry.page_bytes / 4
    }

    /// With room for an FTL to keep its whole map on flash.
    pub(super) fn logical_pages(&self) -> u32 {
        self.mapped_pages() + self.mapped_pages().div_ceil(self.page_entries())
    }

    fn die_share(&self) -> u32 {
        self.logical_pages().div_ceil(self.geometry.all_dies())
    }

    /// A die with this many valid pages takes no more. It is above an even share, so some die always has room.
    pub(super) fn die_limit(&self) -> u32 {
        let most = (self.die_blocks - self.kept_free - WORKING_BLOCKS + 1) * self.geometry.pages;
        self.die_share().midpoint(most)
    }

    #[inline]
    pub(super) fn page_at(&self, block: Block, page: u32) -> Ppn {
        (block << self.page_bits) + page
    }

    /// A page's block, and its place there.
    #[inline]
    pub(super) fn split(&self, page: Ppn) -> (Block, u32) {
        (page >> self.page_bits, page & ((1 << self.page_bits) - 1))
    }

    #[inline]
    pub(super) fn pages_of(&self, block: Block) -> Range<Ppn> {
        self.page_at(block, 0)..self.page_at(block, self.geometry.pages)
    }

    /// One more than the highest physical page.
    pub(super) fn page_limit(&self) -> Ppn {
        self.page_at(self.geometry.all_blocks(), 0)
    }

    #[inline]
    pub(super) fn die_of(&self, block: Block) -> usize {
        ((u128::from(block) * u128::from(self.die_reciprocal)) >> 64) as usize
    }

    pub(super) fn blocks_of(&self, die: usize) -> Range<Block> {
        die as u32 * self.geometry.die_blocks()..(die as u32 + 1) * self.geometry.die_blocks()
    }

    /// The label's block, and then the checkpoint's, with some extra in case any is bad.
    fn metadata_count(&self) -> u32 {
        // At most, a checkpoint has a header, and an entry for each block and each page.
        let entries =
            8 + u64::from(self.geometry.all_blocks()) * u64::from(self.geometry.pages + 1);
        let checkpoint = (4 * entries).div_ceil(self.geometry.block_bytes()) as u32;
        (2 + checkpoint + checkpoint / 8).min(self.geometry.all_blocks())
    }

    /// They are the first blocks of the dies, taken from each die in turn.
    pub(super) fn metadata_blocks(&self) -> impl Iterator<Item = Block> + use<> {
        let (dies, die_blocks) = (self.geometry.all_dies(), self.geometry.die_blocks());
        (0..self.metadata_count()).map(move |index| index % dies * die_blocks + index / dies)
    }

    pub(super) fn is_metadata(&self, block: Block) -> bool {
        let (dies, die_blocks) = (self.geometry.all_dies(), self.geometry.die_blocks());
        block % die_blocks * dies + block / die_blocks < self.metadata_count()
    }
}
