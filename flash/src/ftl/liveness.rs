//! Which of the disk's pages hold data, and how a trim survives a power cut.
//!
//! A scan would find a trimmed page again. So the bitmap is itself kept in logical pages, past the disk's end, and a
//! scan drops each page that is older than a bitmap which says that it is gone.

use super::array::{Array, Data};
use super::layers::Ftl;
use super::layout::Lpn;
use super::table::Table;

/// Trims are gathered until another kind of request comes, or until there are this many.
const MAX_PENDING: usize = 1 << 16;

pub struct Liveness {
    bits: Table<u32>,
    /// Trimmed, but still valid for the FTL: their blocks must not be erased before the bitmap is written.
    pending: Vec<Lpn>,
}

impl Liveness {
    pub fn of(array: &Array) -> Self {
        let layout = array.layout;
        let words =
            u64::from(layout.mapped_pages() - layout.disk_pages) * u64::from(layout.page_entries());
        let mut liveness = Self { bits: Table::new(words), pending: Vec::new() };
        let pages = array.valid_pages().map(|(_, page)| page);
        pages.filter(|&page| page < layout.disk_pages).for_each(|page| liveness.set(page));
        liveness
    }

    #[inline]
    pub fn is_live(&self, page: Lpn) -> bool {
        self.bits.get(page / 32) >> (page % 32) & 1 == 1
    }

    #[inline]
    pub fn set(&mut self, page: Lpn) {
        *self.bits.get_mut(page / 32) |= 1 << (page % 32);
    }

    pub fn trim(&mut self, array: &mut Array, ftl: &mut dyn Ftl, page: Lpn) {
        if self.is_live(page) {
            *self.bits.get_mut(page / 32) &= !(1 << (page % 32));
            self.pending.push(page);
            array.counts().pages_trimmed += 1;
        }
        if self.pending.len() == MAX_PENDING {
            self.commit(array, ftl);
        }
    }

    /// It must come before any other use of the FTL.
    #[inline(always)]
    pub fn commit(&mut self, array: &mut Array, ftl: &mut dyn Ftl) {
        if !self.pending.is_empty() {
            self.write_bitmap(array, ftl);
        }
    }

    fn write_bitmap(&mut self, array: &mut Array, ftl: &mut dyn Ftl) {
        let bits = 32 * array.layout.page_entries();
        self.pending.sort_unstable();
        for pages in self.pending.chunk_by(|a, b| a / bits == b / bits) {
            self.write_page(array, ftl, pages[0] / bits);
        }
        self.pending.drain(..).for_each(|page| ftl.trim(array, page));
    }

    /// Writes one page of the bitmap.
    pub fn write_page(&self, array: &mut Array, ftl: &mut dyn Ftl, index: u32) {
        let (layout, words) = (array.layout, array.layout.page_entries());
        let bits = (index * words..(index + 1) * words).map(|word| self.bits.get(word));
        let bytes: Vec<u8> = bits.flat_map(u32::to_le_bytes).collect();
        ftl.write(
            array,
            layout.disk_pages + index,
            Data { offset: 0, length: 4 * words, bytes: &bytes },
        );
    }
}
