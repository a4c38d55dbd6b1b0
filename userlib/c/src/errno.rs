//! Calls of this library leave `errno` alone.

/// The standard library's own calls set it.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: this is the thread's own errno.
    let (errno, before) = unsafe { (libc::__errno_location(), *libc::__errno_location()) };
    let result = work();
    // SAFETY: as above.
    unsafe { *errno = before };
    result
}

pub fn free<T>(owned: Option<Box<T>>) {
    keeping_errno(|| drop(owned));
}
