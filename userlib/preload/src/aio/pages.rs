//! Whether the program's pointers are good. Linux answers a bad one with `EFAULT`, so the library
//! must leave it to the kernel and not fault. Each page is asked about once, until mappings change.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::mm::{Advice, madvise};

/// The smallest page there is.
const PAGE_BITS: u32 = 12;
const EPOCH_BITS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// Pages that were good, each above its epoch and a bit for writing.
static GOOD: [AtomicU64; 8192] = [const { AtomicU64::new(0) }; 8192];
static EPOCH: AtomicU64 = AtomicU64::new(1);
static IS_USED: AtomicBool = AtomicBool::new(false);
/// Linux can tell since 5.14.
static CAN_ASK: LazyLock<bool> = LazyLock::new(|| ask((&raw const EPOCH).addr(), 1, Access::Read));

pub fn forget_pages() {
    if IS_USED.load(Relaxed) {
        EPOCH.fetch_add(1, Relaxed);
    }
}

pub fn is_good<T>(start: *const T, count: usize, access: Access) -> bool {
    let bytes = count.saturating_mul(size_of::<T>());
    let Some(end) = start.addr().checked_add(bytes).filter(|&end| end <= isize::MAX as usize)
    else {
        return false;
    };
    let epoch = EPOCH.load(Relaxed) % (1 << EPOCH_BITS);
    let pages = start.addr() >> PAGE_BITS..end.div_ceil(1 << PAGE_BITS);
    let mut entries =
        pages.map(|page| (&GOOD[page % GOOD.len()], ((page as u64) << EPOCH_BITS | epoch) << 1));
    let writes = u64::from(access == Access::Write);
    if start.is_null() || !start.is_aligned() {
        return false;
    }
    if entries.clone().all(|(entry, key)| (key + writes..=key + 1).contains(&entry.load(Relaxed))) {
        return true;
    }
    IS_USED.store(true, Relaxed);
    let is_good = !*CAN_ASK || ask(start.addr(), bytes, access);
    entries
        .by_ref()
        .take(if is_good { GOOD.len() } else { 0 })
        .for_each(|(entry, key)| entry.store(key + writes, Relaxed));
    is_good
}

#[cold]
fn ask(address: usize, bytes: usize, access: Access) -> bool {
    let start = address - address % rustix::param::page_size();
    let advice = if access == Access::Write {
        Advice::LinuxPopulateWrite
    } else {
        Advice::LinuxPopulateRead
    };
    // SAFETY: it only faults the pages in, as the request itself would.
    unsafe { madvise(start as _, address + bytes - start, advice) }.is_ok()
}
