//! Serves one read or write, of any of the forms, if its descriptor is on the direct path.
//!
//! The file offset stays in the kernel, where `dup`, `fork`, `exec` and every call that this library
//! misses share it. A call without an offset claims its range with `lseek`, which does not involve
//! the daemon.

use std::ffi::{c_int, c_void};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::slice_from_raw_parts_mut;

use libc::{iovec, off_t, ssize_t};
use moneta_abi::memory::FallbackReason;
use moneta_userlib::internal::{Claim, Explanation, Fallback, HeldToken, Lease};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::descriptors::{self, Known};
use crate::process::{Inside, Sharing, explain, with_lease, with_ready_lease};

/// A test at each would add a twentieth to the library's work.
const QUICK_CALLS_PER_CANCELLATION_POINT: u64 = 8;

unsafe extern "C-unwind" {
    /// The calls that are served here are points at which a thread can be cancelled.
    pub safe fn pthread_testcancel();
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

/// What has become of a call.
pub enum Outcome {
    /// With `errno` set, if it failed.
    Done(ssize_t),
    NotHere(Option<Explanation>),
}

impl Outcome {
    pub fn because(fd: c_int, reason: FallbackReason) -> Self {
        Self::NotHere(explain(fd, reason))
    }

    #[inline(always)]
    pub fn or(self, pass_on: impl FnOnce() -> ssize_t) -> ssize_t {
        match self {
            Self::Done(result) => result,
            Self::NotHere(_why) => pass_on(),
        }
    }
}

pub fn failed(error: Errno) -> ssize_t {
    // SAFETY: this is the thread's own errno.
    unsafe { *libc::__errno_location() = error.raw_os_error() };
    -1
}

/// `offset` is `None` for the file's own.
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
) -> Outcome {
    if descriptors::known(fd) == Known::Elsewhere
        || list.is_null()
        || !(1..=libc::UIO_MAXIOV).contains(&count)
    {
        return Outcome::NotHere(None);
    }
    pthread_testcancel();
    // SAFETY: the descriptor is not negative, and the caller vouches for the list.
    unsafe {
        uncancellable(direction, fd, std::slice::from_raw_parts(list, count as usize), offset)
    }
}

/// `transfer`, but no point at which the thread is cancelled.
///
/// # Safety
/// The descriptor must not be negative, and the call must be free to use the buffers.
pub unsafe fn uncancellable(
    direction: Direction,
    fd: c_int,
    list: &[iovec],
    offset: Option<i64>,
) -> Outcome {
    // SAFETY: the caller vouches for both.
    match unsafe { serve(direction, BorrowedFd::borrow_raw(fd), list, offset) } {
        Ok(outcome) => Outcome::Done(outcome.map_or_else(failed, |moved| moved as ssize_t)),
        Err(reason) => Outcome::because(fd, reason),
    }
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
) -> Outcome {
    if descriptors::known(fd) == Known::Elsewhere {
        return Outcome::NotHere(None);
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
                return Outcome::Done(count as ssize_t);
            }
        }
        transfer(direction, fd, &iovec { iov_base: buffer, iov_len: count }, 1, offset)
    }
}

/// The call's outcome, or why it must be passed on.
///
/// # Safety
/// The call must be free to use the buffers.
pub unsafe fn serve(
    direction: Direction,
    file: BorrowedFd,
    list: &[iovec],
    offset: Option<i64>,
) -> Result<Result<usize, Errno>, FallbackReason> {
    let serve = || {
        let (inside, length) = (Inside::enter()?, usable_length(list).ok_or(Fallback::UNSURE)?);
        let call = Call { inside: &inside, direction, file, list, length };
        let start = offset.map(u64::try_from).transpose().map_err(|_| Fallback::UNSURE)?;
        let writes = direction == Direction::Write;
        let (open, appends) =
            inside.with_lease(file, |it| Ok((it.open()?, writes && it.appends())))?;
        let sharing = if writes { Sharing::AmongWriters } else { Sharing::Alone };
        match start {
            _ if appends => {
                inside.with_offset(open, Sharing::Alone, || call.append(start.is_none())).map(Ok)
            }
            Some(start) => inside.with_lease(file, |lease| call.at(lease, start, length)).map(Ok),
            None => inside.with_offset(open, sharing, || call.at_offset()),
        }
    };
    serve().or_else(|fallback| match fallback {
        Fallback::Kernel(reason) => Err(reason),
        _ => Ok(Err(Errno::IO)),
    })
}

/// Only `serve` makes one, whose caller vouches for the buffers.
struct Call<'a> {
    inside: &'a Inside,
    direction: Direction,
    file: BorrowedFd<'a>,
    list: &'a [iovec],
    length: usize,
}

impl Call<'_> {
    fn at(&self, lease: &Lease, start: u64, length: usize) -> Result<usize, Fallback> {
        let read = |buffers: &mut [IoSliceMut]| lease.read(self.file, buffers, start, length);
        // SAFETY: only an empty buffer is null.
        unsafe {
            with_slices(self.direction, self.list, read, |buffers| {
                lease.write(self.file, buffers, start)
            })
        }
    }

    /// As on Linux, even `pwrite` appends.
    fn append(&self, moves_offset: bool) -> Result<usize, Fallback> {
        let end = self.inside.with_lease(self.file, |lease| {
            let append = |buffers: &[IoSlice]| lease.append(self.file, buffers);
            // SAFETY: only an empty buffer is null.
            unsafe { with_slices(Direction::Write, self.list, |_| Err(Fallback::UNSURE), append) }
        })?;
        if moves_offset {
            seek(self.file, SeekFrom::Start(end)).ok();
        }
        Ok(self.length)
    }

    fn at_offset(&self) -> Result<Result<usize, Errno>, Fallback> {
        let Self { direction, file, list, length, .. } = *self;
        // It outlasts a lease that ends in the midst of the call.
        let mut claimed: Option<(Claim, Option<HeldToken>)> = None;
        let outcome = self.inside.with_lease(file, |lease| {
            let (claim, _) = match (&mut claimed, direction) {
                (Some(claimed), _) => claimed,
                (none, Direction::Read) => none.insert((lease.claim_to_read(file, length)?, None)),
                (none, Direction::Write) => {
                    let (claim, token) = lease.claim_to_write(file, length)?;
                    none.insert((claim, Some(token)))
                }
            };
            self.at(lease, claim.start, claim.length)
        });
        let Some((claim, _token)) = claimed else { return outcome.map(Ok) };
        let outcome = outcome.or_else(|fallback| {
            let Fallback::Kernel(reason) = fallback else { return Err(Errno::IO) };
            let _why = explain(file.as_raw_fd(), reason);
            // SAFETY: the buffers are vouched for.
            unsafe { by_kernel(direction, file, list, claim.start) }
                .map(|moved| moved.min(claim.length))
        });
        claim.keep(file, outcome.unwrap_or(0));
        Ok(outcome)
    }
}

/// `preadv` or `pwritev`, as a system call.
///
/// # Safety
/// The call must be free to use the buffers.
pub unsafe fn by_kernel(
    direction: Direction,
    file: BorrowedFd,
    list: &[iovec],
    offset: u64,
) -> Result<usize, Errno> {
    usable_length(list).ok_or(Errno::FAULT)?;
    let read = |buffers: &mut [IoSliceMut]| rustix::io::preadv(file, buffers, offset);
    // SAFETY: the caller vouches for the buffers, and only an empty one is null.
    unsafe {
        with_slices(direction, list, read, |buffers| rustix::io::pwritev(file, buffers, offset))
    }
}

/// `lseek`, if it is from the end of a file on the direct path.
#[inline]
pub fn seek_from_end(fd: c_int, offset: off_t, whence: c_int) -> Option<off_t> {
    if whence != libc::SEEK_END || descriptors::known(fd) == Known::Elsewhere {
        return None;
    }
    // SAFETY: the descriptor is not negative, and a closed one only fails.
    let (inside, file) = (Inside::enter().ok()?, unsafe { BorrowedFd::borrow_raw(fd) });
    let seek = || inside.with_lease(file, |lease| lease.seek_from_end(file, offset));
    let outcome =
        inside.with_offset(inside.with_lease(file, Lease::open).ok()?, Sharing::Alone, seek);
    Some(outcome.ok()?.map_or_else(|error| failed(error) as off_t, |place| place as off_t))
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
