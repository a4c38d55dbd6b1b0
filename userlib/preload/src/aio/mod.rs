//! `libaio` on the direct path. Every context is a real one, and takes the requests that the device
//! cannot, so a program may mix files, kinds of request and threads as it likes.

mod context;
mod imports;
mod kernel;
mod lock;
mod request;

use std::ffi::{c_int, c_long};
use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use libc::{iocb, timespec};

pub use kernel::{Event, Id};

use crate::descriptors::{self, Known};
use crate::{kernel_size, process};
use context::Context;
use kernel::{PREAD, PREADV, PWRITE, PWRITEV, Ring};
use lock::Lock;
use request::Request;

/// A process's contexts.
#[derive(Default)]
pub struct Contexts {
    each: Lock<Vec<Arc<Context>>>,
    /// Spares `close` the lock in a program that has none.
    any: AtomicBool,
}

/// `None` leaves the call to the kernel.
fn context(id: Id) -> Option<Arc<Context>> {
    let contexts = process::contexts(true)?;
    let mut each = contexts.each.lock()?;
    if !each.iter().any(|context| context.id == id) {
        // SAFETY: `destroy` lets go of the ring first.
        let ring = unsafe { Ring::of(id) }?;
        each.push(Arc::new(Context::new(id, ring, imports::program_uses_get_events())));
        contexts.any.store(true, Relaxed);
    }
    each.iter().find(|context| context.id == id && context.serves_directly).cloned()
}

/// # Safety
/// As for `io_submit`.
pub unsafe fn submit(id: Id, count: c_long, blocks: *mut *mut iocb) -> c_int {
    // SAFETY: the caller vouches for the list and its requests.
    unsafe {
        let Some(context) = context(id).filter(|_| count > 0 && !blocks.is_null()) else {
            return give_to_kernel(id, count, blocks);
        };
        let count = count.min(c_int::MAX.into()) as c_int;
        for index in 0..count {
            let block = blocks.add(index as usize);
            if Request::new(*block).is_some_and(|request| context.submit(request)) {
                continue;
            }
            match give_to_kernel(id, 1, block) {
                1 => context.note_given_to_kernel(),
                refused => return if index > 0 { index } else { refused },
            }
        }
        count
    }
}

/// # Safety
/// As for `io_submit`.
unsafe fn give_to_kernel(id: Id, count: c_long, blocks: *mut *mut iocb) -> c_int {
    let may_reach_array = |block: &&iocb| {
        [PREAD, PWRITE, PREADV, PWRITEV].contains(&block.aio_lio_opcode)
            && descriptors::known(block.aio_fildes as c_int) != Known::Elsewhere
    };
    // SAFETY: the caller vouches for the list and its requests.
    unsafe {
        let indices = 0..if blocks.is_null() { 0 } else { count as isize };
        for block in
            indices.filter_map(|index| (*blocks.offset(index)).as_ref()).filter(may_reach_array)
        {
            let file = BorrowedFd::borrow_raw(block.aio_fildes as c_int);
            kernel_size::note_request(file);
            // A lease announces a file that has been opened since, and spares later requests a look.
            process::with_lease(file, |_| Ok(())).ok();
        }
        kernel::submit(id, count, blocks)
    }
}

/// # Safety
/// As for `io_getevents`.
pub unsafe fn get_events(
    id: Id,
    least: c_long,
    most: c_long,
    events: *mut Event,
    timeout: *mut timespec,
) -> c_int {
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        let is_sound =
            (0..=most).contains(&least) && most <= c_int::MAX.into() && !events.is_null();
        let Some(context) = context(id).filter(|_| is_sound) else {
            return kernel::get_events(id, least, most, events, timeout);
        };
        let timeout = timeout.as_ref().map(|it| {
            Duration::from_secs(it.tv_sec.max(0) as u64)
                + Duration::from_nanos(it.tv_nsec.max(0) as u64)
        });
        context.collect(
            least as usize,
            slice::from_raw_parts_mut(events.cast(), most as usize),
            timeout,
        )
    }
}

/// # Safety
/// As for `io_destroy`: the program may not read the ring afterwards.
pub unsafe fn destroy(id: Id) -> c_int {
    let removed = || {
        let mut each = process::contexts(false)?.each.lock()?;
        each.iter().position(|context| context.id == id).map(|index| each.remove(index))
    };
    match removed() {
        Some(context) => context.destroy(),
        None => kernel::destroy(id),
    }
}

/// The kernel would keep a closed file open for its requests. Here they must end first.
pub fn finish_requests_on(descriptors: &RangeInclusive<c_int>) {
    let contexts =
        process::contexts(false).filter(|it| it.any.load(Relaxed) && process::is_owner());
    let nth = |index: usize| contexts?.each.lock()?.get(index).cloned();
    (0..).map_while(nth).for_each(|context| context.finish_requests_on(descriptors));
}
