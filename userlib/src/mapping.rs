//! Memory that a forked child does not inherit.

use std::ffi::c_void;
use std::os::fd::OwnedFd;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering};

use moneta_abi::SharedMemory;
use moneta_abi::memory::{BAR_PAGE, DOORBELLS, EXTENDED_BYTES, TOTAL_BYTES};
use moneta_abi::registers::PAGE_BYTES;
use rustix::io::{Errno, Result};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// A word that is 0 at first, and 0 again in the child of any kind of `fork`.
pub struct WipedOnFork(NonNull<AtomicUsize>);

// SAFETY: it owns one atomic.
unsafe impl Send for WipedOnFork {}
// SAFETY: as for `Send`.
unsafe impl Sync for WipedOnFork {}

impl WipedOnFork {
    pub fn new() -> Result<Self> {
        // SAFETY: the kernel picks a new place, and the advice concerns only that.
        unsafe {
            let page = mm::mmap_anonymous(
                null_mut(),
                size_of::<AtomicUsize>(),
                READ_WRITE,
                MapFlags::PRIVATE,
            )?;
            let word = Self(NonNull::new(page.cast()).ok_or(Errno::NOMEM)?);
            mm::madvise(page, size_of::<AtomicUsize>(), Advice::LinuxWipeOnFork)?;
            Ok(word)
        }
    }
}

impl std::ops::Deref for WipedOnFork {
    type Target = AtomicUsize;

    #[inline]
    fn deref(&self) -> &AtomicUsize {
        // SAFETY: the page is mapped until `drop`, and zeros are a valid atomic.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for WipedOnFork {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the page any more.
        unsafe { mm::munmap(self.0.as_ptr().cast(), size_of::<AtomicUsize>()) }.ok();
    }
}

/// A channel's memory. A child process cannot reach its parent's, even by mistake.
pub struct Mapping {
    shared: SharedMemory,
    base: usize,
    in_this_process: WipedOnFork,
}

impl Mapping {
    /// With the `device`, the channel's page of the BAR takes the place of its doorbell slots.
    pub fn new(memory: &OwnedFd, device: Option<OwnedFd>) -> Result<Self> {
        // A raw client's is the smaller, and it uses no lease.
        if ![TOTAL_BYTES, EXTENDED_BYTES].contains(&(rustix::fs::fstat(memory)?.st_size as usize)) {
            return Err(Errno::PROTO);
        }
        let in_this_process = WipedOnFork::new()?;
        in_this_process.store(1, Ordering::Relaxed);
        // SAFETY: the kernel picks a new place. The file has all that is used, the BAR replaces only a
        // page of that, and `shared` hands the memory out only while it is mapped.
        unsafe {
            let base =
                mm::mmap(null_mut(), EXTENDED_BYTES, READ_WRITE, MapFlags::SHARED, memory, 0)?;
            let shared = SharedMemory::new(NonNull::new(base.cast()).ok_or(Errno::NOMEM)?);
            let mapping = Self { shared, base: base as usize, in_this_process };
            if let Some(device) = device {
                let (place, flags) = (base.byte_add(DOORBELLS), MapFlags::SHARED | MapFlags::FIXED);
                let page = mapping.shared.word(BAR_PAGE).load(Ordering::Relaxed);
                mm::mmap(place, PAGE_BYTES as usize, READ_WRITE, flags, device, page)?;
            }
            mm::madvise(base, EXTENDED_BYTES, Advice::LinuxDontFork)?;
            Ok(mapping)
        }
    }

    /// `None` in a forked child.
    #[inline]
    pub fn shared(&self) -> Option<&SharedMemory> {
        (self.in_this_process.load(Ordering::Relaxed) != 0).then_some(&self.shared)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.shared().is_some() {
            // SAFETY: nothing borrows the value any more.
            unsafe { mm::munmap(self.base as *mut c_void, EXTENDED_BYTES) }.ok();
        }
    }
}
