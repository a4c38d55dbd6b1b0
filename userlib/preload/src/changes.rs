//! What the library does when a descriptor's number, its open's flags or a limit changes.
//!
//! The kernel reports every close to the daemon, so those that libc makes inside `daemon`, `login_tty`
//! or `freopen` end their leases too. It reports no change of flags or limits.

use std::ffi::c_int;
use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;

use moneta_abi::control::Call;
use moneta_userlib::internal::{Daemon, call};

use crate::aio;
use crate::descriptors::{self, Known};
use crate::process::may_forget;

/// Lets go of descriptors that are about to be closed.
pub fn closing(which: RangeInclusive<c_int>) {
    aio::finish_requests_on(&which);
    let has_lease = descriptors::among(&which).any(|fd| descriptors::known(fd) == Known::Leased);
    if !has_lease || may_forget() {
        descriptors::among(&which).for_each(descriptors::forget);
    }
}

/// Runs a call that puts another file behind a descriptor. Other threads may use it throughout.
pub fn replacing<T>(fd: c_int, call: impl FnOnce() -> T) -> T {
    closing(fd..=fd);
    let result = call();
    closing(fd..=fd);
    result
}

/// Passes on the result of a call that has set a limit.
pub fn limited<T>(resource: c_int, result: T) -> T {
    if resource == libc::RLIMIT_FSIZE as c_int {
        descriptors::forget_leases();
    }
    result
}

/// Runs a call that closes a descriptor inside libc, once `descriptor` has found its number.
pub fn closing_inside<T>(descriptor: impl FnOnce() -> c_int, call: impl FnOnce() -> T) -> T {
    // SAFETY: this is the thread's own errno.
    unsafe {
        let errno = *libc::__errno_location();
        let fd = descriptor();
        closing(fd..=fd);
        *libc::__errno_location() = errno;
    }
    call()
}

/// Passes on a new descriptor. Its number may have been closed unseen, by raw system call.
pub fn opened(fd: c_int) -> c_int {
    if descriptors::known(fd) == Known::Elsewhere {
        descriptors::forget(fd);
    }
    fd
}

/// Runs a call that may set an open's flags, for every duplicate in every process.
pub fn setting_flags<T>(fd: c_int, appends: bool, set: impl FnOnce() -> T) -> T {
    aio::finish_requests_on(&(fd..=fd));
    let result = set();
    if appends || descriptors::known(fd) != Known::Elsewhere {
        announce(fd, Call::WillAppend);
    }
    result
}

/// Tells a file's daemon something, if it has one.
pub fn announce(fd: c_int, news: Call) {
    // SAFETY: the descriptor is not negative, and a closed one only fails.
    let file = (fd >= 0).then(|| unsafe { BorrowedFd::borrow_raw(fd) });
    if let Some(file) = file.filter(|&file| Daemon::serving(file).is_some()) {
        call(file, news).ok();
    }
}
