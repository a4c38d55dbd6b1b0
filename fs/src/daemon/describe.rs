//! Inodes in FUSE's terms.

use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType, INodeNo};
use moneta_abi::BLOCK_BYTES;

use crate::Outcome;
use crate::format::{Attributes, Ino};
use crate::open::Files;
use crate::volume::ROOT;

/// Names change only through the kernel, so it may keep them.
pub const LONG: Duration = Duration::from_secs(3600);

pub fn kind(attributes: &Attributes) -> FileType {
    match attributes.mode & libc::S_IFMT {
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
pub fn describe(files: &mut Files, ino: Ino) -> Outcome<(Duration, FileAttr)> {
    let inode = files.current(ino)?;
    let attributes = &inode.attributes;
    let is_live_directory = attributes.is_directory() && (inode.names > 0 || ino == ROOT);
    let described = FileAttr {
        ino: INodeNo(ino),
        size: if is_live_directory { BLOCK_BYTES } else { attributes.size },
        blocks: inode.blocks() * BLOCK_BYTES / 512,
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        crtime: SystemTime::UNIX_EPOCH,
        kind: kind(attributes),
        perm: attributes.mode as u16 & 0o7777,
        nlink: if is_live_directory { 2 + inode.subdirectories } else { inode.names },
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.rdev,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    };
    // A direct write changes a file's times behind the kernel's back.
    Ok((if described.kind == FileType::RegularFile { Duration::ZERO } else { LONG }, described))
}

/// As `describe`, for a reply that makes the kernel hold the inode until it sends `forget`.
pub fn hand_over(files: &mut Files, ino: Ino) -> Outcome<(Duration, FileAttr)> {
    files.volume.pin(ino)?;
    describe(files, ino)
}
