//! `libmoneta_preload.so`: serves a program's reads and writes of files on a Moneta array through the
//! process's own channel, and passes everything else on to libc.
//!
//! Every descriptor is a real one, so whatever this library misses is still right, only slower. It
//! learns about a descriptor at its first read or write, and keeps none that it needs.

#![cfg(all(target_os = "linux", target_pointer_width = "64"))]

mod aio;
mod allocator;
mod changes;
mod descriptors;
mod hooks;
mod leaked;
mod next;
mod objects;
mod process;
mod stdio;
mod sync;
mod transfer;

#[global_allocator]
static ALLOCATOR: allocator::Pages = allocator::Pages;

/// The loader runs this before the program's `main`. Until then, all I/O goes to the kernel.
#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = {
    extern "C" fn start() {
        next::find_all();
        process::start();
        stdio::redirect();
    }
    start
};

/// The loader runs this at `exit`.
#[used]
#[unsafe(link_section = ".fini_array")]
static END: extern "C" fn() = {
    extern "C" fn end() {
        aio::finish_writes();
    }
    end
};

/// AddressSanitizer aborts a program if another library comes before its own, unless told this.
#[unsafe(no_mangle)]
pub extern "C" fn __asan_default_options() -> *const std::ffi::c_char {
    c"verify_asan_link_order=0".as_ptr()
}

/// ThreadSanitizer sees this library's copies but not its atomics, and would take each reuse of a tag's
/// buffer for a race.
#[unsafe(no_mangle)]
pub extern "C" fn __tsan_default_suppressions() -> *const std::ffi::c_char {
    c"race:libmoneta_preload.so\n".as_ptr()
}
