//! Brings the size that the kernel knows up to date. A direct write moves only the daemon's.
//!
//! `fstat` gives the true size, but is not enough. Linux discards its reply if another call on the file
//! overlaps it, and the late reply to a `chmod` or a `link` sets the size back.

use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, SeekFrom, StatxFlags, fstat, seek, statx};

/// Two are enough, unless asynchronous writes keep ending meanwhile.
const MOST_TRIES: usize = 1000;

/// The file must be on an array.
pub fn refresh_kernel_size(file: BorrowedFd) {
    raise_kernel_size(file, true_size(file));
}

/// The same, for a size that the file is known to have reached.
#[cold]
pub(crate) fn raise_kernel_size(file: BorrowedFd, mut size: u64) {
    let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    for _ in 0..MOST_TRIES {
        // This asks for the size under the inode's lock, and then fails without moving the offset.
        seek(file, SeekFrom::End(i64::MIN)).ok();
        if statx(file, c"", cached, StatxFlags::SIZE).ok().is_none_or(|it| it.stx_size >= size) {
            return;
        }
        // It may have been cut.
        size = size.min(true_size(file));
    }
}

fn true_size(file: BorrowedFd) -> u64 {
    fstat(file).map_or(0, |about| about.st_size as u64)
}
