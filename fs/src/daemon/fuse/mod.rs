//! Translates FUSE requests into operations on the files.

/// Sends the error of an `Outcome`, or else evaluates `$send` with its value.
macro_rules! send {
    ($reply:ident, $outcome:expr, |$value:pat_param| $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(fault) => {
                $reply.error(fuser::Errno::from_i32(rustix::io::Errno::raw_os_error(fault)))
            }
        }
    };
}

mod attributes;
mod transfers;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::SystemTime;
use std::{io, thread};

use fuser::*;
use moneta_abi::BLOCK_BYTES;
use moneta_abi::control::{Call, IOCTL};
use moneta_abi::table::Rights;
use parking_lot::Mutex;
use rustix::fs::XattrFlags;
use rustix::io::Errno as Fault;

use super::Daemon;
use super::accounts::{Accounts, Asked};
use super::describe::{LONG, hand_over, kind};
use super::notify::Kernel;
use crate::format::Ino;
use crate::open::{Files, HandleId};
use crate::volume::{Allocation, MAX_FILE_BYTES, MAX_NAME_BYTES, NewInode, Rename};
use crate::{Outcome, process};
use attributes::Change;
use transfers::Transfer;

/// Inode numbers are not reused while mounted.
const GENERATION: Generation = Generation(0);
/// Reads and writes bypass the page cache, which could not see direct I/O.
const UNCACHED: FopenFlags = FopenFlags::FOPEN_DIRECT_IO;

#[derive(Clone)]
pub struct Fuse {
    /// The connection outlives the daemon while any process has a file open.
    daemon: Weak<Daemon>,
    kernel: Kernel,
    /// Held by the one thread that is dropping pages to make room.
    dropping: Arc<Mutex<()>>,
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

fn answer_xattr(reply: ReplyXattr, room: u32, value: Outcome<Vec<u8>>) {
    send!(reply, value, |value| match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

fn new_inode(mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode { mode, umask, uid: owner.uid, gid: owner.gid, ..NewInode::default() }
}

impl Fuse {
    pub fn new(daemon: &Arc<Daemon>, kernel: Kernel) -> Self {
        Self { daemon: Arc::downgrade(daemon), kernel, dropping: Arc::default() }
    }

    /// Finishes a request that must wait, while this thread serves what it waits for. If no thread
    /// can be had, the reply that is dropped says `EIO`.
    fn later(&self, finish: impl FnOnce(&Self) + Send + 'static) {
        let fuse = self.clone();
        thread::Builder::new().name("fuse-wait".into()).spawn(move || finish(&fuse)).ok();
    }

    /// Sends a reply on which the kernel may cut a file, once it has heard of all growth so far.
    fn after_growth(&self, send: impl FnOnce() + Send + 'static) {
        if !self.kernel.is_being_told() {
            return send();
        }
        self.later(|fuse| {
            fuse.kernel.wait_until_told();
            send();
        });
    }

    /// Finishes a request once the stores that mappings have made to a file have arrived.
    fn after_write_back(&self, ino: Ino, finish: impl FnOnce(&Self) + Send + 'static) {
        if self.with_files(|files| Ok(files.may_be_dirty(ino))) != Ok(true) {
            return finish(self);
        }
        self.later(move |fuse| {
            fuse.kernel.drop_pages(ino, 0..MAX_FILE_BYTES);
            finish(fuse);
        });
    }

    fn daemon(&self) -> Outcome<Arc<Daemon>> {
        self.daemon.upgrade().ok_or(Fault::IO)
    }

    fn with_files<T>(&self, work: impl FnOnce(&mut Files) -> Outcome<T>) -> Outcome<T> {
        self.daemon()?.with_files(work)
    }

    fn account(&self, note: impl FnOnce(&mut Accounts)) {
        if let Ok(daemon) = self.daemon() {
            note(&mut daemon.accounts.lock());
        }
    }

    fn process(&self, handle: HandleId, thread: u32) -> Option<u32> {
        self.daemon().ok()?.accounts.lock().process(handle, thread)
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
            | InitFlags::FUSE_POSIX_ACL
            // A directory's default ACL takes the place of the umask.
            | InitFlags::FUSE_DONT_MASK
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
        match handle {
            Some(handle) => self.describe_open(ino.0, handle.0, request.pid(), reply),
            None => self.describe(ino.0, reply),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        INodeNo(ino): INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let change = Change { mode, uid, gid, size, atime, mtime };
        if size.is_none() && mtime.is_some() {
            // A later write-back would set the time again.
            self.after_write_back(ino, move |fuse| fuse.change(ino, change, reply));
        } else {
            self.change(ino, change, reply);
        }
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
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(reply, parent, name, NewInode { rdev, ..new_inode(mode, umask, owner) });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(reply, parent, name, new_inode(libc::S_IFDIR | mode & 0o7777, umask, owner));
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
            NewInode { target, ..new_inode(libc::S_IFLNK | 0o777, 0, owner) },
        );
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(reply, parent, Some(name), new_inode(mode, umask, owner), flags);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(reply, parent, None, new_inode(mode, umask, owner), flags);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |files| {
            files.volume.link(ino.0, parent.0, name.as_bytes())?;
            files.expect_size_reset(ino.0);
            Ok(ino.0)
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
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.empty(reply, |files| {
            let how = match flags.bits() & !libc::RENAME_WHITEOUT {
                0 => Rename::Replace,
                libc::RENAME_NOREPLACE => Rename::NoReplace,
                libc::RENAME_EXCHANGE => Rename::Exchange,
                _ => return Err(Fault::INVAL),
            };
            files.volume.rename_leaving(
                (parent.0, name.as_bytes()),
                (new_parent.0, new_name.as_bytes()),
                how,
                whiteout.map(|owner| (owner.uid, owner.gid)),
            )
        });
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let opened = self.with_files(|files| files.open_directory(ino.0));
        send!(reply, opened, |handle| reply.opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn readdir(
        &self,
        _: &Request,
        INodeNo(ino): INodeNo,
        FileHandle(handle): FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.with_files(|files| {
            if offset == 0 {
                files.rewind(ino, handle)?;
            }
            for (next, name, ino) in files.list(ino, handle, offset)? {
                let kind = kind(&files.volume.inode(ino)?.attributes);
                if reply.add(INodeNo(ino), next, kind, OsStr::from_bytes(name)) {
                    break;
                }
            }
            Ok(())
        });
        send!(reply, listed, |()| reply.ok());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.account(|accounts| accounts.forget_handle(handle.0));
        self.empty(reply, |files| {
            files.release_directory(handle.0);
            Ok(())
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.with_files(|files| {
            let handle = open(files, ino.0, flags.0)?;
            // The reply to a `chmod` from before the file was open may still be on its way.
            if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
                files.expect_size_reset(ino.0);
            }
            Ok(handle)
        });
        send!(reply, opened, |handle| reply.opened(FileHandle(handle), UNCACHED));
    }

    fn read(
        &self,
        request: &Request,
        INodeNo(ino): INodeNo,
        FileHandle(handle): FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let transfer = Transfer { ino, handle, thread: request.pid(), offset };
        // A read on behalf of a process names it. One that fills the page cache does not.
        match owner {
            Some(_) => self.read_for_process(transfer, size.into(), reply),
            None => self.fill_cache(transfer, size.into(), reply),
        }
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
        let transfer = Transfer { ino, handle, thread: request.pid(), offset };
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.write_back(transfer, data, reply);
        } else {
            self.write_for_process(transfer, data, (how, flags), reply);
        }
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
        self.after_write_back(ino, move |fuse| {
            let found = fuse.with_files(|files| {
                files.exchange_sizes(ino)?;
                files.volume.seek(ino, offset as u64, whence == libc::SEEK_DATA)
            });
            send!(reply, found, |offset| reply.offset(offset as i64));
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        INodeNo(ino): INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_truncate(flags as u32);
        let is_in_group = |group| {
            request.uid() == Some(0)
                || request.gid() == Some(group)
                || process::is_in_group(request.pid(), group)
        };
        self.empty(reply, |files| {
            files.set_xattr(ino, (name.as_bytes(), value), flags, is_in_group)
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value =
            self.with_files(|files| Ok(files.volume.inode(ino.0)?.xattr(name.as_bytes())?.into()));
        answer_xattr(reply, room, value);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.with_files(|files| {
            Ok(files.volume.inode(ino.0)?.xattr_names(request.uid() == Some(0)))
        });
        answer_xattr(reply, room, names);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |files| files.volume.remove_xattr(ino.0, name.as_bytes()));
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
        if call.is_ok_and(|call| {
            !matches!(call, Call::Hello | Call::Wake | Call::WillMap | Call::SyncAll)
        }) {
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
