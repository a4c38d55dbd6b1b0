use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::memory::EXTENDED_BYTES;

/// A channel's memory, as mapped into this process.
///
/// Another process or the device may change any byte at any time, so this makes no reference to plain
/// bytes: words are atomics, and data is copied in and out. A copy that races gets some mixture
/// of old and new bytes. Every method panics on a range outside the memory.
#[derive(Debug)]
pub struct SharedMemory(NonNull<u8>);

// SAFETY: the memory belongs to no thread, and every access allows for concurrent ones.
unsafe impl Send for SharedMemory {}
// SAFETY: as for `Send`.
unsafe impl Sync for SharedMemory {}

impl SharedMemory {
    /// # Safety
    /// `base` must be page-aligned, and what is used of the `EXTENDED_BYTES` from it must stay
    /// readable and writable for as long as the value is.
    pub const unsafe fn new(base: NonNull<u8>) -> Self {
        Self(base)
    }

    #[inline]
    fn at(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(offset <= EXTENDED_BYTES && length <= EXTENDED_BYTES - offset);
        self.0.as_ptr().wrapping_add(offset)
    }

    #[inline]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        assert!(offset.is_multiple_of(8));
        // SAFETY: the word is aligned, and inside memory that outlives `self`.
        unsafe { AtomicU64::from_ptr(self.at(offset, 8).cast()) }
    }

    #[inline]
    pub fn words<const N: usize>(&self, offset: usize) -> &[AtomicU64; N] {
        assert!(offset.is_multiple_of(8));
        // SAFETY: as for `word`.
        unsafe { &*self.at(offset, 8 * N).cast() }
    }

    /// The low half of a little-endian word, for a futex to name. Only the kernel reads through it.
    pub fn futex(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: as for `word`.
        unsafe { AtomicU32::from_ptr(self.word(offset).as_ptr().cast()) }
    }

    /// A range, for a caller who knows that nobody else is using it.
    pub fn bytes(&self, offset: usize, length: usize) -> *mut [u8] {
        ptr::slice_from_raw_parts_mut(self.at(offset, length), length)
    }

    #[inline]
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        // SAFETY: the source is inside the memory, and the two ranges are distinct.
        unsafe {
            ptr::copy_nonoverlapping(self.at(offset, into.len()), into.as_mut_ptr(), into.len())
        }
    }

    #[inline]
    pub fn write(&self, offset: usize, from: &[u8]) {
        // SAFETY: the destination is inside the memory, and the two ranges are distinct.
        unsafe { ptr::copy_nonoverlapping(from.as_ptr(), self.at(offset, from.len()), from.len()) }
    }
}
