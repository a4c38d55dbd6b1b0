//! One `libaio` read or write, from its start in the device to its event.

use std::ffi::{CStr, c_int, c_void};
use std::io::Write;
use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd};
use std::slice;

use libc::{iocb, iovec};
use moneta_abi::Operation;
use moneta_abi::memory::FallbackReason;
use moneta_userlib::internal::{Fallback, Flight, Identity};
use rustix::fs::{CWD, readlinkat_raw};
use rustix::io::Errno;

use super::kernel::{Event, PREAD, PREADV, PWRITE, PWRITEV, SIGNALS_EVENTFD};
use super::pages::{Access, is_good};
use crate::descriptors::{self, Known};
use crate::process::{explain, with_lease, with_ready_lease};
use crate::transfer::{Direction, by_kernel, serve};

/// What the kernel would have copied from the program's control block.
pub struct AioRequest {
    pub fd: c_int,
    direction: Direction,
    /// One buffer, or else a list of this many.
    is_list: bool,
    address: usize,
    count: usize,
    offset: u64,
    event: Event,
    /// What the descriptor led to at the start.
    file: Option<Identity>,
    pub signals: bool,
    is_buffered: bool,
}

pub enum Start {
    Flying(Flight),
    /// The channel's memory is full.
    NoRoom,
    /// It is for `do_at_once`.
    AtOnce,
}

/// Why a request is the kernel's, and for which descriptor, unless it is malformed or not for an array.
pub type Refusal = Option<(c_int, FallbackReason)>;

/// An epoll or a timer descriptor has the same inode as an eventfd, so only the name tells them apart.
fn is_eventfd(fd: c_int) -> bool {
    let (mut path, mut target) = ([0; 48], [0; 32]);
    write!(&mut path[..], "/proc/thread-self/fd/{fd}").ok();
    let path = CStr::from_bytes_until_nul(&path).unwrap_or_default();
    readlinkat_raw(CWD, path, &mut target).is_ok_and(|it| target[..it] == *b"anon_inode:[eventfd]")
}

impl AsFd for AioRequest {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is not negative, and `close` waits for the descriptor's requests.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}

impl AioRequest {
    /// Fails for what only the kernel can do or judge.
    ///
    /// # Safety
    /// As for `io_submit`: buffers that are valid now stay so until the event is collected.
    pub unsafe fn new(block: *const iocb) -> Result<Self, Refusal> {
        // SAFETY: its pages are there. The kernel would write to it too.
        let asked = is_good(block, 1, Access::Write).then(|| unsafe { &*block }).ok_or(None)?;
        let (direction, is_list) = match asked.aio_lio_opcode {
            PREAD => (Direction::Read, false),
            PWRITE => (Direction::Write, false),
            PREADV => (Direction::Read, true),
            PWRITEV => (Direction::Write, true),
            _ => return Err(None),
        };
        // SAFETY: `aio_reserved2`, which the `libc` crate hides, follows the offset.
        let reserved =
            unsafe { block.byte_add(offset_of!(iocb, aio_offset) + 8).cast::<u64>().read() };
        let fd = asked.aio_fildes as c_int;
        let most = if is_list { libc::UIO_MAXIOV as u64 } else { c_int::MAX as u64 };
        let is_plain = asked.aio_flags & !SIGNALS_EVENTFD == 0
            && reserved == 0
            && asked.aio_buf != 0
            && (1..=most).contains(&asked.aio_nbytes)
            && (0..i64::MAX - i64::from(c_int::MAX)).contains(&asked.aio_offset)
            && descriptors::known(fd) != Known::Elsewhere;
        if !is_plain {
            return Err(None);
        }
        let mut request = Self {
            fd,
            direction,
            is_list,
            address: asked.aio_buf as usize,
            count: asked.aio_nbytes as usize,
            offset: asked.aio_offset as u64,
            event: Event { data: asked.aio_data, request: block as u64, result: 0, more: 0 },
            file: None,
            signals: asked.aio_flags == SIGNALS_EVENTFD,
            is_buffered: false,
        };
        let file = with_lease(request.as_fd(), |lease| {
            lease.admit(request.as_fd(), direction == Direction::Write)?;
            if asked.aio_rw_flags & !libc::RWF_HIPRI != 0 {
                return Err(Fallback::Kernel(FallbackReason::Flags));
            }
            Ok((Some(lease.identity(request.as_fd())?), !lease.has_o_direct()))
        });
        (request.file, request.is_buffered) = file.map_err(|fallback| match fallback {
            Fallback::Kernel(reason) => Some((fd, reason)),
            _ => None,
        })?;
        // The kernel would refuse a bad eventfd before it wrote anything.
        let is_refused =
            request.writes() && request.signals && !is_eventfd(asked.aio_resfd as c_int);
        (!is_refused && request.has_good_buffers())
            .then_some(request)
            .ok_or(Some((fd, FallbackReason::Unsure)))
    }

    fn has_good_buffers(&self) -> bool {
        let access = if self.writes() { Access::Read } else { Access::Write };
        let is_usable = |buffer: &iovec| {
            buffer.iov_len == 0 || is_good(buffer.iov_base.cast::<u8>(), buffer.iov_len, access)
        };
        (!self.is_list || is_good(self.address as *const iovec, self.count, Access::Read))
            && self.with_list(|list| list.iter().all(is_usable))
    }

    fn with_list<T>(&self, work: impl FnOnce(&[iovec]) -> T) -> T {
        if self.is_list {
            // SAFETY: `new` has checked the list, and it is used only within `io_submit`.
            work(unsafe { slice::from_raw_parts(self.address as *const iovec, self.count) })
        } else {
            work(&[iovec { iov_base: self.address as *mut c_void, iov_len: self.count }])
        }
    }

    pub fn bytes(&self) -> usize {
        self.with_list(|list| list.iter().fold(0, |sum: usize, it| sum.saturating_add(it.iov_len)))
    }

    pub fn writes(&self) -> bool {
        self.direction == Direction::Write
    }

    pub fn start(&self) -> Start {
        // The program's list may be gone once `io_submit` returns. Without `O_DIRECT`, Linux has
        // ended a request by then.
        if self.is_list || self.is_buffered {
            return Start::AtOnce;
        }
        let writes = self.writes();
        let started = with_lease(self.as_fd(), |lease| {
            let operation = if writes { Operation::Write } else { Operation::Read };
            let command = lease.plan(self.as_fd(), operation, self.count, self.offset)?;
            let Some(mut buffer) = lease.buffer(command.length() as usize) else {
                return Ok(Start::NoRoom);
            };
            if writes {
                // SAFETY: `new`'s caller vouches for the buffer.
                buffer.copy_from_slice(unsafe {
                    slice::from_raw_parts(self.address as _, self.count)
                });
            }
            let flight = lease.launch(self.as_fd(), command, buffer);
            flight.map(Start::Flying).map_err(|_| Fallback::Stale)
        });
        started.unwrap_or(Start::AtOnce)
    }

    pub fn land(&self, flight: Flight) -> Event {
        let still_stands =
            |flight: &Flight| with_ready_lease(self.fd, |lease| Some(lease.covers(flight)));
        let moved = flight.land(self.as_fd(), |flight| still_stands(flight) == Some(true));
        let buffer = flight.into_buffer();
        let Some(moved) = moved else {
            drop(buffer);
            // A raw system call may have closed the descriptor, and its number gone to another file.
            let is_same = Identity::of(self.as_fd()) == self.file;
            return if is_same { self.do_at_once() } else { self.ended(Err(Errno::BADF)) };
        };
        if self.direction == Direction::Read {
            // SAFETY: `new`'s caller vouches for the buffer, and no more was read than it holds.
            unsafe { slice::from_raw_parts_mut(self.address as _, moved) }
                .copy_from_slice(&buffer[..moved]);
        }
        self.ended(Ok(moved))
    }

    /// As `pread` or `pwrite` would.
    pub fn do_at_once(&self) -> Event {
        let (direction, file) = (self.direction, self.as_fd());
        // SAFETY: `new`'s caller vouches for the buffers.
        self.ended(self.with_list(|list| unsafe {
            serve(direction, file, list, Some(self.offset as i64)).unwrap_or_else(|reason| {
                let _why = explain(self.fd, reason);
                by_kernel(direction, file, list, self.offset)
            })
        }))
    }

    fn ended(&self, result: Result<usize, Errno>) -> Event {
        let result =
            result.map_or_else(|error| (-error.raw_os_error()).into(), |moved| moved as i64);
        Event { result, ..self.event }
    }
}
