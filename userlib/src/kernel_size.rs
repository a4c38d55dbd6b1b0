//! Brings the size that the kernel knows up to date. A direct write moves only the daemon's.

use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, SeekFrom, StatxFlags, fstat, seek, statx};

/// Two are enough, unless asynchronous writes keep ending meanwhile.
const MOST_TRIES: usize = 1000;

/// `fstat` gives the true size, but Linux does not keep it if another call on the file has overlapped.
pub fn refresh_kernel_size(file: BorrowedFd) {
    let knows = |size| {
        let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        statx(file, c"", cached, StatxFlags::SIZE).ok().is_none_or(|known| known.stx_size >= size)
    };
    for _ in 0..MOST_TRIES {
        let size = fstat(file).map_or(0, |about| about.st_size as u64);
        if knows(size) {
            return;
        }
        // This asks with the kernel's writes locked out, and then fails without moving the offset.
        seek(file, SeekFrom::End(i64::MIN)).ok();
        if knows(size) {
            return;
        }
    }
}
