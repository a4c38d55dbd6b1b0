//! What `/proc` says of a process or a thread. Each answer is `None` or false if it has gone or is hidden.

use std::fs;

/// The process that a thread belongs to.
pub fn containing(thread: u32) -> Option<u32> {
    number(thread, "Tgid:")
}

pub fn parent(process: u32) -> Option<u32> {
    number(process, "PPid:")
}

/// Among its supplementary groups.
pub fn is_in_group(thread: u32, group: u32) -> bool {
    field(thread, "Groups:")
        .is_some_and(|all| all.split_whitespace().any(|it| it.parse() == Ok(group)))
}

fn field(id: u32, key: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{id}/status")).ok()?;
    // The kernel escapes line breaks in the one field that a process can choose, its name.
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| line.strip_prefix(key))
        .map(String::from)
}

fn number(id: u32, key: &str) -> Option<u32> {
    field(id, key)?.trim().parse().ok().filter(|&id| id != 0)
}
