//! `libmoneta.so`: the Rust client, for C. The comments here become those of `include/moneta.h`.
//!
//! Every pointer must be null, or one that this library gave and that has not been freed.

#![allow(clippy::missing_safety_doc)]

mod errno;
mod flash;

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{BorrowedFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, PoisonError};

use libc::ssize_t;
use moneta_userlib as rust;

use errno::{free, keeping_errno};

/// A hardware channel of one array.
pub struct Client(rust::Client);

/// An open file on the direct path.
pub struct File(rust::File);

/// Part of a channel's 1 MiB of DMA memory, in slices of 16 KiB.
pub struct Buffer {
    data: *mut c_void,
    home: Home,
}

/// Empty while the buffer is in a queue.
type Home = Arc<Mutex<Option<rust::Buffer>>>;

/// Requests in flight. They end in any order.
pub struct Queue(rust::Queue<(*mut c_void, Home)>);

/// A request that has ended. Its buffer is the program's again.
#[repr(C)]
pub struct Completion {
    /// As given with the request.
    pub token: *mut c_void,
    /// The bytes moved, or a negative errno.
    pub result: ssize_t,
}

fn code(error: &io::Error) -> c_int {
    -error.raw_os_error().unwrap_or(match error.kind() {
        io::ErrorKind::Unsupported => libc::ENOTSUP,
        io::ErrorKind::WouldBlock => libc::EAGAIN,
        _ => libc::EINVAL,
    })
}

fn moved(result: io::Result<usize>) -> ssize_t {
    result.map_or_else(|error| code(&error) as ssize_t, |moved| moved as ssize_t)
}

fn invalid() -> io::Error {
    io::ErrorKind::InvalidInput.into()
}

fn hand_over<T>(place: Option<&mut *mut T>, make: impl FnOnce() -> io::Result<T>) -> c_int {
    let Some(place) = place else { return -libc::EINVAL };
    match keeping_errno(make) {
        Ok(made) => *place = Box::into_raw(Box::new(made)),
        Err(error) => return code(&error),
    }
    0
}

/// # Safety
/// If the descriptor is open, it must stay so while the result is used.
unsafe fn checked<'a>(fd: c_int) -> io::Result<BorrowedFd<'a>> {
    // SAFETY: this only reads the descriptor's flags, and so finds that it is open.
    unsafe {
        let is_open = libc::fcntl(fd, libc::F_GETFD) >= 0;
        is_open.then(|| BorrowedFd::borrow_raw(fd)).ok_or_else(io::Error::last_os_error)
    }
}

/// Takes a channel of the array that holds `fd`, which is any open file or directory in it.
/// -ENOTSUP: it is not on an array. -EBUSY: no channel is left for this process or user.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_attach(fd: c_int, client: Option<&mut *mut Client>) -> c_int {
    // SAFETY: the descriptor is used only in this call.
    hand_over(client, || rust::Client::attach(unsafe { checked(fd) }?).map(Client))
}

/// The channel is given back once its files and buffers have been freed too.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_client_free(client: Option<Box<Client>>) {
    free(client);
}

/// Puts an open file on the direct path. On success the file owns `fd`, which the program may still
/// use for `fsync`, `ftruncate` and the like, but must not close.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_wrap(
    client: Option<&Client>,
    fd: c_int,
    file: Option<&mut *mut File>,
) -> c_int {
    hand_over(file, || {
        let client = client.ok_or_else(invalid)?;
        // SAFETY: the caller gives the descriptor up.
        Ok(File(client.0.wrap(unsafe { checked(fd).map(|_| std::fs::File::from_raw_fd(fd)) }?)))
    })
}

/// Closes the descriptor, once the file's requests have been collected.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_file_free(file: Option<Box<File>>) {
    free(file);
}

/// As `pread`, into any memory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_pread(
    file: Option<&File>,
    data: *mut c_void,
    length: usize,
    offset: u64,
) -> ssize_t {
    let Some(file) = file.filter(|_| !data.is_null() && length <= isize::MAX as usize) else {
        return -libc::EINVAL as ssize_t;
    };
    // SAFETY: the caller vouches for the memory.
    let data = unsafe { std::slice::from_raw_parts_mut(data.cast(), length) };
    moved(keeping_errno(|| file.0.read_at(data, offset)))
}

/// As `pwrite`, from any memory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn moneta_pwrite(
    file: Option<&File>,
    data: *const c_void,
    length: usize,
    offset: u64,
) -> ssize_t {
    let Some(file) = file.filter(|_| !data.is_null() && length <= isize::MAX as usize) else {
        return -libc::EINVAL as ssize_t;
    };
    // SAFETY: the caller vouches for the memory.
    let data = unsafe { std::slice::from_raw_parts(data.cast(), length) };
    moved(keeping_errno(|| file.0.write_at(data, offset)))
}

/// A buffer of at least `length` bytes, which are not cleared.
/// -EAGAIN: other buffers leave no room. -EINVAL: it is over 1 MiB.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_buffer_new(
    client: Option<&Client>,
    length: usize,
    buffer: Option<&mut *mut Buffer>,
) -> c_int {
    hand_over(buffer, || {
        let mut made = client.ok_or_else(invalid)?.0.buffer(length)?;
        made.set_len(made.capacity())?;
        Ok(Buffer { data: made.as_mut_ptr().cast(), home: Arc::new(Mutex::new(Some(made))) })
    })
}

/// The bytes that the device reads and writes, aligned to a page. Leave them alone during a request.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_buffer_data(buffer: Option<&Buffer>) -> *mut c_void {
    buffer.map_or(std::ptr::null_mut(), |buffer| buffer.data)
}

#[unsafe(no_mangle)]
pub extern "C" fn moneta_buffer_free(buffer: Option<Box<Buffer>>) {
    free(buffer);
}

#[unsafe(no_mangle)]
pub extern "C" fn moneta_queue_new(queue: Option<&mut *mut Queue>) -> c_int {
    hand_over(queue, || Ok(Queue(rust::Queue::new())))
}

/// Waits for the queue's requests, and drops their results.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_queue_free(mut queue: Option<Box<Queue>>) {
    let mut ignored = Completion { token: std::ptr::null_mut(), result: 0 };
    while moneta_wait(queue.as_deref_mut(), Some(&mut ignored)) == 1 {}
}

fn submit(buffer: Option<&Buffer>, length: usize, start: impl FnOnce(rust::Buffer, Home)) -> c_int {
    let Some(Buffer { home, .. }) = buffer else { return -libc::EINVAL };
    let mut place = home.lock().unwrap_or_else(PoisonError::into_inner);
    let Some(mut buffer) = place.take() else { return -libc::EBUSY };
    if let Err(error) = buffer.set_len(length) {
        *place = Some(buffer);
        return code(&error);
    }
    drop(place);
    keeping_errno(|| start(buffer, Arc::clone(home)));
    0
}

/// Starts to read `length` bytes at `offset` into the start of a buffer. An error of the read itself
/// comes with its completion. -EBUSY: the buffer is in a request. -EINVAL: it is too short.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_submit_read(
    queue: Option<&mut Queue>,
    file: Option<&File>,
    buffer: Option<&Buffer>,
    length: usize,
    offset: u64,
    token: *mut c_void,
) -> c_int {
    let Some((queue, file)) = queue.zip(file) else { return -libc::EINVAL };
    submit(buffer, length, |buffer, home| {
        queue.0.submit_read(&file.0, buffer, offset, (token, home))
    })
}

/// As `moneta_submit_read`, to write. A write that extends the file is done before this returns.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_submit_write(
    queue: Option<&mut Queue>,
    file: Option<&File>,
    buffer: Option<&Buffer>,
    length: usize,
    offset: u64,
    token: *mut c_void,
) -> c_int {
    let Some((queue, file)) = queue.zip(file) else { return -libc::EINVAL };
    submit(buffer, length, |buffer, home| {
        queue.0.submit_write(&file.0, buffer, offset, (token, home))
    })
}

fn collect(queue: Option<&mut Queue>, completion: Option<&mut Completion>, waits: bool) -> c_int {
    let Some((Queue(queue), completion)) = queue.zip(completion) else { return -libc::EINVAL };
    let Some(done) = keeping_errno(|| if waits { queue.wait() } else { queue.poll() }) else {
        return 0;
    };
    let (token, home) = done.token;
    *home.lock().unwrap_or_else(PoisonError::into_inner) = Some(done.buffer);
    *completion = Completion { token, result: moved(done.result) };
    1
}

/// Returns 1 with a request that has ended, or 0 if none has.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_poll(
    queue: Option<&mut Queue>,
    completion: Option<&mut Completion>,
) -> c_int {
    collect(queue, completion, false)
}

/// Waits for a request to end and returns 1, or returns 0 if the queue is empty.
#[unsafe(no_mangle)]
pub extern "C" fn moneta_wait(
    queue: Option<&mut Queue>,
    completion: Option<&mut Completion>,
) -> c_int {
    collect(queue, completion, true)
}
