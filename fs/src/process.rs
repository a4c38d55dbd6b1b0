//! What `/proc` says of a process or a thread. Each answer is `None` or false if it has gone or is hidden.

use std::fs;

/// Among a task's flags: it is one of io_uring's workers.
const PF_IO_WORKER: u64 = 0x10;

/// The process that a thread belongs to.
pub fn containing(thread: u32) -> Option<u32> {
    number(thread, "Tgid:")
}

pub fn parent(process: u32) -> Option<u32> {
    number(process, "PPid:")
}

pub fn is_io_worker(thread: u32) -> bool {
    // The flags are the seventh field after the name, which may itself hold anything.
    let flags =
        || read(thread, "stat")?.rsplit_once(')')?.1.split_whitespace().nth(6)?.parse().ok();
    flags().is_some_and(|flags: u64| flags & PF_IO_WORKER != 0)
}

/// A thread's system call can be read only once it has gone to sleep.
pub struct Awake;

/// Whether a thread that waits for the daemon is in a call that submits asynchronous requests.
pub fn is_submitting(thread: u32) -> Result<bool, Awake> {
    Ok(matches!(system_call(thread)?, Some(libc::SYS_io_submit | libc::SYS_io_uring_enter)))
}

/// Whether a worker that waits for the daemon is running a write. Only root can tell.
pub fn is_writing(worker: u32) -> Result<bool, Awake> {
    let stack = system_call(worker)?.and_then(|_| read(worker, "stack"));
    Ok(stack.is_some_and(|stack| stack.contains(" io_write+")))
}

fn system_call(thread: u32) -> Result<Option<libc::c_long>, Awake> {
    match read(thread, "syscall").unwrap_or_default().split_whitespace().next() {
        Some("running") => Err(Awake),
        number => Ok(number.and_then(|number| number.parse().ok())),
    }
}

fn read(id: u32, file: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(format!("/proc/{id}/{file}")).ok()?).into_owned())
}

fn number(id: u32, key: &str) -> Option<u32> {
    // The kernel escapes line breaks in the one field that a process can choose, its name.
    read(id, "status")?
        .lines()
        .find_map(|line| line.strip_prefix(key))?
        .trim()
        .parse()
        .ok()
        .filter(|&id| id != 0)
}
