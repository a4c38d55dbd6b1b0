//! Direct requests whose events must come from the kernel: those that signal an eventfd, and all those
//! of a program that does not collect from this library.
//!
//! They are done before `io_submit` returns. Each control block is then turned into a stand-in and
//! submitted, so that its event has the right address, data and result. The stand-in reads as many
//! bytes from a memory file, and the first of them put the block's own fields back. So whichever
//! thread gets the event finds the block as the program left it.

use std::ffi::{c_int, c_long};
use std::mem::offset_of;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU8;

use libc::{iocb, iovec};
use moneta_userlib::internal::Flights;
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::process::{Resource, getrlimit};

use super::kernel::{self, Id, PREADV};
use super::request::{Request, Start};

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

/// The memory file. It lasts for one call, since the library keeps no descriptor.
pub struct Source(OwnedFd);

impl Source {
    pub fn new() -> Option<Self> {
        getrlimit(Resource::Fsize).current.is_none().then_some(())?;
        let file = memfd_create(c"moneta-events", MemfdFlags::CLOEXEC).ok()?;
        ftruncate(&file, (MAX_BATCH * FIELD_BYTES + SINK.len()) as u64).ok()?;
        Some(Self(file))
    }

    /// Submits blocks as `io_submit` does. One whose result cannot be posted, such as an error, goes as
    /// it is, and the kernel does it again.
    ///
    /// # Safety
    /// The blocks must be distinct and writable, and no more than a batch.
    pub unsafe fn post(&self, id: Id, blocks: &[*mut iocb], results: &[i64]) -> c_int {
        let fields = |block: *mut iocb| block.wrapping_byte_add(FIELDS).cast::<Fields>();
        let mut saved = [[0; FIELD_BYTES]; MAX_BATCH];
        let mut lists =
            [[iovec { iov_base: SINK.as_ptr().cast_mut().cast(), iov_len: 0 }; 2]; MAX_BATCH];
        // SAFETY: the caller vouches for the blocks, and the lists outlast the call that reads them.
        unsafe {
            saved.iter_mut().zip(blocks).for_each(|(saved, &block)| *saved = fields(block).read());
            let all = saved[..blocks.len()].as_flattened();
            let is_saved = rustix::io::pwrite(&self.0, all, 0) == Ok(all.len());
            for (index, (&block, list)) in blocks.iter().zip(&mut lists).enumerate() {
                let result = usize::try_from(results[index]).unwrap_or(0);
                if is_saved && can_post(result) {
                    list[0] = iovec { iov_base: fields(block).cast(), iov_len: FIELD_BYTES };
                    list[1].iov_len = result - FIELD_BYTES;
                    let block = &mut *block;
                    (block.aio_lio_opcode, block.aio_fildes) = (PREADV, self.0.as_raw_fd() as u32);
                    (block.aio_buf, block.aio_nbytes) = (list.as_ptr() as u64, list.len() as u64);
                    block.aio_offset = (index * FIELD_BYTES) as i64;
                }
            }
            let accepted = kernel::submit(id, blocks.len() as c_long, blocks.as_ptr().cast_mut());
            let refused = blocks.iter().zip(saved).skip(accepted.max(0) as usize);
            refused.for_each(|(&block, saved)| fields(block).write(saved));
            accepted
        }
    }
}

/// A request, and its place in its batch.
pub struct Numbered(Request, usize);

impl std::os::fd::AsFd for Numbered {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Runs a batch in the device, all at once as far as it can. Returns how many requests it had.
pub fn run(
    flights: &mut Flights<Numbered>,
    batch: impl Iterator<Item = Request>,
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
