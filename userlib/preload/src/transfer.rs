//! Serves one read or write, of any of the forms, if its descriptor is on the direct path.
//!
//! The file offset stays in the kernel, where `dup`, `fork`, `exec` and every call that this library
//! misses share it. A call without an offset claims its range with `lseek`, which does not involve
//! the daemon.

use std::ffi::{c_int, c_void};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;
use std::ptr::slice_from_raw_parts_mut;

use libc::{iovec, ssize_t};
use moneta_userlib::internal::{Claim, Detour, Lease};
use rustix::io::Errno;

use crate::descriptors::{self, Known};
use crate::process::{Turn, with_lease, with_offset, with_ready_lease};

/// A test at each would add a twentieth to the library's work.
const QUICK_CALLS_PER_CANCELLATION_POINT: u64 = 8;

unsafe extern "C-unwind" {
    /// The calls that are served here are points at which a thread can be cancelled.
    safe fn pthread_testcancel();
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

/// The call's result, or `None` if it must be passed on. `offset` is `None` for the file's own.
///
/// # Safety
/// `list` must point to `count` buffers that the call may use, as for `readv` or `writev`.
#[inline]
pub unsafe fn transfer(
    direction: Direction,
    fd: c_int,
    list: *const iovec,
    count: c_int,
    offset: Option<i64>,
) -> Option<ssize_t> {
    if descriptors::known(fd) == Known::Elsewhere
        || list.is_null()
        || !(1..=libc::UIO_MAXIOV).contains(&count)
    {
        return None;
    }
    pthread_testcancel();
    // SAFETY: the descriptor is not negative.
    let file = unsafe { BorrowedFd::borrow_raw(fd) };
    // SAFETY: the caller vouches for the list.
    let serve = || unsafe { serve(direction, file, list, count as usize, offset) };
    let outcome = match (offset, direction) {
        (Some(_), _) => serve(),
        (None, Direction::Read) => with_offset(file, Turn::Alone, serve),
        (None, Direction::Write) => with_offset(file, Turn::AmongWriters, serve),
    }?;
    Some(outcome.map_or_else(
        |error| {
            // SAFETY: this is the thread's own errno.
            unsafe { *libc::__errno_location() = error.raw_os_error() };
            -1
        },
        |moved| moved as ssize_t,
    ))
}

/// `transfer`, for one buffer.
///
/// # Safety
/// The call must be free to use `count` bytes at `buffer`.
#[inline(always)]
pub unsafe fn single(
    direction: Direction,
    fd: c_int,
    buffer: *const c_void,
    count: usize,
    offset: Option<i64>,
) -> Option<ssize_t> {
    if descriptors::known(fd) == Known::Elsewhere {
        return None;
    }
    let (buffer, at) = (buffer.cast_mut(), offset.and_then(|offset| u64::try_from(offset).ok()));
    // SAFETY: a descriptor with a lease is not negative, and the caller vouches for the buffer.
    unsafe {
        if let Some(at) = at.filter(|_| !buffer.is_null() && count <= isize::MAX as usize) {
            let done = with_ready_lease(
                fd,
                #[inline(always)]
                |lease| {
                    let (file, data) = (
                        BorrowedFd::borrow_raw(fd),
                        slice_from_raw_parts_mut(buffer.cast(), count),
                    );
                    match direction {
                        Direction::Read => lease.read_quickly(file, &mut *data, at),
                        Direction::Write => lease.write_quickly(file, &*data, at),
                    }
                },
            );
            if let Some(served) = done {
                if served.is_multiple_of(QUICK_CALLS_PER_CANCELLATION_POINT) {
                    pthread_testcancel();
                }
                return Some(count as ssize_t);
            }
        }
        transfer(direction, fd, &iovec { iov_base: buffer, iov_len: count }, 1, offset)
    }
}

/// `transfer`, with the error in the result.
///
/// # Safety
/// As for `transfer`.
pub unsafe fn serve(
    direction: Direction,
    file: BorrowedFd,
    list: *const iovec,
    count: usize,
    offset: Option<i64>,
) -> Option<Result<usize, Errno>> {
    let mut claimed = None;
    let outcome = with_lease(file, |lease| {
        // SAFETY: the caller vouches for the list.
        let list = unsafe { std::slice::from_raw_parts(list, count) };
        let length = usable_length(list).ok_or(Detour::Kernel)?;
        let Claim { start, length } = match (offset, claimed) {
            (Some(offset), _) => {
                Claim { start: offset.try_into().map_err(|_| Detour::Kernel)?, length }
            }
            // The lease has ended in the midst of the call.
            (None, Some(claim)) => claim,
            (None, None) => *claimed.insert(claim(direction, lease, file, length)?),
        };
        // SAFETY: only an empty buffer is null, and the caller vouches for the rest.
        unsafe {
            with_slices(
                direction,
                list,
                |buffers| lease.read(file, buffers, start, length),
                |buffers| lease.write(file, buffers, start),
            )
        }
    });

    let outcome = match (outcome, claimed) {
        (Ok(moved), _) => Ok(moved),
        (Err(Detour::Failed), _) => Err(Errno::IO),
        (Err(_), None) => return None,
        // SAFETY: the caller vouches for the list.
        (Err(_), Some(Claim { start, length })) => unsafe {
            by_kernel(direction, file, list, count, start).map(|moved| moved.min(length))
        },
    };
    if let Some(claim) = claimed {
        claim.keep(file, outcome.unwrap_or(0));
    }
    Some(outcome)
}

/// `preadv` or `pwritev`, as a system call.
///
/// # Safety
/// As for `transfer`.
pub unsafe fn by_kernel(
    direction: Direction,
    file: BorrowedFd,
    list: *const iovec,
    count: usize,
    offset: u64,
) -> Result<usize, Errno> {
    // SAFETY: the caller vouches for the list, and only an empty buffer is null.
    unsafe {
        let list = std::slice::from_raw_parts(list, count);
        usable_length(list).ok_or(Errno::FAULT)?;
        let read = |buffers: &mut [IoSliceMut]| rustix::io::preadv(file, buffers, offset);
        with_slices(direction, list, read, |buffers| rustix::io::pwritev(file, buffers, offset))
    }
}

pub fn reads_directly(fd: c_int) -> bool {
    descriptors::known(fd) != Known::Elsewhere && {
        // SAFETY: the descriptor is not negative, and a closed one only fails.
        let file = unsafe { BorrowedFd::borrow_raw(fd) };
        with_lease(file, |lease| lease.admit(file, false).map(drop)).is_ok()
    }
}

/// The bytes in a list, unless the kernel should be the one to refuse it.
fn usable_length(list: &[iovec]) -> Option<usize> {
    let add = |total: usize, buffer: &iovec| {
        let is_sound = buffer.iov_len == 0 || !buffer.iov_base.is_null();
        total.checked_add(buffer.iov_len).filter(|&total| is_sound && total <= isize::MAX as usize)
    };
    list.iter().try_fold(0, add)
}

fn claim(
    direction: Direction,
    lease: &Lease,
    file: BorrowedFd,
    length: usize,
) -> Result<Claim, Detour> {
    match direction {
        Direction::Read => lease.claim_to_read(file, length),
        Direction::Write => lease.claim_to_write(file, length),
    }
}

/// Calls `read` or `write` with the list as Rust's slices.
///
/// # Safety
/// Every buffer must be valid for the direction, and not null unless it is empty.
unsafe fn with_slices<T>(
    direction: Direction,
    list: &[iovec],
    read: impl FnOnce(&mut [IoSliceMut]) -> T,
    write: impl FnOnce(&[IoSlice]) -> T,
) -> T {
    // SAFETY: the caller vouches for the buffers.
    unsafe {
        match direction {
            Direction::Read => with_copy(list, |bytes| IoSliceMut::new(&mut *bytes), read),
            // `IoSlice` is laid out as `iovec`.
            Direction::Write if list.iter().all(|buffer| !buffer.iov_base.is_null()) => {
                write(std::slice::from_raw_parts(list.as_ptr().cast(), list.len()))
            }
            Direction::Write => with_copy(list, |bytes| IoSlice::new(&*bytes), |all| write(all)),
        }
    }
}

/// The program's list is read-only, and no slice may be null, so this makes a copy: on the stack,
/// unless it is long.
fn with_copy<S, T>(
    list: &[iovec],
    slice: impl Fn(*mut [u8]) -> S,
    work: impl FnOnce(&mut [S]) -> T,
) -> T {
    const SHORT: usize = 32;
    let nth = |index: usize| match list.get(index).filter(|buffer| buffer.iov_len > 0) {
        Some(buffer) => slice(slice_from_raw_parts_mut(buffer.iov_base.cast(), buffer.iov_len)),
        None => slice(&mut []),
    };
    match list.len() {
        1 => work(&mut [nth(0)]),
        ..=SHORT => work(&mut std::array::from_fn::<_, SHORT, _>(nth)[..list.len()]),
        _ => work(&mut (0..list.len()).map(nth).collect::<Vec<_>>()),
    }
}
