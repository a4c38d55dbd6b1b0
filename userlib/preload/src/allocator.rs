//! Memory straight from the kernel. `write` may be called from a signal handler, from inside the
//! program's own allocator, or just after `fork`, where `malloc` could deadlock. This has no lock,
//! and the library allocates rarely.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::AcqRel, Ordering::Relaxed};

use rustix::mm::{self, MapFlags, MremapFlags, ProtFlags};

pub struct Pages;

const MIN_PAGE_BYTES: usize = 4096;
const RESERVE_BYTES: usize = 256 << 10;

/// A failed allocation would abort the program. This is for a process at its `RLIMIT_AS`.
#[repr(align(4096))]
struct Reserve([AtomicU8; RESERVE_BYTES]);

static RESERVE: Reserve = Reserve([const { AtomicU8::new(0) }; RESERVE_BYTES]);
static RESERVE_USED: AtomicUsize = AtomicUsize::new(0);

impl Reserve {
    fn take(&self, layout: Layout) -> *mut u8 {
        let start = |used: usize| used.next_multiple_of(layout.align());
        let end = |used| Some(start(used) + layout.size()).filter(|&end| end <= RESERVE_BYTES);
        let used = RESERVE_USED.fetch_update(AcqRel, Relaxed, end);
        used.map_or(null_mut(), |used| self.0[start(used)..].as_ptr().cast_mut().cast())
    }

    /// Only the newest allocation comes back.
    fn give_back(&self, memory: *mut u8, layout: Layout) {
        let start = memory.addr() - self.0.as_ptr().addr();
        RESERVE_USED.compare_exchange(start + layout.size(), start, AcqRel, Relaxed).ok();
    }

    fn holds(&self, memory: *mut u8) -> bool {
        self.0.as_ptr_range().contains(&memory.cast_const().cast())
    }
}

// SAFETY: each allocation is its own mapping, which is aligned to a page, or its own part of the reserve.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > MIN_PAGE_BYTES {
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
        pages.map_or_else(|_| RESERVE.take(layout), <*mut _>::cast)
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        if RESERVE.holds(memory) {
            RESERVE.give_back(memory, layout);
        } else {
            // SAFETY: the caller passes a whole allocation that is no longer used.
            unsafe { mm::munmap(memory.cast(), layout.size()) }.ok();
        }
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a whole allocation and a valid size, and uses only the result afterwards.
        unsafe {
            if !RESERVE.holds(memory)
                && let Ok(pages) =
                    mm::mremap(memory.cast(), layout.size(), size, MremapFlags::MAYMOVE)
            {
                return pages.cast();
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(memory, size.min(layout.size()));
                self.dealloc(memory, layout);
            }
            new
        }
    }
}
