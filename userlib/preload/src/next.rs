//! The definitions that this library's hide: libc's, or those of a library preloaded after it.

use std::ffi::{CStr, c_char, c_int, c_long, c_uint, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{DIR, FILE, iovec, mode_t, off_t, rlimit, size_t, ssize_t};

struct Symbol {
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    fn find(&self) -> *mut c_void {
        let name =
            CStr::from_bytes_with_nul(self.name.as_bytes()).expect("the macro ends each name");
        // SAFETY: the name is a C string.
        let address = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
        self.address.store(address, Relaxed);
        address
    }
}

/// Declares functions that call the next definition. `dlsym` may allocate, and an allocator may do
/// I/O, so before `find_all` has run each evaluates its own expression instead.
macro_rules! next {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $(as $signature:ty)? = $early:expr;)+) => {
        #[allow(non_upper_case_globals)]
        mod symbols {
            use super::*;
            $(pub static $name: Symbol = Symbol { name: concat!(stringify!($name), "\0"), address: AtomicPtr::new(null_mut()) };)+
        }

        pub fn find_all() {
            $(symbols::$name.find();)+
        }

        $(
            /// # Safety
            /// As for libc's function.
            pub unsafe fn $name($($argument: $type),*) -> $result {
                let address = symbols::$name.address.load(Relaxed);
                // SAFETY: the symbol has this signature, and the caller keeps its contract.
                unsafe {
                    if address.is_null() {
                        return $early as $result;
                    }
                    type Function = next!(@signature ($($type),*) -> $result $(as $signature)?);
                    std::mem::transmute::<*mut c_void, Function>(address)($($argument),*)
                }
            }
        )+
    };
    // A thread that is cancelled inside one of these unwinds through the caller.
    (@signature ($($type:ty),*) -> $result:ty) => { unsafe extern "C-unwind" fn($($type),*) -> $result };
    (@signature ($($type:ty),*) -> $result:ty as $signature:ty) => { $signature };
}

/// A system call that passes this library's hook by.
macro_rules! raw {
    ($number:ident $(, $argument:expr)*) => {{
        let [a, b, c, d, e, f, ..] = [$($argument as usize,)* 0, 0, 0, 0, 0, 0];
        syscall(libc::$number, a, b, c, d, e, f)
    }};
}

type Variadic<T> = unsafe extern "C-unwind" fn(T, c_int, ...) -> c_int;
type Open = Variadic<*const c_char>;
type OpenAt = unsafe extern "C-unwind" fn(c_int, *const c_char, c_int, ...) -> c_int;
type Numbered<T> = unsafe extern "C-unwind" fn(T, ...) -> c_long;

next! {
    fn lseek(fd: c_int, offset: off_t, whence: c_int) -> off_t = raw!(SYS_lseek, fd, offset, whence);
    fn read(fd: c_int, buffer: *mut c_void, count: size_t) -> ssize_t = raw!(SYS_read, fd, buffer, count);
    fn write(fd: c_int, buffer: *const c_void, count: size_t) -> ssize_t = raw!(SYS_write, fd, buffer, count);
    fn pread(fd: c_int, buffer: *mut c_void, count: size_t, offset: off_t) -> ssize_t =
        raw!(SYS_pread64, fd, buffer, count, offset);
    fn pwrite(fd: c_int, buffer: *const c_void, count: size_t, offset: off_t) -> ssize_t =
        raw!(SYS_pwrite64, fd, buffer, count, offset);
    fn readv(fd: c_int, list: *const iovec, count: c_int) -> ssize_t = raw!(SYS_readv, fd, list, count);
    fn writev(fd: c_int, list: *const iovec, count: c_int) -> ssize_t = raw!(SYS_writev, fd, list, count);
    fn preadv(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t =
        raw!(SYS_preadv, fd, list, count, offset, 0);
    fn pwritev(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t =
        raw!(SYS_pwritev, fd, list, count, offset, 0);
    fn preadv2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t =
        raw!(SYS_preadv2, fd, list, count, offset, 0, flags);
    fn pwritev2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t =
        raw!(SYS_pwritev2, fd, list, count, offset, 0, flags);
    fn mmap(address: *mut c_void, length: size_t, protection: c_int, flags: c_int, fd: c_int, offset: off_t) -> *mut c_void =
        raw!(SYS_mmap, address, length, protection, flags, fd, offset);
    fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int as Variadic<c_int> = raw!(SYS_fcntl, fd, command, argument);
    fn munmap(address: *mut c_void, length: size_t) -> c_int = raw!(SYS_munmap, address, length);
    fn mprotect(address: *mut c_void, length: size_t, protection: c_int) -> c_int = raw!(SYS_mprotect, address, length, protection);
    fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int as Open = openat(libc::AT_FDCWD, path, flags, mode);
    fn openat(dir: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int as OpenAt = raw!(SYS_openat, dir, path, flags, mode);
    fn __open_2(path: *const c_char, flags: c_int) -> c_int = open(path, flags, 0);
    fn __openat_2(dir: c_int, path: *const c_char, flags: c_int) -> c_int = openat(dir, path, flags, 0);
    fn dup(old: c_int) -> c_int = raw!(SYS_dup, old);
    fn sync() -> () = { raw!(SYS_sync); };
    fn syncfs(fd: c_int) -> c_int = raw!(SYS_syncfs, fd);
    fn readahead(fd: c_int, offset: off_t, count: size_t) -> ssize_t = raw!(SYS_readahead, fd, offset, count);
    fn setrlimit(resource: c_int, limit: *const rlimit) -> c_int = raw!(SYS_prlimit64, 0, resource, limit, 0_usize);
    fn prlimit(pid: c_int, resource: c_int, new: *const rlimit, old: *mut rlimit) -> c_int =
        raw!(SYS_prlimit64, pid, resource, new, old);
    fn close(fd: c_int) -> c_int = raw!(SYS_close, fd);
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int = raw!(SYS_close_range, first, last, flags);
    fn unshare(flags: c_int) -> c_int = raw!(SYS_unshare, flags);
    fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int = raw!(SYS_dup3, old, new, flags);

    // An allocator may call this while it starts, but since glibc 2.34 finding a symbol allocates nothing.
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long as Numbered<c_long> =
        if symbols::syscall.find().is_null() { -1 } else { syscall(number, a, b, c, d, e, f) };

    // No allocator calls these while it starts, so they can be looked up on the spot.
    fn dup2(old: c_int, new: c_int) -> c_int = if symbols::dup2.find().is_null() { -1 } else { dup2(old, new) };
    fn posix_fadvise(fd: c_int, offset: off_t, length: off_t, advice: c_int) -> c_int =
        if symbols::posix_fadvise.find().is_null() { libc::ENOSYS } else { posix_fadvise(fd, offset, length, advice) };
    fn creat(path: *const c_char, mode: mode_t) -> c_int = if symbols::creat.find().is_null() { -1 } else { creat(path, mode) };
    fn mkstemp(template: *mut c_char) -> c_int = if symbols::mkstemp.find().is_null() { -1 } else { mkstemp(template) };
    fn mkostemp(template: *mut c_char, flags: c_int) -> c_int = if symbols::mkostemp.find().is_null() { -1 } else { mkostemp(template, flags) };
    fn ulimit(command: c_int, argument: c_long) -> c_long as Numbered<c_int> = if symbols::ulimit.find().is_null() { -1 } else { ulimit(command, argument) };
    fn vlimit(resource: c_int, value: c_int) -> c_int = if symbols::vlimit.find().is_null() { -1 } else { vlimit(resource, value) };
    fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE = if symbols::fopen.find().is_null() { null_mut() } else { fopen(path, mode) };
    fn fdopen(fd: c_int, mode: *const c_char) -> *mut FILE = if symbols::fdopen.find().is_null() { null_mut() } else { fdopen(fd, mode) };
    fn fclose(stream: *mut FILE) -> c_int = if symbols::fclose.find().is_null() { -1 } else { fclose(stream) };
    fn pclose(stream: *mut FILE) -> c_int = if symbols::pclose.find().is_null() { -1 } else { pclose(stream) };
    fn freopen(path: *const c_char, mode: *const c_char, stream: *mut FILE) -> *mut FILE =
        if symbols::freopen.find().is_null() { null_mut() } else { freopen(path, mode, stream) };
    fn closedir(dir: *mut DIR) -> c_int = if symbols::closedir.find().is_null() { -1 } else { closedir(dir) };
    fn closefrom(first: c_int) -> () = if !symbols::closefrom.find().is_null() { closefrom(first) };
}
