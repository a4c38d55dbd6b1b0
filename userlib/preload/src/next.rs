//! The definitions that this library's hide: libc's, or those of a library preloaded after it.

use std::ffi::{CStr, c_char, c_int, c_uint, c_ulong, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{DIR, FILE, iovec, off_t, rlimit, size_t, ssize_t};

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

use libc::syscall;

type Variadic<T> = unsafe extern "C-unwind" fn(c_int, T, ...) -> c_int;

next! {
    fn lseek(fd: c_int, offset: off_t, whence: c_int) -> off_t = syscall(libc::SYS_lseek, fd, offset, whence);
    fn read(fd: c_int, buffer: *mut c_void, count: size_t) -> ssize_t = syscall(libc::SYS_read, fd, buffer, count);
    fn write(fd: c_int, buffer: *const c_void, count: size_t) -> ssize_t = syscall(libc::SYS_write, fd, buffer, count);
    fn pread(fd: c_int, buffer: *mut c_void, count: size_t, offset: off_t) -> ssize_t =
        syscall(libc::SYS_pread64, fd, buffer, count, offset);
    fn pwrite(fd: c_int, buffer: *const c_void, count: size_t, offset: off_t) -> ssize_t =
        syscall(libc::SYS_pwrite64, fd, buffer, count, offset);
    fn readv(fd: c_int, list: *const iovec, count: c_int) -> ssize_t = syscall(libc::SYS_readv, fd, list, count);
    fn writev(fd: c_int, list: *const iovec, count: c_int) -> ssize_t = syscall(libc::SYS_writev, fd, list, count);
    fn preadv(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t =
        syscall(libc::SYS_preadv, fd, list, count, offset, 0);
    fn pwritev(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> ssize_t =
        syscall(libc::SYS_pwritev, fd, list, count, offset, 0);
    fn preadv2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t =
        syscall(libc::SYS_preadv2, fd, list, count, offset, 0, flags);
    fn pwritev2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> ssize_t =
        syscall(libc::SYS_pwritev2, fd, list, count, offset, 0, flags);
    fn mmap(address: *mut c_void, length: size_t, protection: c_int, flags: c_int, fd: c_int, offset: off_t) -> *mut c_void =
        syscall(libc::SYS_mmap, address, length, protection, flags, fd, offset);
    fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int as Variadic<c_int> = syscall(libc::SYS_fcntl, fd, command, argument);
    fn ioctl(fd: c_int, request: c_ulong, argument: usize) -> c_int as Variadic<c_ulong> = syscall(libc::SYS_ioctl, fd, request, argument);
    fn readahead(fd: c_int, offset: off_t, count: size_t) -> ssize_t = syscall(libc::SYS_readahead, fd, offset, count);
    fn setrlimit(resource: c_int, limit: *const rlimit) -> c_int = syscall(libc::SYS_prlimit64, 0, resource, limit, 0_usize);
    fn prlimit(pid: c_int, resource: c_int, new: *const rlimit, old: *mut rlimit) -> c_int =
        syscall(libc::SYS_prlimit64, pid, resource, new, old);
    fn copy_file_range(from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, count: size_t, flags: c_uint) -> ssize_t =
        syscall(libc::SYS_copy_file_range, from, from_offset, to, to_offset, count, flags);
    fn splice(from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, count: size_t, flags: c_uint) -> ssize_t =
        syscall(libc::SYS_splice, from, from_offset, to, to_offset, count, flags);
    fn sendfile(to: c_int, from: c_int, offset: *mut off_t, count: size_t) -> ssize_t =
        syscall(libc::SYS_sendfile, to, from, offset, count);
    fn close(fd: c_int) -> c_int = syscall(libc::SYS_close, fd);
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int = syscall(libc::SYS_close_range, first, last, flags);
    fn unshare(flags: c_int) -> c_int = syscall(libc::SYS_unshare, flags);
    fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int = syscall(libc::SYS_dup3, old, new, flags);

    // No allocator calls these while it starts, so they can be looked up on the spot.
    fn dup2(old: c_int, new: c_int) -> c_int = if symbols::dup2.find().is_null() { -1 } else { dup2(old, new) };
    fn posix_fadvise(fd: c_int, offset: off_t, length: off_t, advice: c_int) -> c_int =
        if symbols::posix_fadvise.find().is_null() { libc::ENOSYS } else { posix_fadvise(fd, offset, length, advice) };
    fn fclose(stream: *mut FILE) -> c_int = if symbols::fclose.find().is_null() { -1 } else { fclose(stream) };
    fn pclose(stream: *mut FILE) -> c_int = if symbols::pclose.find().is_null() { -1 } else { pclose(stream) };
    fn freopen(path: *const c_char, mode: *const c_char, stream: *mut FILE) -> *mut FILE =
        if symbols::freopen.find().is_null() { null_mut() } else { freopen(path, mode, stream) };
    fn closedir(dir: *mut DIR) -> c_int = if symbols::closedir.find().is_null() { -1 } else { closedir(dir) };
    fn closefrom(first: c_int) -> () = if !symbols::closefrom.find().is_null() { closefrom(first) };
}
