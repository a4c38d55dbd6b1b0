//! Direct requests whose events must come from the kernel: those that signal an eventfd, and all those
//! of a program that does not collect from this library.
//!
//! They are done before `io_submit` returns. Each control block is then turned into a stand-in and
//! submitted, so that its event has the right address, data and result. The stand-in reads as many
//! bytes from a memory file, and the first of them put the block's own fields back. So whichever
//! thread gets the event finds the block as the program left it.

use std::ffi::{c_int, c_long};
use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicU8;

use libc::{iocb, iovec};
use moneta_userlib::internal::{Flights, Identity};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::io::fcntl_dupfd_cloexec;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::process::{Resource, getrlimit};

use super::kernel::{self, Id, PREADV};
use super::request::{AioRequest, Start};

pub const MAX_BATCH: usize = 64;
/// A stand-in changes the block's opcode, descriptor, buffer, length and offset.
const FIELDS: usize = offset_of!(iocb, aio_lio_opcode);
const FIELD_BYTES: usize = offset_of!(iocb, aio_offset) + 8 - FIELDS;
/// Where the rest of each stand-in's bytes go. Only the pages that are written to cost memory.
static SINK: [AtomicU8; 4 << 20] = [const { AtomicU8::new(0) }; 4 << 20];

type Fields = [u8; FIELD_BYTES];

pub fn can_post(bytes: usize) -> bool {
    (FIELD_BYTES..=SINK.len()).contains(&bytes)
}

const SAVED_BYTES: usize = MAX_BATCH * FIELD_BYTES;
/// Out of the way of the numbers that a program expects to get.
const MIN_DESCRIPTOR: c_int = 512;

/// The memory file, with its start mapped. Making one for each call would cost more than the kernel's path.
pub struct Source {
    /// The program may have closed it, and its number may be another file's.
    fd: c_int,
    identity: Identity,
    saved: NonNull<[Fields; MAX_BATCH]>,
}

// SAFETY: the mapping belongs to no thread.
unsafe impl Send for Source {}

impl Drop for Source {
    fn drop(&mut self) {
        // SAFETY: nothing else uses the mapping, and the descriptor is closed only if it is still this one.
        unsafe {
            if self.is_open() {
                rustix::io::close(self.fd);
            }
            munmap(self.saved.as_ptr().cast(), SAVED_BYTES).ok();
        }
    }
}

impl Source {
    pub fn new() -> Option<Self> {
        // Beyond a limit, `ftruncate` would raise a signal.
        getrlimit(Resource::Fsize).current.is_none().then_some(())?;
        let file = memfd_create(c"moneta-events", MemfdFlags::CLOEXEC).ok()?;
        let file = fcntl_dupfd_cloexec(file, MIN_DESCRIPTOR).ok()?;
        ftruncate(&file, (SAVED_BYTES + SINK.len()) as u64).ok()?;
        let (identity, access) = (Identity::of(file.as_fd())?, ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel picks a new place.
        let saved = unsafe { mmap(null_mut(), SAVED_BYTES, access, MapFlags::SHARED, &file, 0) };
        Some(Self { saved: NonNull::new(saved.ok()?.cast())?, identity, fd: file.into_raw_fd() })
    }

    pub fn is_open(&self) -> bool {
        // SAFETY: the descriptor is not negative, and a closed one only fails.
        Identity::of(unsafe { BorrowedFd::borrow_raw(self.fd) }) == Some(self.identity)
    }

    /// Submits blocks as `io_submit` does. One whose result cannot be posted, such as an error, goes as
    /// it is, and the kernel does it again.
    ///
    /// # Safety
    /// The blocks must be distinct and writable, and no more than a batch.
    pub unsafe fn post(&mut self, id: Id, blocks: &[*mut iocb], results: &[i64]) -> c_int {
        let fields = |block: *mut iocb| block.wrapping_byte_add(FIELDS).cast::<Fields>();
        let sink = iovec { iov_base: SINK.as_ptr().cast_mut().cast(), iov_len: 0 };
        let mut lists = [[sink; 2]; MAX_BATCH];
        // SAFETY: the caller vouches for the blocks, and the lists outlast the call that reads them.
        unsafe {
            let saved = self.saved.as_mut();
            for (index, (&block, list)) in blocks.iter().zip(&mut lists).enumerate() {
                saved[index] = fields(block).read();
                let result = usize::try_from(results[index]).unwrap_or(0);
                if can_post(result) {
                    list[0] = iovec { iov_base: fields(block).cast(), iov_len: FIELD_BYTES };
                    list[1].iov_len = result - FIELD_BYTES;
                    let block = &mut *block;
                    (block.aio_lio_opcode, block.aio_fildes) = (PREADV, self.fd as u32);
                    (block.aio_buf, block.aio_nbytes) = (list.as_ptr() as u64, list.len() as u64);
                    block.aio_offset = (index * FIELD_BYTES) as i64;
                }
            }
            let accepted = kernel::submit(id, blocks.len() as c_long, blocks.as_ptr().cast_mut());
            let refused = blocks.iter().zip(saved).skip(accepted.max(0) as usize);
            refused.for_each(|(&block, saved)| fields(block).write(*saved));
            accepted
        }
    }
}

/// A request, and its place in its batch.
pub struct Numbered(AioRequest, usize);

impl AsFd for Numbered {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Runs a batch in the device, all at once as far as it can. Returns how many requests it had.
pub fn run(
    flights: &mut Flights<Numbered>,
    batch: impl Iterator<Item = AioRequest>,
    results: &mut [i64],
) -> usize {
    let await_any = |flights: &mut Flights<Numbered>, results: &mut [i64]| {
        let waited = flights.watch().map(|watch| watch.wait(std::time::Duration::MAX));
        while let Some((flight, Numbered(request, index))) = flights.take_ended() {
            results[index] = request.land(flight).result;
        }
        waited.is_some()
    };
    let mut count = 0;
    for request in batch {
        loop {
            match request.start() {
                Start::Flying(flight) => break flights.push(flight, Numbered(request, count)),
                Start::NoRoom if await_any(flights, results) => {}
                _ => break results[count] = request.do_at_once().result,
            }
        }
        count += 1;
    }
    while await_any(flights, results) {}
    count
}
