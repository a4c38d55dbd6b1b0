//! The disk as whole and partial pages: an FTL, with the write buffer and trims in front of it, and how it is mounted.

use moneta_abi::nand::BlockState;

use super::array::{Array, Data};
use super::buffer::Buffer;
use super::checkpoint::Checkpoint;
use super::inventory::{self, Found};
use super::layers::{Ftl, FtlKind};
use super::layout::{Block, Lpn, Ppn};
use super::liveness::Liveness;

pub struct Pages {
    pub ftl: Box<dyn Ftl>,
    pub liveness: Liveness,
    pub buffer: Buffer,
    /// Pages have been stored that no tag on flash shows to be flushed.
    has_unrecorded: bool,
}

impl Pages {
    /// Unless the array is read-only, this erases the checkpoint, and then whatever else a power cut has left.
    pub fn mount(
        array: &mut Array,
        kind: FtlKind,
        used: &[(Block, BlockState)],
        checkpoint: &mut Checkpoint,
        Found { owners, next_id, is_clean, half_written }: Found,
    ) -> Self {
        array.scheduler.number_from(next_id);
        let garbage = inventory::take(array, used, owners);
        if !array.is_read_only {
            checkpoint.erase(&mut array.scheduler);
            garbage.into_iter().for_each(|block| array.erase(block));
        }
        let mut pages = Self {
            ftl: (kind.mount)(array, is_clean),
            liveness: Liveness::of(array),
            buffer: Buffer::new(array.tuning.write_buffer_bytes, array.layout.geometry.page_bytes),
            has_unrecorded: false,
        };
        // A newer version still keeps the next scan from taking such a page for one that was flushed and then damaged.
        let (mapped_pages, is_writable) = (array.layout.mapped_pages(), !array.is_read_only);
        for page in half_written.into_iter().filter(|&page| page < mapped_pages && is_writable) {
            match page.checked_sub(array.layout.disk_pages) {
                Some(index) => pages.liveness.write_page(array, &mut *pages.ftl, index),
                None => pages.store(array, page, Data { offset: 0, length: 0, bytes: &[] }),
            }
        }
        array.wait();
        pages
    }

    /// Where a page is on flash. The buffer may have newer bytes of it.
    #[inline]
    pub fn locate(&mut self, array: &mut Array, page: Lpn) -> Option<Ppn> {
        self.liveness.commit(array, &mut *self.ftl);
        self.ftl.locate(array, page)
    }

    pub fn has_data(&self, page: Lpn) -> bool {
        self.liveness.is_live(page) || self.buffer.get(page).is_some()
    }

    #[inline]
    pub fn write(&mut self, array: &mut Array, page: Lpn, data: Data) {
        array.counts().host_pages_written += 1;
        if !self.buffer.is_used() {
            return self.store(array, page, data);
        }
        let (evicted, is_hit) = self.buffer.insert(page, data);
        array.counts().write_buffer_hits += u64::from(is_hit);
        evicted.inspect(|(page, dirty)| self.store(array, *page, dirty.data()));
    }

    /// Past the buffer.
    #[inline]
    pub fn store(&mut self, array: &mut Array, page: Lpn, data: Data) {
        self.liveness.commit(array, &mut *self.ftl);
        self.liveness.set(page);
        self.has_unrecorded = true;
        self.ftl.write(array, page, data);
    }

    pub fn trim(&mut self, array: &mut Array, page: Lpn) {
        self.buffer.remove(page);
        self.liveness.trim(array, &mut *self.ftl, page);
    }

    pub fn clean_ahead(&mut self, array: &mut Array) -> bool {
        self.liveness.commit(array, &mut *self.ftl);
        let has_cleaned = self.ftl.clean_ahead(array);
        array.counts().idle_cleanings += u64::from(has_cleaned);
        has_cleaned
    }

    /// Queues all that only RAM has.
    pub fn write_back(&mut self, array: &mut Array) {
        self.liveness.commit(array, &mut *self.ftl);
        while let Some((page, dirty)) = self.buffer.pop() {
            self.store(array, page, dirty.data());
        }
    }

    pub fn flush(&mut self, array: &mut Array) {
        self.write_back(array);
        array.scheduler.flush();
        // Any later tag records the flush. Without one, a scan would take a damaged page for a half-written one.
        if std::mem::take(&mut self.has_unrecorded) {
            self.liveness.write_page(array, &mut *self.ftl, 0);
            array.wait();
        }
    }
}
