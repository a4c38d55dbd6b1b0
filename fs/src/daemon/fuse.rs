//! Translates FUSE requests into operations on the files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};
use std::{io, thread};

use fuser::*;
use moneta_abi::BLOCK_BYTES;
use moneta_abi::control::{Call, IOCTL};
use moneta_abi::table::Rights;
use rustix::io::Errno as Fault;

use super::Daemon;
use super::accounts::{Accounts, Asked};
use super::describe::{LONG, describe, hand_over, kind};
use crate::Outcome;
use crate::format::{Ino, Time};
use crate::open::{Files, HandleId, KernelReason, privilege_bits};
use crate::volume::{Allocation, MAX_NAME_BYTES, NewInode, Rename};

/// Inode numbers are not reused while mounted.
const GENERATION: Generation = Generation(0);
/// Reads and writes bypass the page cache, which could not see direct I/O.
const UNCACHED: FopenFlags = FopenFlags::FOPEN_DIRECT_IO;
/// `.` and `..` come first in a listing.
const DOTS: u64 = 2;

/// The connection outlives the daemon while any process has a file open.
pub struct Fuse(pub Weak<Daemon>);

/// Sends the error of an `Outcome`, or else evaluates `$send` with its value.
macro_rules! send {
    ($reply:ident, $outcome:expr, |$value:pat_param| $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(fault) => $reply.error(Errno::from_i32(Fault::raw_os_error(fault))),
        }
    };
}

fn answer(reply: ReplyAttr, described: Outcome<(Duration, FileAttr)>) {
    send!(reply, described, |(keep, attributes)| reply.attr(&keep, &attributes));
}

fn open(files: &mut Files, ino: Ino, flags: i32) -> Outcome<HandleId> {
    let rights = match flags & libc::O_ACCMODE {
        libc::O_RDONLY => Rights::READ,
        libc::O_WRONLY => Rights::WRITE,
        libc::O_RDWR => Rights::READ_WRITE,
        _ => Rights::default(),
    };
    files.open(ino, rights, flags & libc::O_APPEND != 0)
}

fn new_inode(mode: u32, owner: Owner) -> NewInode<'static> {
    NewInode { mode, uid: owner.uid, gid: owner.gid, ..NewInode::default() }
}

impl Fuse {
    fn daemon(&self) -> Outcome<Arc<Daemon>> {
        self.0.upgrade().ok_or(Fault::IO)
    }

    fn with_files<T>(&self, work: impl FnOnce(&mut Files) -> Outcome<T>) -> Outcome<T> {
        self.daemon()?.with_files(work)
    }

    fn account(&self, note: impl FnOnce(&mut Accounts)) {
        if let Ok(daemon) = self.daemon() {
            note(&mut daemon.accounts.lock());
        }
    }

    fn entry(&self, reply: ReplyEntry, work: impl FnOnce(&mut Files) -> Outcome<Ino>) {
        let found = self.with_files(|files| work(files).and_then(|ino| hand_over(files, ino)));
        send!(reply, found, |(keep, attributes)| reply.entry_with_ttls(
            &keep,
            &LONG,
            &attributes,
            GENERATION
        ));
    }

    fn empty(&self, reply: ReplyEmpty, work: impl FnOnce(&mut Files) -> Outcome<()>) {
        send!(reply, self.with_files(work), |()| reply.ok());
    }

    fn make(&self, reply: ReplyEntry, parent: INodeNo, name: &OsStr, new: NewInode) {
        self.entry(reply, |files| {
            files.reclaiming(|files| files.volume.create(parent.0, Some(name.as_bytes()), new))
        });
    }

    fn make_open(
        &self,
        reply: ReplyCreate,
        parent: INodeNo,
        name: Option<&OsStr>,
        new: NewInode,
        flags: i32,
    ) {
        let made = self.with_files(|files| {
            let ino = files.reclaiming(|files| {
                files.volume.create(parent.0, name.map(OsStr::as_bytes), new)
            })?;
            Ok((open(files, ino, flags)?, hand_over(files, ino)?))
        });
        send!(reply, made, |(handle, (keep, mut attributes))| {
            // The kernel takes away the link that it expects a nameless file to come with.
            attributes.nlink = 1;
            reply.created(&keep, &attributes, GENERATION, FileHandle(handle), UNCACHED);
        });
    }
}

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_HAS_IOCTL_DIR
            // Without it, io_uring fills up a short read by reading the same bytes again.
            | InitFlags::FUSE_ASYNC_DIO
            // Before Linux 6.6 there is no such flag, and shared mappings are refused.
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |files| files.volume.lookup(parent.0, name.as_bytes()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        // It fails only if the device has, which the relay reports.
        self.with_files(|files| files.volume.unpin(ino.0, lookups)).ok();
    }

    fn getattr(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        let described = self.with_files(|files| describe(files, ino.0));
        if let Some(FileHandle(handle)) = handle {
            self.account(|accounts| {
                accounts.count_kernel_request(handle, request.pid(), Asked::Call)
            });
        }
        answer(reply, described);
    }

    fn setattr(
        &self,
        request: &Request,
        INodeNo(ino): INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let time =
            |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { Time::now() };
        let change_the_rest = move |files: &mut Files| {
            if size.is_none() || mode.or(uid).or(gid).is_some() || atime.or(mtime).is_some() {
                files.set_attributes(ino, |attributes| {
                    attributes.mode = mode.map_or(attributes.mode, |mode| {
                        attributes.mode & libc::S_IFMT | mode & 0o7777
                    });
                    attributes.uid = uid.unwrap_or(attributes.uid);
                    attributes.gid = gid.unwrap_or(attributes.gid);
                    attributes.accessed = atime.map_or(attributes.accessed, time);
                    attributes.modified = mtime.map_or(attributes.modified, time);
                })?;
            }
            describe(files, ino)
        };
        let cut = self.with_files(|files| match (size, handle) {
            (Some(size), Some(handle)) => files.truncate_open(handle.0, size, request.pid()),
            (Some(size), None) => files.truncate(ino, size).map(|()| None),
            (None, _) => Ok(None),
        });
        let Ok(Some(doubt)) = cut else {
            return answer(reply, cut.and_then(|_| self.with_files(change_the_rest)));
        };
        // Nobody else's request waits for this caller to get a core.
        let fuse = Self(self.0.clone());
        let finish = move || {
            let changed = doubt.wait().and_then(|is_rollback| {
                fuse.with_files(|files| {
                    files.resolve(&doubt, is_rollback)?;
                    change_the_rest(files)
                })
            });
            answer(reply, changed);
        };
        // A reply that is dropped says `EIO`.
        thread::Builder::new().name("fuse-cut".into()).spawn(finish).ok();
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        send!(
            reply,
            self.with_files(|files| Ok(files.volume.inode(ino.0)?.target.clone())),
            |target| reply.data(&target)
        );
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(reply, parent, name, NewInode { rdev, ..new_inode(mode, owner) });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(reply, parent, name, new_inode(libc::S_IFDIR | mode & 0o7777, owner));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        self.make(
            reply,
            parent,
            name,
            NewInode { target, ..new_inode(libc::S_IFLNK | 0o777, owner) },
        );
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(reply, parent, Some(name), new_inode(mode, owner), flags);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(reply, parent, None, new_inode(mode, owner), flags);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |files| {
            files.volume.link(ino.0, parent.0, name.as_bytes()).map(|()| ino.0)
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |files| files.volume.remove(parent.0, name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |files| files.volume.remove(parent.0, name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.empty(reply, |files| {
            let how = match flags.bits() {
                0 => Rename::Replace,
                libc::RENAME_NOREPLACE => Rename::NoReplace,
                libc::RENAME_EXCHANGE => Rename::Exchange,
                _ => return Err(Fault::INVAL),
            };
            files.volume.rename(
                (parent.0, name.as_bytes()),
                (new_parent.0, new_name.as_bytes()),
                how,
            )
        });
    }

    fn readdir(
        &self,
        _: &Request,
        INodeNo(ino): INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.with_files(|files| {
            let dots = [(0, &b"."[..], ino), (1, &b".."[..], files.volume.inode(ino)?.parent)];
            let entries = files.volume.entries(ino)?.starting_at(offset.saturating_sub(DOTS));
            let entries = entries.map(|(position, name, ino)| (position + DOTS, name, ino));
            for (position, name, ino) in
                dots.into_iter().filter(|dot| dot.0 >= offset).chain(entries)
            {
                if reply.add(
                    INodeNo(ino),
                    position + 1,
                    kind(&files.volume.inode(ino)?.attributes),
                    OsStr::from_bytes(name),
                ) {
                    break;
                }
            }
            Ok(())
        });
        send!(reply, listed, |()| reply.ok());
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.with_files(|files| open(files, ino.0, flags.0));
        send!(reply, opened, |handle| reply.opened(FileHandle(handle), UNCACHED));
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        FileHandle(handle): FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut why = KernelReason::PageCache;
        let read = self.with_files(|files| {
            // A read on behalf of a process names it. One that fills the page cache does not.
            if owner.is_none() {
                return files.fill_cache(handle, offset, size.into());
            }
            let read = files.read(handle, offset, size.into())?;
            why = files.reason_for_read(handle, offset, size.into())?;
            Ok(read)
        });
        self.account(|accounts| {
            accounts.count_kernel_request(handle, request.pid(), Asked::Read(why))
        });
        send!(reply, read, |data| reply.data(&data));
    }

    fn write(
        &self,
        request: &Request,
        INodeNo(ino): INodeNo,
        FileHandle(handle): FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        OpenFlags(flags): OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (appends, mut why) = (flags & libc::O_APPEND != 0, KernelReason::PageCache);
        let written = self.with_files(|files| {
            if !how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                why = files.reason_for_write(handle, appends)?;
            }
            let privileges = privilege_bits(files.volume.inode(ino)?.attributes.mode);
            if privileges != 0 && how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                files.set_attributes(ino, |attributes| attributes.mode &= !privileges)?;
            }
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                return files.write_back(handle, offset, data);
            }
            files.note_appending(handle, appends)?;
            let end = offset.saturating_add(data.len() as u64);
            let written = files
                .write(handle, offset, data)
                .inspect_err(|_| files.note_failed_write(ino, end, request.pid()))?;
            // The kernel sends no sync of its own after an uncached write.
            if flags & libc::O_DSYNC != 0 {
                files.sync(ino)?;
            }
            Ok(written)
        });
        self.account(|accounts| {
            accounts.count_kernel_request(handle, request.pid(), Asked::Write(why))
        });
        send!(reply, written, |written| reply.written(written as u32));
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.empty(reply, |files| files.flush(handle.0, request.pid()));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.account(|accounts| accounts.forget_handle(handle.0));
        self.empty(reply, |files| files.release(handle.0));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.empty(reply, |files| files.sync(ino.0));
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.empty(reply, |files| files.sync(ino.0));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.empty(reply, Files::sync_all);
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        self.empty(reply, |files| {
            let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
                0 => Allocation::Reserve { keep_size },
                libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero { keep_size },
                libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
                _ => return Err(Fault::OPNOTSUPP),
            };
            files.allocate(ino.0, offset, length, how)
        });
    }

    fn lseek(
        &self,
        _: &Request,
        INodeNo(ino): INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = self.with_files(|files| {
            files.exchange_sizes(ino)?;
            files.volume.seek(ino, offset as u64, whence == libc::SEEK_DATA)
        });
        send!(reply, found, |offset| reply.offset(offset as i64));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (block, name) = (BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
        send!(reply, self.with_files(|files| Ok(files.room())), |room| {
            reply.statfs(
                room.blocks,
                room.free_blocks,
                room.free_blocks,
                room.files,
                room.free_files,
                block,
                name,
                block,
            );
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        command: u32,
        data: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let call = Call::decode(data).filter(|_| command == IOCTL).ok_or(Fault::NOTTY);
        if call.is_ok_and(|call| !matches!(call, Call::Hello | Call::Wake | Call::WillMap)) {
            self.account(|accounts| {
                accounts.count_kernel_request(handle.0, request.pid(), Asked::Call)
            });
        }
        send!(
            reply,
            call.and_then(|call| self.daemon()?.answer(ino.0, handle.0, call)),
            |answer| reply.ioctl(0, &answer.encode())
        );
    }
}
