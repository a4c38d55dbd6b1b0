//! A file of which the page cache holds a part is off the direct path. This brings it back once
//! nothing maps those pages any more.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::SharedMemory;
use moneta_abi::control::Call;
use rustix::fs::{Advice, fadvise};

use super::Lease;
use crate::daemon::call;

/// Coming back takes three round trips. It is tried at this many calls, and at each doubling.
const MIN_FALLBACKS: u64 = 4;
/// The `libc` crate does not list it for every architecture.
const SYS_CACHESTAT: libc::c_long = 451;

impl Lease {
    /// Counts a call that must go to the kernel. Returns true if the file has come back instead.
    pub(super) fn comes_back(&self, file: BorrowedFd, shared: &SharedMemory) -> bool {
        let Some(fallbacks) = &self.withheld_calls else { return false };
        let fallbacks = fallbacks.fetch_add(1, Relaxed) + 1;
        if fallbacks < MIN_FALLBACKS || !fallbacks.is_power_of_two() {
            return false;
        }
        // Read first: the daemon refuses if the cache has been given anything since.
        let fills = shared.word(self.slot.cache_fills()).load(SeqCst);
        fadvise(file, 0, None, Advice::DontNeed).is_ok()
            && is_uncached(file)
            && call(file, Call::Uncached { fills }).is_ok()
    }
}

/// False also before Linux 6.5, which cannot tell.
fn is_uncached(file: BorrowedFd) -> bool {
    let (whole_file, mut pages) = ([0_u64; 2], [0_u64; 5]);
    // SAFETY: the arrays are laid out as `cachestat_range` and `cachestat`, whose first field counts
    // the cached pages. The errno is the thread's own.
    unsafe {
        let errno = *libc::__errno_location();
        let failed = libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &whole_file, &mut pages, 0);
        *libc::__errno_location() = errno;
        failed == 0 && pages[0] == 0
    }
}
