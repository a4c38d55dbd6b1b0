//! `libaio` on the direct path. Every context is a real one, and takes the requests that the device
//! cannot, so a program may mix files, kinds of request and threads as it likes.

mod context;
mod kernel;
mod lock;
mod pages;
mod posting;
mod request;
mod symbols;

use std::ffi::{c_int, c_long};
use std::ops::RangeInclusive;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use libc::{iocb, timespec};
use moneta_abi::memory::FallbackReason;

pub use pages::forget_pages;

use crate::{leaked, process};
use context::Context;
use kernel::{Event, Id, Ring};
use lock::Lock;
use pages::{Access, is_good};
use posting::MAX_BATCH;
use request::AioRequest;

/// A process's contexts.
#[derive(Default)]
struct Contexts {
    each: Lock<Vec<Arc<Context>>>,
    /// Spares `close` the lock in a program that has none.
    any: AtomicBool,
}

/// `None` until the process has had a use for them, unless `create`.
fn contexts(create: bool) -> Option<&'static Contexts> {
    // SAFETY: only this function uses the word.
    unsafe { leaked::get(process::spare_word(create)?, create.then_some(Contexts::default)) }
}

/// `None` leaves the call to the kernel.
fn context(id: Id, collects_here: fn() -> bool) -> Option<Arc<Context>> {
    let contexts = contexts(true)?;
    let mut each = contexts.each.lock()?;
    if !each.iter().any(|context| context.id == id) {
        // SAFETY: `destroy` lets go of the ring first.
        let ring = unsafe { Ring::of(id) }?;
        each.push(Arc::new(Context::new(id, ring, collects_here())));
        contexts.any.store(true, Relaxed);
    }
    each.iter().find(|context| context.id == id).cloned()
}

/// # Safety
/// As for `io_submit`.
unsafe fn submit(
    id: Id,
    count: c_long,
    list: *mut *mut iocb,
    collects_here: fn() -> bool,
) -> c_int {
    let is_sound = |_: &_| {
        (1..=c_int::MAX.into()).contains(&count) && is_good(list, count as usize, Access::Read)
    };
    // SAFETY: the list's pages are there, and the caller vouches for what is valid now.
    unsafe {
        let Some(context) = context(id, collects_here).filter(is_sound) else {
            return kernel::submit(id, count, list);
        };
        let (blocks, mut done) = (slice::from_raw_parts(list, count as usize), 0);
        while done < blocks.len() {
            let (offered, accepted) = submit_some(&context, &blocks[done..]);
            if accepted < 0 && done == 0 {
                return accepted;
            }
            done += accepted.max(0) as usize;
            if accepted != offered as c_int {
                break;
            }
        }
        done as c_int
    }
}

/// Submits the first block, with those after it that go the same way. Returns how many that were,
/// and `io_submit`'s result for them.
///
/// # Safety
/// As for `io_submit`.
unsafe fn submit_some(context: &Context, blocks: &[*mut iocb]) -> (usize, c_int) {
    // SAFETY: the caller vouches for what is valid now.
    let request = |&block: &*mut iocb| unsafe { AioRequest::new(block) };
    let needs_posting = |request: &AioRequest| request.signals || !context.collects_here;
    let unsure = |request: &AioRequest| Some((request.fd, FallbackReason::Unsure));
    let (count, refusal) = match request(&blocks[0]) {
        Ok(first) if !needs_posting(&first) => {
            let refusal = unsure(&first);
            if context.submit(first) {
                return (1, 1);
            }
            (1, refusal)
        }
        Ok(first) => {
            let is_new = |&(index, block): &(usize, &*mut iocb)| !blocks[..index].contains(block);
            let batch = blocks.iter().enumerate().take_while(is_new).map_while(|(_, block)| {
                request(block).ok().filter(|it| needs_posting(it) && posting::can_post(it.bytes()))
            });
            // SAFETY: the batch ends before a block that comes again.
            if let Some((count, accepted)) = unsafe { context.run_and_post(blocks, batch) } {
                return given(context, count, accepted);
            }
            (1, unsure(&first))
        }
        Err(refusal) => {
            let is_alike = |block: &&*mut iocb| request(block).err() == Some(refusal);
            (1 + blocks[1..].iter().take_while(is_alike).count(), refusal)
        }
    };
    if let Some(explanation) = refusal.and_then(|(fd, reason)| process::explain(fd, reason)) {
        context.keep(explanation);
    }
    // SAFETY: the kernel checks the blocks.
    given(context, count, unsafe {
        kernel::submit(context.id, count as c_long, blocks.as_ptr().cast_mut())
    })
}

fn given(context: &Context, offered: usize, accepted: c_int) -> (usize, c_int) {
    context.note_given_to_kernel(accepted.max(0) as usize);
    (offered, accepted)
}

/// # Safety
/// As for `io_getevents`.
unsafe fn get_events(
    id: Id,
    least: c_long,
    most: c_long,
    events: *mut Event,
    timeout: *mut timespec,
    collects_here: fn() -> bool,
) -> c_int {
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        let is_sound = (0..=most).contains(&least)
            && most <= c_int::MAX.into()
            && is_good(events, (most as usize).min(MAX_BATCH), Access::Write)
            && (timeout.is_null() || is_good(timeout, 1, Access::Read));
        let Some(context) = context(id, collects_here).filter(|it| is_sound && it.collects_here)
        else {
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
unsafe fn destroy(id: Id) -> c_int {
    let removed = || {
        let mut each = contexts(false)?.each.lock()?;
        each.iter().position(|context| context.id == id).map(|index| each.remove(index))
    };
    match removed() {
        Some(context) => context.destroy(),
        None => kernel::destroy(id),
    }
}

/// `io_getevents` or `io_destroy` by way of libc's `syscall`, which returns -1 and sets `errno`. A
/// program may mix those with `libaio`'s functions.
///
/// # Safety
/// As for the system call.
pub unsafe fn by_number(number: c_long, [id, a, b, c, d]: [usize; 5]) -> Option<c_long> {
    contexts(false)?.each.lock()?.iter().find(|context| context.id == id)?;
    // SAFETY: the caller vouches for the arguments.
    let result = unsafe {
        match number {
            libc::SYS_io_destroy => destroy(id),
            _ => get_events(id, a as _, b as _, c as _, d as _, || false),
        }
    };
    if result < 0 {
        // SAFETY: this is the thread's own errno.
        unsafe { libc::__errno_location().write(-result) };
    }
    Some(result.max(-1).into())
}

/// The kernel would keep a closed file open for its requests. Here they must end first.
pub fn finish_requests_on(descriptors: &RangeInclusive<c_int>) {
    each_context().for_each(|context| context.finish_requests_on(descriptors));
}

/// Linux finishes the writes that it has accepted when a process exits. So does the daemon, but only
/// the process can make one again that has missed in the permission table.
pub fn finish_writes() {
    each_context().for_each(|context| context.finish_writes());
}

fn each_context() -> impl Iterator<Item = Arc<Context>> {
    let contexts = contexts(false).filter(|it| it.any.load(Relaxed) && process::is_owner());
    (0..).map_while(move |index| contexts?.each.lock()?.get(index).cloned())
}
