//! What the load, its promises and the trials share.

use crate::store::{Ino, NewInode};

pub const FILE: NewInode =
    NewInode { mode: libc::S_IFREG | 0o644, umask: 0, uid: 0, gid: 0, rdev: 0, target: b"" };

/// The rest of the array is taken by a file that never changes, but that gap moves carry about.
pub const FREE_BLOCKS: u64 = 150;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crash {
    Power,
    Host,
}

pub const BALLAST: &[u8] = b"ballast";

/// The high half of every byte that a file is given.
pub fn mark(ino: Ino) -> u8 {
    1 + (ino % 15) as u8
}
