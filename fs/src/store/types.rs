//! What passes between the front and a store.

use std::ops::Range;
use std::time::SystemTime;

/// An inode's number. It is not reused while the store is mounted.
pub type Ino = u64;
/// Names one open file description. It is below 2^63.
pub type HandleId = u64;

pub const ROOT: Ino = 1;

/// An inode, as `stat` shows it.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    /// Type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub links: u32,
    pub size: u64,
    pub allocated_bytes: u64,
    pub accessed: SystemTime,
    pub modified: SystemTime,
    pub changed: SystemTime,
}

/// What `chmod`, `chown`, `truncate` or `utimensat` sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AttributeChange {
    /// The permissions alone.
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<NewTime>,
    pub modified: Option<NewTime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewTime {
    Now,
    At(SystemTime),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct NewInode<'a> {
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

/// What a rename does if the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// The modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    Reserve { keep_size: bool },
    Zero { keep_size: bool },
    Punch,
}

pub struct DirectoryEntry<'a> {
    /// Orders the directory. An entry keeps it while it exists, and a new name gets a higher one.
    pub position: u64,
    pub name: &'a [u8],
    pub ino: Ino,
    pub mode: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    /// The open has `O_APPEND`, so the offset is only the kernel's idea of the end.
    pub appends: bool,
    /// The writer may not keep the file's set-ID bits.
    pub drops_privileges: bool,
}

/// What `statfs` reports. Blocks are 4 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceUsage {
    pub blocks: u64,
    pub free_blocks: u64,
    pub files: u64,
    /// An estimate: files with long names or many extents take more.
    pub free_files: u64,
}

/// The pages with no block behind them that the page cache had been given at some moment.
#[derive(Default)]
pub struct Unbacked {
    pub runs: Vec<(Ino, Range<u64>)>,
    /// Tells these pages from any that are given out later.
    pub last_fill: u64,
}
