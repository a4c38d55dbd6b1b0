//! The functions of libc that this library replaces. Each has the contract of the original.

#![allow(clippy::missing_safety_doc)]

use std::ffi::{c_int, c_uint, c_void};
use std::os::fd::BorrowedFd;

use libc::{FILE, iovec, off_t, size_t, ssize_t};
use moneta_userlib::internal::{Lease, announce_mapping};

use crate::descriptors::{self, Known};
use crate::next;
use crate::process::with_ready_lease;
use crate::transfer::Direction::{Read, Write};
use crate::transfer::{Direction, refresh_size, single, transfer};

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
        refresh_size(fd);
    }
    if flags & !libc::RWF_HIPRI != 0 {
        return None;
    }
    // SAFETY: the caller vouches for the list.
    unsafe { transfer(direction, fd, list, count, (offset != -1).then_some(offset)) }
}

/// Runs a call that puts another file behind a descriptor. Other threads may use it throughout.
fn replacing(fd: c_int, call: impl FnOnce() -> c_int) -> c_int {
    descriptors::forget(fd);
    let result = call();
    descriptors::forget(fd);
    result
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
        // The kernel would ask the daemon for the size. PostgreSQL seeks so for each page that it adds.
        let from_end = |lease: &Lease| off_t::try_from(lease.exact_size()?).ok()?.checked_add(offset);
        match (whence == libc::SEEK_END).then(|| with_ready_lease(fd, from_end)).flatten() {
            Some(place) => next::lseek(fd, place, libc::SEEK_SET),
            None => next::lseek(fd, offset, whence),
        }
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
        refresh_size(from);
        next::copy_file_range(from, from_offset, to, to_offset, count, flags)
    }

    fn [splice](from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, count: size_t, flags: c_uint) -> ssize_t {
        refresh_size(from);
        next::splice(from, from_offset, to, to_offset, count, flags)
    }

    fn [sendfile, sendfile64](to: c_int, from: c_int, offset: *mut off_t, count: size_t) -> ssize_t {
        refresh_size(from);
        next::sendfile(to, from, offset, count)
    }

    fn [mmap, mmap64](address: *mut c_void, length: size_t, protection: c_int, flags: c_int, fd: c_int, offset: off_t) -> *mut c_void {
        if fd >= 0 && flags & libc::MAP_ANONYMOUS == 0 {
            announce_mapping(BorrowedFd::borrow_raw(fd));
        }
        next::mmap(address, length, protection, flags, fd, offset)
    }

    // The third argument is optional. On 64-bit Linux it travels as a fixed one would.
    fn [fcntl, fcntl64](fd: c_int, command: c_int, argument: usize) -> c_int {
        let result = next::fcntl(fd, command, argument);
        // `O_APPEND` may have changed, for this descriptor and for every duplicate of it.
        if command == libc::F_SETFL && descriptors::known(fd) != Known::Elsewhere {
            descriptors::forget_all(|other| descriptors::known(other) == Known::Leased);
        }
        result
    }

    fn [close](fd: c_int) -> c_int {
        descriptors::forget(fd);
        next::close(fd)
    }

    fn [fclose](stream: *mut FILE) -> c_int {
        let errno = *libc::__errno_location();
        descriptors::forget(libc::fileno(stream));
        *libc::__errno_location() = errno;
        next::fclose(stream)
    }

    fn [close_range](first: c_uint, last: c_uint, flags: c_int) -> c_int {
        descriptors::forget_all(|fd| (first..=last).contains(&(fd as c_uint)));
        next::close_range(first, last, flags)
    }

    fn [closefrom](first: c_int) -> () {
        descriptors::forget_all(|fd| fd >= first);
        next::closefrom(first)
    }

    fn [dup2](old: c_int, new: c_int) -> c_int {
        replacing(new, || next::dup2(old, new))
    }

    fn [dup3](old: c_int, new: c_int, flags: c_int) -> c_int {
        replacing(new, || next::dup3(old, new, flags))
    }
}
