//! The functions of libc and libaio that this library replaces. Each has the contract of the original.

#![allow(clippy::missing_safety_doc)]

use std::ffi::{c_char, c_int, c_long, c_uint, c_ulong, c_void};
use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;

use libc::{DIR, FILE, iovec, off_t, rlimit, size_t, ssize_t, timespec};
use moneta_abi::control::Call;

use crate::descriptors::{self, Known};
use crate::kernel_size::{self, announce};
use crate::process::{self, Turn, may_forget, with_lease, with_offset};
use crate::transfer::Direction::{Read, Write};
use crate::transfer::{Direction, reads_directly, single, transfer};
use crate::{aio, next};

/// Exports one body under each of a function's names.
macro_rules! hooks {
    ($(fn [$($name:ident),+] $parameters:tt -> $result:ty $body:block)+) => {
        $($(
            #[unsafe(no_mangle)]
            pub unsafe extern "C-unwind" fn $name $parameters -> $result {
                // SAFETY: the program keeps the original's contract, and that is all the body needs.
                unsafe { $body }
            }
        )+)+
    };
}

/// The commands of `fcntl` that take a `flock`.
const LOCKING: [c_int; 6] = [
    libc::F_GETLK,
    libc::F_SETLK,
    libc::F_SETLKW,
    libc::F_OFD_GETLK,
    libc::F_OFD_SETLK,
    libc::F_OFD_SETLKW,
];

unsafe extern "C" {
    fn __chk_fail() -> !;
}

/// `transfer`, for `preadv2` and `pwritev2`. Flags other than the hint to poll are the kernel's.
unsafe fn flagged(
    direction: Direction,
    fd: c_int,
    list: *const iovec,
    count: c_int,
    offset: off_t,
    flags: c_int,
) -> Option<ssize_t> {
    if flags & libc::RWF_APPEND != 0 {
        kernel_size::refresh(fd);
    }
    if flags & !libc::RWF_HIPRI != 0 {
        return None;
    }
    // SAFETY: the caller vouches for the list.
    unsafe { transfer(direction, fd, list, count, (offset != -1).then_some(offset)) }
}

/// Lets go of descriptors that are about to be closed.
fn closing(which: RangeInclusive<c_int>) {
    aio::finish_requests_on(&which);
    let has_lease = descriptors::among(&which).any(|fd| descriptors::known(fd) == Known::Leased);
    if !has_lease || may_forget() {
        descriptors::among(&which).for_each(descriptors::forget);
    }
}

/// Runs a call that puts another file behind a descriptor. Other threads may use it throughout.
fn replacing(fd: c_int, call: impl FnOnce() -> c_int) -> c_int {
    closing(fd..=fd);
    let result = call();
    closing(fd..=fd);
    result
}

/// Passes on the result of a call that has set a limit.
fn limited(resource: c_int, result: c_int) -> c_int {
    if resource == libc::RLIMIT_FSIZE as c_int {
        descriptors::forget_leases();
    }
    result
}

/// Runs a call that closes a descriptor inside libc, once `descriptor` has found its number.
fn closing_inside<T>(descriptor: impl FnOnce() -> c_int, call: impl FnOnce() -> T) -> T {
    // SAFETY: this is the thread's own errno.
    unsafe {
        let errno = *libc::__errno_location();
        let fd = descriptor();
        closing(fd..=fd);
        *libc::__errno_location() = errno;
    }
    call()
}

hooks! {
    fn [read](fd: c_int, buffer: *mut c_void, count: size_t) -> ssize_t {
        single(Read, fd, buffer, count, None).unwrap_or_else(|| next::read(fd, buffer, count))
    }

    fn [write](fd: c_int, buffer: *const c_void, count: size_t) -> ssize_t {
        single(Write, fd, buffer, count, None).unwrap_or_else(|| next::write(fd, buffer, count))
    }

    fn [pread, pread64](fd: c_int, buffer: *mut c_void, count: size_t, offset: off_t) -> ssize_t {
        single(Read, fd, buffer, count, Some(offset)).unwrap_or_else(|| next::pread(fd, buffer, count, offset))
    }

    fn [pwrite, pwrite64](fd: c_int, buffer: *const c_void, count: size_t, offset: off_t) -> ssize_t {
        single(Write, fd, buffer, count, Some(offset)).unwrap_or_else(|| next::pwrite(fd, buffer, count, offset))
    }

    fn [lseek, lseek64](fd: c_int, offset: off_t, whence: c_int) -> off_t {
        if whence != libc::SEEK_END || descriptors::known(fd) == Known::Elsewhere {
            return next::lseek(fd, offset, whence);
        }
        let file = BorrowedFd::borrow_raw(fd);
        // The kernel would ask the daemon, and might discard the reply. PostgreSQL seeks so for each
        // page that it adds.
        let from_end = || off_t::try_from(with_lease(file, |lease| lease.end(file)).ok()?).ok()?.checked_add(offset);
        with_offset(file, Turn::Alone, || match from_end() {
            Some(place) => next::lseek(fd, place, libc::SEEK_SET),
            None => {
                kernel_size::refresh(fd);
                next::lseek(fd, offset, whence)
            }
        })
    }

    fn [readv](fd: c_int, list: *const iovec, count: c_int) -> ssize_t {
        transfer(Read, fd, list, count, None).unwrap_or_else(|| next::readv(fd, list, count))
    }

    fn [writev](fd: c_int, list: *const iovec, count: c_int) -> ssize_t {
        transfer(Write, fd, list, count, None).unwrap_or_else(|| next::writev(fd, list, count))
    }

    fn [preadv, preadv64](fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t {
        transfer(Read, fd, list, count, Some(offset)).unwrap_or_else(|| next::preadv(fd, list, count, offset))
    }

    fn [pwritev, pwritev64](fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t {
        transfer(Write, fd, list, count, Some(offset)).unwrap_or_else(|| next::pwritev(fd, list, count, offset))
    }

    fn [preadv2, preadv64v2](fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t {
        flagged(Read, fd, list, count, offset, flags).unwrap_or_else(|| next::preadv2(fd, list, count, offset, flags))
    }

    fn [pwritev2, pwritev64v2](fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t {
        flagged(Write, fd, list, count, offset, flags).unwrap_or_else(|| next::pwritev2(fd, list, count, offset, flags))
    }

    fn [__read_chk](fd: c_int, buffer: *mut c_void, count: size_t, room: size_t) -> ssize_t {
        if count > room { __chk_fail() } else { read(fd, buffer, count) }
    }

    fn [__pread_chk, __pread64_chk](fd: c_int, buffer: *mut c_void, count: size_t, offset: off_t, room: size_t) -> ssize_t {
        if count > room { __chk_fail() } else { pread(fd, buffer, count, offset) }
    }

    fn [copy_file_range](from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, count: size_t, flags: c_uint) -> ssize_t {
        kernel_size::refresh(from);
        next::copy_file_range(from, from_offset, to, to_offset, count, flags)
    }

    fn [splice](from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, count: size_t, flags: c_uint) -> ssize_t {
        kernel_size::refresh(from);
        next::splice(from, from_offset, to, to_offset, count, flags)
    }

    fn [sendfile, sendfile64](to: c_int, from: c_int, offset: *mut off_t, count: size_t) -> ssize_t {
        kernel_size::refresh(from);
        next::sendfile(to, from, offset, count)
    }

    fn [mmap, mmap64](address: *mut c_void, length: size_t, protection: c_int, flags: c_int, fd: c_int, offset: off_t) -> *mut c_void {
        // A mapping that fails, as one with `MAP_SYNC` does, leaves the file on the direct path.
        let mapped = next::mmap(address, length, protection, flags, fd, offset);
        if mapped != libc::MAP_FAILED && flags & libc::MAP_ANONYMOUS == 0 {
            kernel_size::note_mapping(BorrowedFd::borrow_raw(fd), offset);
        }
        mapped
    }

    // The third argument is optional. On 64-bit Linux it travels as a fixed one would.
    fn [fcntl, fcntl64](fd: c_int, command: c_int, argument: usize) -> c_int {
        if command == libc::F_SETFL {
            aio::finish_requests_on(&(fd..=fd));
        }
        let range = argument as *const libc::flock;
        if LOCKING.contains(&command) && range.as_ref().is_some_and(|range| range.l_whence == libc::SEEK_END as _) {
            kernel_size::refresh(fd);
        }
        let result = next::fcntl(fd, command, argument);
        // `O_APPEND` may have changed, for every duplicate of the descriptor in every process.
        if command == libc::F_SETFL && result == 0 {
            if argument as c_int & libc::O_APPEND != 0 {
                announce(BorrowedFd::borrow_raw(fd), Call::WillAppend);
            } else if descriptors::known(fd) == Known::Leased {
                descriptors::forget_leases();
            }
        }
        result
    }

    // Reading ahead would fill the page cache, which no direct read uses, and so end direct access.
    fn [posix_fadvise, posix_fadvise64](fd: c_int, offset: off_t, length: off_t, advice: c_int) -> c_int {
        let is_needless = advice == libc::POSIX_FADV_WILLNEED && length >= 0 && reads_directly(fd);
        if is_needless { 0 } else { next::posix_fadvise(fd, offset, length, advice) }
    }

    fn [readahead](fd: c_int, offset: off_t, count: size_t) -> ssize_t {
        if count as ssize_t >= 0 && reads_directly(fd) { 0 } else { next::readahead(fd, offset, count) }
    }

    fn [ioctl](fd: c_int, request: c_ulong, argument: usize) -> c_int {
        if request == libc::FIONREAD {
            kernel_size::refresh(fd);
        }
        next::ioctl(fd, request, argument)
    }

    fn [setrlimit, setrlimit64](resource: c_int, limit: *const rlimit) -> c_int {
        limited(resource, next::setrlimit(resource, limit))
    }

    fn [prlimit, prlimit64](pid: c_int, resource: c_int, new: *const rlimit, old: *mut rlimit) -> c_int {
        limited(resource, next::prlimit(pid, resource, new, old))
    }

    fn [close](fd: c_int) -> c_int {
        closing(fd..=fd);
        next::close(fd)
    }

    fn [fclose](stream: *mut FILE) -> c_int {
        closing_inside(|| libc::fileno(stream), || next::fclose(stream))
    }

    fn [pclose](stream: *mut FILE) -> c_int {
        closing_inside(|| libc::fileno(stream), || next::pclose(stream))
    }

    fn [freopen, freopen64](path: *const c_char, mode: *const c_char, stream: *mut FILE) -> *mut FILE {
        closing_inside(|| libc::fileno(stream), || next::freopen(path, mode, stream))
    }

    fn [closedir](dir: *mut DIR) -> c_int {
        // glibc answers a null pointer with an error.
        closing_inside(|| if dir.is_null() { -1 } else { libc::dirfd(dir) }, || next::closedir(dir))
    }

    fn [close_range](first: c_uint, last: c_uint, flags: c_int) -> c_int {
        if flags & libc::CLOSE_RANGE_UNSHARE as c_int != 0 {
            process::unsharing_descriptors();
        }
        let [from, to] = [first, last].map(|fd| c_int::try_from(fd).unwrap_or(c_int::MAX));
        closing(from..=to);
        next::close_range(first, last, flags)
    }

    fn [unshare](flags: c_int) -> c_int {
        if flags & libc::CLONE_FILES != 0 {
            process::unsharing_descriptors();
        }
        next::unshare(flags)
    }

    fn [closefrom](first: c_int) -> () {
        closing(first..=c_int::MAX);
        next::closefrom(first)
    }

    fn [dup2](old: c_int, new: c_int) -> c_int {
        replacing(new, || next::dup2(old, new))
    }

    fn [dup3](old: c_int, new: c_int, flags: c_int) -> c_int {
        replacing(new, || next::dup3(old, new, flags))
    }

    fn [io_submit](context: aio::Id, count: c_long, requests: *mut *mut libc::iocb) -> c_int {
        aio::submit(context, count, requests)
    }

    fn [io_getevents](context: aio::Id, least: c_long, most: c_long, events: *mut aio::Event, timeout: *mut timespec) -> c_int {
        aio::get_events(context, least, most, events, timeout)
    }

    fn [io_destroy, io_queue_release](context: aio::Id) -> c_int {
        aio::destroy(context)
    }
}
