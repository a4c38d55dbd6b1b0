//! The kernel's side of `libaio`, from `linux/aio_abi.h`. As there, a failure is a negative `errno`.

use std::ffi::{c_int, c_long};
use std::sync::atomic::{AtomicU32, Ordering::Acquire, Ordering::Relaxed};

use libc::{iocb, timespec};

use crate::next;

/// Names a context. It is the address of the context's ring.
pub type Id = usize;

pub const PREAD: u16 = 0;
pub const PWRITE: u16 = 1;
pub const PREADV: u16 = 7;
pub const PWRITEV: u16 = 8;
/// Among a control block's flags.
pub const SIGNALS_EVENTFD: u32 = 1;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Event {
    pub data: u64,
    /// The request's address.
    pub request: u64,
    pub result: i64,
    pub more: i64,
}

/// The head of the ring of events, which the kernel maps into the process.
#[repr(C)]
pub struct Ring {
    _id: u32,
    /// How many events it has room for.
    pub length: u32,
    head: AtomicU32,
    tail: AtomicU32,
    magic: AtomicU32,
}

impl Ring {
    /// `None` if there is no such context.
    ///
    /// # Safety
    /// The result must not be used once the context is destroyed.
    pub unsafe fn of(context: Id) -> Option<&'static Self> {
        let mut now = timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: asking for no events writes none, and succeeds only if the ring is there.
        unsafe {
            (get_events(context, 0, 0, std::ptr::null_mut(), &raw mut now) == 0)
                .then(|| &*(context as *const Self))
        }
    }

    pub fn has_events(&self) -> bool {
        self.head.load(Acquire) != self.tail.load(Acquire)
    }

    /// How many more events it surely takes. The kernel makes it twice as long as it was asked to.
    pub fn room(&self) -> usize {
        let held =
            self.tail.load(Acquire).wrapping_add(self.length).wrapping_sub(self.head.load(Acquire));
        (self.length / 2).saturating_sub(held % self.length.max(1)) as usize
    }

    /// A program that reads the ring itself checks this number first. Without it, the program calls
    /// `io_getevents`, and so sees direct requests too. The kernel does not look.
    pub fn disguise(&self) {
        self.magic.store(0, Relaxed);
    }
}

fn keeping_errno(call: impl FnOnce() -> c_long) -> c_int {
    // SAFETY: this is the thread's own errno.
    unsafe {
        let (errno, before) = (libc::__errno_location(), *libc::__errno_location());
        let result = call() as c_int;
        let error = errno.replace(before);
        if result < 0 { -error } else { result }
    }
}

/// # Safety
/// As for `io_submit`.
pub unsafe fn submit(context: Id, count: c_long, requests: *mut *mut iocb) -> c_int {
    // SAFETY: the caller vouches for the requests.
    keeping_errno(|| unsafe {
        next::syscall(libc::SYS_io_submit, context, count as _, requests as _, 0, 0, 0)
    })
}

/// # Safety
/// As for `io_getevents`.
pub unsafe fn get_events(
    context: Id,
    least: c_long,
    most: c_long,
    events: *mut Event,
    timeout: *mut timespec,
) -> c_int {
    // SAFETY: the caller vouches for the pointers.
    keeping_errno(|| unsafe {
        next::syscall(
            libc::SYS_io_getevents,
            context,
            least as _,
            most as _,
            events as _,
            timeout as _,
            0,
        )
    })
}

pub fn destroy(context: Id) -> c_int {
    // SAFETY: the kernel checks the name.
    keeping_errno(|| unsafe { next::syscall(libc::SYS_io_destroy, context, 0, 0, 0, 0, 0) })
}
