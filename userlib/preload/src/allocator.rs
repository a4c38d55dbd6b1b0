//! Memory straight from the kernel. `write` may be called from a signal handler, from inside the
//! program's own allocator, or just after `fork`, where `malloc` could deadlock. This has no state,
//! and the library allocates rarely.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;

use rustix::mm::{self, MapFlags, MremapFlags, ProtFlags};

pub struct Pages;

const LEAST_PAGE_BYTES: usize = 4096;

// SAFETY: each allocation is its own mapping, which is aligned to a page and starts as zeros.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > LEAST_PAGE_BYTES {
            return null_mut();
        }
        // SAFETY: the kernel picks a new place.
        let pages = unsafe {
            mm::mmap_anonymous(
                null_mut(),
                layout.size(),
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::PRIVATE,
            )
        };
        pages.map_or(null_mut(), <*mut _>::cast)
    }

    unsafe fn dealloc(&self, pages: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a whole allocation that is no longer used.
        unsafe { mm::munmap(pages.cast(), layout.size()) }.ok();
    }

    unsafe fn realloc(&self, pages: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a whole allocation, and uses only the result afterwards.
        unsafe { mm::mremap(pages.cast(), layout.size(), size, MremapFlags::MAYMOVE) }
            .map_or(null_mut(), <*mut _>::cast)
    }
}
