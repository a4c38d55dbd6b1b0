//! stdio on the direct path. glibc's streams make their system calls by inner calls, which no hook
//! sees, but reach those through tables of functions. This replaces three entries of each table.
//!
//! It does so only where it finds glibc's own functions in the expected places. With any other C
//! library, or if the tables cannot be written, streams stay with the kernel.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;

use libc::{iovec, off_t, ssize_t};
use rustix::mm::{MprotectFlags, mprotect};

use crate::descriptors::{self, Known};
use crate::transfer::{Direction, Outcome, pthread_testcancel, seek_from_end, uncancellable};

const TABLES: [&CStr; 2] = [c"_IO_file_jumps", c"_IO_wfile_jumps"];
const ORIGINALS: [&CStr; 3] = [c"_IO_file_read", c"_IO_file_write", c"_IO_file_seek"];
/// Where the first of those is in a table. The others follow it.
const FIRST_ENTRY: usize = 14;

const HAS_SEEN_ERROR: c_int = 0x20;
/// Among the second flags: it was opened with the mode "c".
const IS_UNCANCELLABLE: c_int = 2;

/// The start of `struct _IO_FILE`, whose layout is part of glibc's ABI.
#[repr(C)]
struct Stream {
    flags: c_int,
    _pointers: [*mut c_char; 13],
    fd: c_int,
    second_flags: c_int,
    _more: [usize; 3],
    /// The descriptor's offset, or -1 if the stream does not know it.
    offset: off_t,
}

type Transfer = unsafe extern "C-unwind" fn(*mut Stream, *mut c_void, ssize_t) -> ssize_t;

#[derive(Clone, Copy)]
#[repr(C)]
struct Entries {
    read: Transfer,
    write: Transfer,
    seek: unsafe extern "C-unwind" fn(*mut Stream, off_t, c_int) -> off_t,
}

static GLIBC: OnceLock<Entries> = OnceLock::new();

fn glibc() -> &'static Entries {
    GLIBC.wait()
}

/// # Safety
/// As for the entry that calls it.
#[inline]
unsafe fn serve(
    direction: Direction,
    stream: *mut Stream,
    data: *mut c_void,
    count: ssize_t,
) -> Outcome {
    // SAFETY: glibc passes a stream that this thread may use, and a buffer for the call.
    unsafe {
        if descriptors::known((*stream).fd) == Known::Elsewhere || count <= 0 {
            return Outcome::NotHere(None);
        }
        if (*stream).second_flags & IS_UNCANCELLABLE == 0 {
            pthread_testcancel();
        }
        uncancellable(
            direction,
            (*stream).fd,
            &[iovec { iov_base: data, iov_len: count as usize }],
            None,
        )
    }
}

unsafe extern "C-unwind" fn read(
    stream: *mut Stream,
    data: *mut c_void,
    count: ssize_t,
) -> ssize_t {
    // SAFETY: the arguments are glibc's own.
    unsafe {
        serve(Direction::Read, stream, data, count).or(|| (glibc().read)(stream, data, count))
    }
}

/// It goes on until all is written or an error comes, and returns how much was.
unsafe extern "C-unwind" fn write(
    stream: *mut Stream,
    data: *mut c_void,
    count: ssize_t,
) -> ssize_t {
    // SAFETY: the arguments are glibc's own, and it has locked the stream.
    unsafe {
        let written = match serve(Direction::Write, stream, data, count) {
            Outcome::Done(written) => written,
            Outcome::NotHere(_why) => return (glibc().write)(stream, data, count),
        };
        if written < 0 {
            (*stream).flags |= HAS_SEEN_ERROR;
            return 0;
        }
        if (*stream).offset >= 0 {
            (*stream).offset += written as off_t;
        }
        let rest = || (glibc().write)(stream, data.offset(written), count - written);
        written + if written < count { rest() } else { 0 }
    }
}

unsafe extern "C-unwind" fn seek(stream: *mut Stream, offset: off_t, whence: c_int) -> off_t {
    // SAFETY: the arguments are glibc's own.
    unsafe {
        seek_from_end((*stream).fd, offset, whence)
            .unwrap_or_else(|| (glibc().seek)(stream, offset, whence))
    }
}

pub fn redirect() {
    // SAFETY: the names are C strings.
    let find = |name: &CStr| unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
    let originals = ORIGINALS.map(find);
    for table in TABLES.map(find).into_iter().filter(|table| !table.is_null()) {
        // SAFETY: every glibc's table has more entries than these. If they are the three functions,
        // they have these types. Another thread finds a whole pointer in each, old or new.
        unsafe {
            let entries = table.cast::<*mut c_void>().add(FIRST_ENTRY);
            if !originals.contains(&std::ptr::null_mut())
                && entries.cast::<[*mut c_void; 3]>().read() == originals
            {
                GLIBC.get_or_init(|| entries.cast::<Entries>().read());
                replace(entries.cast(), Entries { read, write, seek });
            }
        }
    }
}

/// # Safety
/// `place` must be in a loaded object's data.
unsafe fn replace(place: *mut Entries, new: Entries) {
    let page = rustix::param::page_size();
    let (start, end) = (place.addr() / page * page, place.addr() + size_of::<Entries>());
    let (pages, is_protected) = (place.with_addr(start).cast(), is_read_only(start));
    // SAFETY: the pages stay readable throughout, and end up as they were.
    unsafe {
        if is_protected != is_read_only((end - 1) / page * page)
            || mprotect(pages, end - start, MprotectFlags::READ | MprotectFlags::WRITE).is_err()
        {
            return;
        }
        place.write_volatile(new);
        if is_protected {
            mprotect(pages, end - start, MprotectFlags::READ).ok();
        }
    }
}

/// Whether the loader has protected a page after relocating it.
fn is_read_only(page: usize) -> bool {
    let page_bytes = rustix::param::page_size() as u64;
    crate::objects::any(|object| {
        let mut relocated = object.headers().iter().filter(|it| it.p_type == libc::PT_GNU_RELRO);
        relocated.any(|header| {
            let start = object.base() + header.p_vaddr;
            (start / page_bytes..(start + header.p_memsz) / page_bytes)
                .contains(&(page as u64 / page_bytes))
        })
    })
}
