//! `libaio`'s functions, as this library exports them. They are not libc's, so a program is free to
//! have its own of the same names, with any arguments. Calls of those are passed on untouched.

use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use crate::objects::{self, Object, contains};

/// Every register in which a 64-bit Linux passes an argument.
type Any = unsafe extern "C-unwind" fn(
    usize,
    usize,
    usize,
    usize,
    usize,
    usize,
    usize,
    usize,
    f64,
    f64,
    f64,
    f64,
    f64,
    f64,
    f64,
    f64,
) -> isize;

struct Symbol {
    name: &'static CStr,
    /// The definition that this library's hides, unless it is `libaio`'s.
    foreign: AtomicPtr<c_void>,
    /// The loader's count of changes when that was found, or `u64::MAX` if none can matter.
    found_at: AtomicU64,
}

fn is_libaio(object: &Object) -> bool {
    object
        .path()
        .to_bytes()
        .rsplit(|&byte| byte == b'/')
        .take(1)
        .any(|name| name.starts_with(b"libaio"))
}

fn names(object: &Object, function: &CStr) -> bool {
    !object.is_this_library()
        && contains(object.names().unwrap_or_default(), function.to_bytes_with_nul())
}

impl Symbol {
    const fn new(name: &'static CStr) -> Self {
        Self { name, foreign: AtomicPtr::new(null_mut()), found_at: AtomicU64::new(0) }
    }

    #[inline]
    fn foreign(&self) -> *mut c_void {
        let found_at = self.found_at.load(Acquire);
        if found_at != u64::MAX && found_at != objects::changes() {
            self.find();
        }
        self.foreign.load(Acquire)
    }

    #[cold]
    fn find(&self) {
        let changes = objects::changes();
        // SAFETY: the name is a C string.
        let global = unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) };
        let definitions = if global.is_null() { self.in_plugins() } else { vec![global] };
        let is_real =
            |&address: &*mut c_void| objects::any(|it| it.holds(address) && is_libaio(&it));
        let is_libaios = definitions.iter().any(is_real);
        let foreign = definitions.first().filter(|_| !is_libaios);
        self.foreign.store(foreign.copied().unwrap_or(null_mut()), Release);
        self.found_at.store(if is_libaios { u64::MAX } else { changes }, Release);
    }

    /// The definitions in objects that were loaded with `RTLD_LOCAL`.
    fn in_plugins(&self) -> Vec<*mut c_void> {
        let mut paths: Vec<CString> = Vec::new();
        objects::any(|object| {
            paths.extend(
                (!object.path().is_empty() && names(&object, self.name))
                    .then(|| object.path().into()),
            );
            false
        });
        // SAFETY: it only looks into objects that are loaded already.
        let look = |path: &CString| unsafe {
            let handle =
                libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD).as_mut()?;
            let address = libc::dlsym(handle, self.name.as_ptr());
            libc::dlclose(handle);
            (!address.is_null()).then_some(address)
        };
        paths.iter().filter_map(look).collect()
    }
}

static SUBMIT: Symbol = Symbol::new(c"io_submit");
static GET_EVENTS: Symbol = Symbol::new(c"io_getevents");
static DESTROY: Symbol = Symbol::new(c"io_destroy");
static RELEASE: Symbol = Symbol::new(c"io_queue_release");

macro_rules! export {
    ($($name:ident: $symbol:ident => |$($argument:ident),+| $body:expr;)+) => {$(
        /// # Safety
        /// As for the function that the program means.
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $name(
            a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize, h: usize,
            i: f64, j: f64, k: f64, l: f64, m: f64, n: f64, o: f64, p: f64,
        ) -> isize {
            // SAFETY: each function gets the registers that its caller set.
            unsafe {
                if let Some(foreign) = std::mem::transmute::<*mut c_void, Option<Any>>($symbol.foreign()) {
                    return foreign(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p);
                }
                let [$($argument,)+ ..] = [a, b, c, d, e];
                $body as isize
            }
        }
    )+};
}

export! {
    io_submit: SUBMIT => |id, count, blocks| super::submit(id, count as _, blocks as _, collects_here);
    io_getevents: GET_EVENTS => |id, min, max, events, timeout| super::get_events(id, min as _, max as _, events as _, timeout as _, collects_here);
    io_destroy: DESTROY => |id| super::destroy(id);
    io_queue_release: RELEASE => |id| super::destroy(id);
}

/// Whether the program will collect its events from this library. QEMU reads the kernel's ring
/// instead, and MariaDB makes a raw system call.
fn collects_here() -> bool {
    let imports = |function| objects::any(|object| !is_libaio(&object) && names(&object, function));
    // SAFETY: the name is a C string.
    let bound = unsafe { libc::dlsym(libc::RTLD_DEFAULT, GET_EVENTS.name.as_ptr()) };
    objects::any(|object| object.holds(bound) && object.is_this_library())
        && GET_EVENTS.foreign().is_null()
        && imports(GET_EVENTS.name)
        && !imports(c"io_pgetevents")
}
