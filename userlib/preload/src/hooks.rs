//! The functions of libc that this library replaces. Each has the contract of the original.

#![allow(clippy::missing_safety_doc)]

use std::ffi::{c_char, c_int, c_long, c_uint, c_void};

use libc::{DIR, FILE, iovec, mode_t, off_t, rlimit, size_t, ssize_t};
use moneta_abi::control::Call;
use moneta_abi::memory::FallbackReason;

use crate::changes::{
    announce, closing, closing_inside, limited, opened, replacing, setting_flags,
};
use crate::transfer::Direction::{Read, Write};
use crate::transfer::{Direction, Outcome, reads_directly, seek_from_end, single, transfer};
use crate::{aio, next, process, sync};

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

const FILE_SIZE: c_int = libc::RLIMIT_FSIZE as c_int;

unsafe extern "C" {
    fn __chk_fail() -> !;
    fn __fpending(stream: *mut FILE) -> size_t;
}

/// `transfer`, for `preadv2` and `pwritev2`. Flags other than the hint to poll are the kernel's.
unsafe fn flagged(
    direction: Direction,
    fd: c_int,
    list: *const iovec,
    count: c_int,
    offset: off_t,
    flags: c_int,
) -> Outcome {
    if flags & !libc::RWF_HIPRI != 0 {
        // The daemon hears reasons only from a process that has a lease.
        reads_directly(fd);
        return Outcome::because(fd, FallbackReason::Flags);
    }
    // SAFETY: the caller vouches for the list.
    unsafe { transfer(direction, fd, list, count, (offset != -1).then_some(offset)) }
}

/// Passes on a new stream.
unsafe fn opened_stream(stream: *mut FILE) -> *mut FILE {
    if !stream.is_null() {
        // SAFETY: libc has just made it, on a descriptor.
        opened(unsafe { libc::fileno(stream) });
    }
    stream
}

/// Passes on the result of `fcntl`.
fn controlling<T: Copy + Into<c_long>>(
    fd: c_int,
    command: c_int,
    argument: usize,
    call: impl FnOnce() -> T,
) -> T {
    match command {
        libc::F_SETFL => setting_flags(fd, argument as c_int & libc::O_APPEND != 0, call),
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => {
            let new = call();
            opened(new.into() as c_int);
            new
        }
        _ => call(),
    }
}

hooks! {
    fn [read](fd: c_int, buffer: *mut c_void, count: size_t) -> ssize_t {
        single(Read, fd, buffer, count, None).or(|| next::read(fd, buffer, count))
    }

    fn [write](fd: c_int, buffer: *const c_void, count: size_t) -> ssize_t {
        single(Write, fd, buffer, count, None).or(|| next::write(fd, buffer, count))
    }

    fn [pread, pread64](fd: c_int, buffer: *mut c_void, count: size_t, offset: off_t) -> ssize_t {
        single(Read, fd, buffer, count, Some(offset)).or(|| next::pread(fd, buffer, count, offset))
    }

    fn [pwrite, pwrite64](fd: c_int, buffer: *const c_void, count: size_t, offset: off_t) -> ssize_t {
        single(Write, fd, buffer, count, Some(offset)).or(|| next::pwrite(fd, buffer, count, offset))
    }

    fn [lseek, lseek64](fd: c_int, offset: off_t, whence: c_int) -> off_t {
        seek_from_end(fd, offset, whence).unwrap_or_else(|| next::lseek(fd, offset, whence))
    }

    fn [readv](fd: c_int, list: *const iovec, count: c_int) -> ssize_t {
        transfer(Read, fd, list, count, None).or(|| next::readv(fd, list, count))
    }

    fn [writev](fd: c_int, list: *const iovec, count: c_int) -> ssize_t {
        transfer(Write, fd, list, count, None).or(|| next::writev(fd, list, count))
    }

    fn [preadv, preadv64](fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t {
        transfer(Read, fd, list, count, Some(offset)).or(|| next::preadv(fd, list, count, offset))
    }

    fn [pwritev, pwritev64](fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t {
        transfer(Write, fd, list, count, Some(offset)).or(|| next::pwritev(fd, list, count, offset))
    }

    fn [preadv2, preadv64v2](fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t {
        flagged(Read, fd, list, count, offset, flags).or(|| next::preadv2(fd, list, count, offset, flags))
    }

    fn [pwritev2, pwritev64v2](fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t {
        flagged(Write, fd, list, count, offset, flags).or(|| next::pwritev2(fd, list, count, offset, flags))
    }

    fn [__read_chk](fd: c_int, buffer: *mut c_void, count: size_t, room: size_t) -> ssize_t {
        if count > room { __chk_fail() } else { read(fd, buffer, count) }
    }

    fn [__pread_chk, __pread64_chk](fd: c_int, buffer: *mut c_void, count: size_t, offset: off_t, room: size_t) -> ssize_t {
        if count > room { __chk_fail() } else { pread(fd, buffer, count, offset) }
    }

    fn [mmap, mmap64](address: *mut c_void, length: size_t, protection: c_int, flags: c_int, fd: c_int, offset: off_t) -> *mut c_void {
        // A mapping that fails, as one with `MAP_SYNC` does, leaves the file on the direct path.
        let mapped = next::mmap(address, length, protection, flags, fd, offset);
        if mapped != libc::MAP_FAILED && flags & libc::MAP_ANONYMOUS == 0 {
            announce(fd, Call::WillMap);
        }
        if flags & libc::MAP_FIXED != 0 {
            aio::forget_pages();
        }
        mapped
    }

    fn [munmap](address: *mut c_void, length: size_t) -> c_int {
        aio::forget_pages();
        next::munmap(address, length)
    }

    fn [mprotect](address: *mut c_void, length: size_t, protection: c_int) -> c_int {
        aio::forget_pages();
        next::mprotect(address, length, protection)
    }

    // The third argument is optional. On 64-bit Linux it travels as a fixed one would.
    fn [fcntl, fcntl64, __fcntl](fd: c_int, command: c_int, argument: usize) -> c_int {
        controlling(fd, command, argument, || next::fcntl(fd, command, argument))
    }

    // For the mode "a", glibc sets `O_APPEND` by an inner call.
    fn [fdopen, _IO_fdopen](fd: c_int, mode: *const c_char) -> *mut FILE {
        let open = || next::fdopen(fd, mode);
        if *mode == b'a' as c_char { setting_flags(fd, true, open) } else { open() }
    }

    // Reading ahead would fill the page cache, which no direct read uses, and so end direct access.
    fn [posix_fadvise, posix_fadvise64](fd: c_int, offset: off_t, length: off_t, advice: c_int) -> c_int {
        let is_needless = advice == libc::POSIX_FADV_WILLNEED && length >= 0 && reads_directly(fd);
        if is_needless { 0 } else { next::posix_fadvise(fd, offset, length, advice) }
    }

    fn [readahead](fd: c_int, offset: off_t, count: size_t) -> ssize_t {
        if count as ssize_t >= 0 && reads_directly(fd) { 0 } else { next::readahead(fd, offset, count) }
    }

    fn [sync]() -> () {
        next::sync();
        sync::every_array();
    }

    fn [syncfs](fd: c_int) -> c_int {
        sync::array_of(fd, next::syncfs(fd))
    }

    // These two set limits by inner calls.
    fn [ulimit](command: c_int, argument: c_long) -> c_long {
        limited(FILE_SIZE, next::ulimit(command, argument))
    }

    fn [vlimit](resource: c_int, value: c_int) -> c_int {
        limited(FILE_SIZE, next::vlimit(resource, value))
    }

    fn [setrlimit, setrlimit64](resource: c_int, limit: *const rlimit) -> c_int {
        limited(resource, next::setrlimit(resource, limit))
    }

    fn [prlimit, prlimit64](pid: c_int, resource: c_int, new: *const rlimit, old: *mut rlimit) -> c_int {
        limited(resource, next::prlimit(pid, resource, new, old))
    }

    // The mode is optional, and travels as `fcntl`'s argument does.
    fn [open, open64](path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opened(next::open(path, flags, mode))
    }

    fn [openat, openat64](dir: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
        opened(next::openat(dir, path, flags, mode))
    }

    fn [__open_2, __open64_2](path: *const c_char, flags: c_int) -> c_int {
        opened(next::__open_2(path, flags))
    }

    fn [__openat_2, __openat64_2](dir: c_int, path: *const c_char, flags: c_int) -> c_int {
        opened(next::__openat_2(dir, path, flags))
    }

    fn [creat, creat64](path: *const c_char, mode: mode_t) -> c_int {
        opened(next::creat(path, mode))
    }

    fn [mkstemp, mkstemp64](template: *mut c_char) -> c_int {
        opened(next::mkstemp(template))
    }

    fn [mkostemp, mkostemp64](template: *mut c_char, flags: c_int) -> c_int {
        opened(next::mkostemp(template, flags))
    }

    fn [fopen, fopen64](path: *const c_char, mode: *const c_char) -> *mut FILE {
        opened_stream(next::fopen(path, mode))
    }

    fn [dup](old: c_int) -> c_int {
        opened(next::dup(old))
    }

    fn [close](fd: c_int) -> c_int {
        closing(fd..=fd);
        next::close(fd)
    }

    fn [fclose](stream: *mut FILE) -> c_int {
        // Flushing takes a lease, which must come before the library lets go of the descriptor.
        let has_failed = __fpending(stream) > 0 && libc::fflush(stream) != 0;
        let errno = *libc::__errno_location();
        let result = closing_inside(|| libc::fileno(stream), || next::fclose(stream));
        if has_failed {
            *libc::__errno_location() = errno;
        }
        if has_failed { libc::EOF } else { result }
    }

    fn [pclose](stream: *mut FILE) -> c_int {
        closing_inside(|| libc::fileno(stream), || next::pclose(stream))
    }

    fn [freopen, freopen64](path: *const c_char, mode: *const c_char, stream: *mut FILE) -> *mut FILE {
        opened_stream(closing_inside(|| libc::fileno(stream), || next::freopen(path, mode, stream)))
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

    // It serves no I/O, and only keeps up with what the other hooks would have seen.
    fn [syscall](number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        let call = || next::syscall(number, a, b, c, d, e, f);
        match number {
            libc::SYS_close => {
                closing(a as c_int..=a as c_int);
                call()
            }
            libc::SYS_openat | libc::SYS_openat2 => opened(call() as c_int).into(),
            libc::SYS_fcntl => controlling(a as c_int, b as c_int, c, call),
            libc::SYS_setrlimit => limited(a as c_int, call()),
            libc::SYS_prlimit64 => limited(b as c_int, call()),
            libc::SYS_lseek => seek_from_end(a as c_int, b as off_t, c as c_int).unwrap_or_else(call),
            libc::SYS_io_getevents | libc::SYS_io_destroy => aio::by_number(number, [a, b, c, d, e]).unwrap_or_else(call),
            libc::SYS_syncfs => sync::array_of(a as c_int, call() as c_int).into(),
            libc::SYS_sync => {
                let result = call();
                sync::every_array();
                result
            }
            _ => call(),
        }
    }
}
