//! `sync` and `syncfs`, of which Linux tells no FUSE daemon. The kernel's own call comes first, since
//! that writes mapped pages back.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};

use moneta_abi::control::Call;
use moneta_userlib::internal::{Daemon, call};
use rustix::fs::{Mode, OFlags};
use rustix::io::Result;

use crate::transfer::failed;

fn sync_if_array(file: BorrowedFd) -> Result<()> {
    Daemon::serving(file).map_or(Ok(()), |_| call(file, Call::SyncAll).map(drop))
}

/// Passes on the result of the kernel's `syncfs`, unless the daemon's fails.
pub fn array_of(fd: c_int, result: c_int) -> c_int {
    if result != 0 {
        return result;
    }
    // SAFETY: the kernel has just accepted the descriptor.
    sync_if_array(unsafe { BorrowedFd::borrow_raw(fd) })
        .map_or_else(|error| failed(error) as c_int, |()| 0)
}

/// `sync` reports no error. A mount that this process cannot open syncs its growth by itself.
pub fn every_array() {
    let (mut entry, mut text) = (MaybeUninit::uninit(), vec![0; 4 * libc::PATH_MAX as usize]);
    // SAFETY: the stream is used only while it is open, and an entry's strings only until the next.
    unsafe {
        let errno = *libc::__errno_location();
        let mounts = libc::setmntent(c"/proc/self/mounts".as_ptr(), c"re".as_ptr());
        while !mounts.is_null()
            && let Some(mount) = libc::getmntent_r(
                mounts,
                entry.as_mut_ptr(),
                text.as_mut_ptr(),
                text.len() as c_int,
            )
            .as_ref()
        {
            let (source, flags) =
                (CStr::from_ptr(mount.mnt_fsname), OFlags::DIRECTORY | OFlags::CLOEXEC);
            if source == c"moneta" {
                let root = rustix::fs::open(CStr::from_ptr(mount.mnt_dir), flags, Mode::empty());
                root.and_then(|root| sync_if_array(root.as_fd())).ok();
            }
        }
        libc::endmntent(mounts);
        *libc::__errno_location() = errno;
    }
}
