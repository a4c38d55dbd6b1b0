//! What `/proc` says of a process or a thread. Each answer is `None` if it has gone or is hidden.

/// The process that a thread belongs to.
pub fn containing(thread: u32) -> Option<u32> {
    number(thread, "Tgid:")
}

pub fn parent(process: u32) -> Option<u32> {
    number(process, "PPid:")
}

fn number(id: u32, key: &str) -> Option<u32> {
    // The kernel escapes line breaks in the one field that a process can choose, its name.
    let status =
        String::from_utf8_lossy(&std::fs::read(format!("/proc/{id}/status")).ok()?).into_owned();
    status
        .lines()
        .find_map(|line| line.strip_prefix(key))?
        .trim()
        .parse()
        .ok()
        .filter(|&id| id != 0)
}
