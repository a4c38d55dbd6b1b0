//! Inodes in FUSE's terms.

use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType, INodeNo};
use moneta_abi::BLOCK_BYTES;

use crate::store::Ino;
use crate::{Outcome, Store};

/// Names change only through the kernel, so it may keep them.
pub const LONG: Duration = Duration::from_secs(3600);

pub fn kind(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

/// An inode's attributes, and how long the kernel may keep them.
pub fn describe(store: &mut dyn Store, ino: Ino) -> Outcome<(Duration, FileAttr)> {
    let stat = store.stat(ino)?;
    let described = FileAttr {
        ino: INodeNo(ino),
        size: stat.size,
        blocks: stat.allocated_bytes / 512,
        atime: stat.accessed,
        mtime: stat.modified,
        ctime: stat.changed,
        crtime: SystemTime::UNIX_EPOCH,
        kind: kind(stat.mode),
        perm: stat.mode as u16 & 0o7777,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: stat.rdev,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    };
    // A direct write changes a file's times behind the kernel's back.
    Ok((if described.kind == FileType::RegularFile { Duration::ZERO } else { LONG }, described))
}

/// As `describe`, for a reply that makes the kernel hold the inode until it sends `forget`.
pub fn hand_over(store: &mut dyn Store, ino: Ino) -> Outcome<(Duration, FileAttr)> {
    store.pin(ino)?;
    describe(store, ino)
}
