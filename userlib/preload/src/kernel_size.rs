//! Keeps the size that the kernel knows up to date, for the calls that rely on it. A direct write
//! moves only the daemon's.

use std::ffi::{CStr, c_int, c_void};
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{dl_phdr_info, off_t};
use moneta_abi::control::Call;
use moneta_userlib::internal::{Daemon, call, refresh_kernel_size};

use crate::descriptors::{self, Known};
use crate::process::{is_owner, may_learn};

/// The offset at which an io_uring's requests are mapped, and the file system of its descriptor.
const IORING_OFF_SQES: off_t = 0x1000_0000;
const ANON_INODE_FS_MAGIC: u32 = 0x0904_1934;
/// A descriptor that was inherited and never used is looked for up to this number.
const LAST_INHERITED: c_int = 255;

/// The kernel ends an asynchronous read at the size that it knows, and no call tells of one.
static IS_ALWAYS_NEEDED: AtomicBool = AtomicBool::new(false);

/// Makes the kernel ask. A descriptor that has never been read or written here may be on an array too.
pub fn refresh(fd: c_int) {
    let known = descriptors::known(fd);
    if known == Known::Elsewhere {
        return;
    }
    // SAFETY: the descriptor is not negative, and a closed one only fails.
    let file = unsafe { BorrowedFd::borrow_raw(fd) };
    if known == Known::Leased || Daemon::serving(file).is_some() {
        refresh_kernel_size(file);
    } else if may_learn(file) {
        descriptors::learn(fd, Known::Elsewhere);
    }
}

/// Tells a file's daemon that an open now relies on the size that the kernel knows, and updates that.
pub fn announce(file: BorrowedFd, news: Call) {
    if Daemon::serving(file).is_some() && call(file, news).is_ok() {
        refresh_kernel_size(file);
    }
}

/// Call before taking a lease, which would otherwise tell the daemon that the open needs no size.
pub fn announce_if_needed(file: BorrowedFd) {
    if IS_ALWAYS_NEEDED.load(Relaxed) {
        announce(file, Call::NeedsSize);
    }
}

/// The kernel will get calls of which the library is not told, such as asynchronous requests.
pub fn need_always() {
    if IS_ALWAYS_NEEDED.load(Relaxed) || !is_owner() {
        return;
    }
    IS_ALWAYS_NEEDED.store(true, Relaxed);
    let all = (0..=LAST_INHERITED).chain(descriptors::among(&(LAST_INHERITED + 1..=c_int::MAX)));
    for fd in all.filter(|&fd| descriptors::known(fd) != Known::Elsewhere) {
        // SAFETY: the descriptor is not negative, and a closed one only fails.
        announce(unsafe { BorrowedFd::borrow_raw(fd) }, Call::NeedsSize);
    }
}

/// The kernel is about to get an asynchronous request.
pub fn note_request(file: BorrowedFd) {
    if !IS_ALWAYS_NEEDED.load(Relaxed) && Daemon::serving(file).is_some() {
        need_always();
    }
}

pub fn note_mapping(file: BorrowedFd, offset: off_t) {
    let is_anonymous = |about: rustix::fs::StatFs| about.f_type as u32 == ANON_INODE_FS_MAGIC;
    if offset == IORING_OFF_SQES && rustix::fs::fstatfs(file).is_ok_and(is_anonymous) {
        need_always();
    }
    announce(file, Call::WillMap);
}

/// `liburing` maps its rings without libc.
pub fn note_libraries() {
    unsafe extern "C" fn is_liburing(object: *mut dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
        // SAFETY: the loader describes an object that it has loaded.
        let path = unsafe { CStr::from_ptr((*object).dlpi_name) }.to_bytes();
        path.rsplit(|&byte| byte == b'/').take(1).any(|name| name.starts_with(b"liburing")).into()
    }
    // SAFETY: the function has the signature that the loader expects.
    if unsafe { libc::dl_iterate_phdr(Some(is_liburing), std::ptr::null_mut()) } != 0 {
        need_always();
    }
}
