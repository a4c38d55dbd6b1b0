//! One method for each kind of FUSE request.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;
use moneta_abi::BLOCK_BYTES;
use moneta_abi::control::{Call, IOCTL};
use moneta_abi::table::Rights;
use rustix::fs::XattrFlags;

use super::context::Fuse;
use super::describe::{LONG, hand_over};
use super::transfers::Transfer;
use crate::front::accounts::KernelRequest;
use crate::store::{Allocation, AttributeChange, HandleId, Ino, NewInode, NewTime, Rename};
use crate::{Fault, Outcome, Store, process};

const MAX_NAME_BYTES: u32 = 255;
/// Inode numbers are not reused while mounted.
const GENERATION: Generation = Generation(0);
/// Reads and writes bypass the page cache, which could not see direct I/O.
const UNCACHED: FopenFlags = FopenFlags::FOPEN_DIRECT_IO;

fn open(store: &mut dyn Store, ino: Ino, flags: i32) -> Outcome<HandleId> {
    let rights = match flags & libc::O_ACCMODE {
        libc::O_RDONLY => Rights::READ,
        libc::O_WRONLY => Rights::WRITE,
        libc::O_RDWR => Rights::READ_WRITE,
        _ => Rights::default(),
    };
    store.open(ino, rights, flags & libc::O_APPEND != 0)
}

fn new_time(time: TimeOrNow) -> NewTime {
    match time {
        TimeOrNow::SpecificTime(time) => NewTime::At(time),
        TimeOrNow::Now => NewTime::Now,
    }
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
    fn entry(&self, reply: ReplyEntry, work: impl FnOnce(&mut dyn Store) -> Outcome<Ino>) {
        let found = self.with_store(|store| work(store).and_then(|ino| hand_over(store, ino)));
        send!(reply, found, |(keep, attributes)| reply.entry_with_ttls(
            &keep,
            &LONG,
            &attributes,
            GENERATION
        ));
    }

    fn empty(&self, reply: ReplyEmpty, work: impl FnOnce(&mut dyn Store) -> Outcome<()>) {
        send!(reply, self.with_store(work), |()| reply.ok());
    }

    fn make(&self, reply: ReplyEntry, parent: INodeNo, name: &OsStr, new: NewInode) {
        self.entry(reply, |store| store.create(parent.0, Some(name.as_bytes()), new));
    }

    fn make_open(
        &self,
        reply: ReplyCreate,
        parent: INodeNo,
        name: Option<&OsStr>,
        new: NewInode,
        flags: i32,
    ) {
        let made = self.with_store(|store| {
            let ino = store.create(parent.0, name.map(OsStr::as_bytes), new)?;
            Ok((open(store, ino, flags)?, hand_over(store, ino)?))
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
        self.entry(reply, |store| store.lookup(parent.0, name.as_bytes()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        // A failure has been logged, and this request has no reply.
        self.with_store(|store| store.unpin(ino.0, lookups)).ok();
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
        let (accessed, modified) = (atime.map(new_time), mtime.map(new_time));
        let mode = mode.map(|mode| mode & 0o7777);
        let change = AttributeChange { mode, uid, gid, size, accessed, modified };
        if size.is_none() && mtime.is_some() {
            // A later write-back would set the time again.
            self.after_write_back(ino, move |fuse| fuse.change(ino, change, reply));
        } else {
            self.change(ino, change, reply);
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        send!(reply, self.with_store(|store| store.read_link(ino.0)), |target| reply.data(&target));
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
        self.entry(reply, |store| {
            store.link(ino.0, parent.0, name.as_bytes())?;
            Ok(ino.0)
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |store| store.remove(parent.0, name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |store| store.remove(parent.0, name.as_bytes(), true));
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
        self.empty(reply, |store| {
            let how = match flags.bits() & !libc::RENAME_WHITEOUT {
                0 => Rename::Replace,
                libc::RENAME_NOREPLACE => Rename::NoReplace,
                libc::RENAME_EXCHANGE => Rename::Exchange,
                _ => return Err(Fault::INVAL),
            };
            store.rename(
                (parent.0, name.as_bytes()),
                (new_parent.0, new_name.as_bytes()),
                how,
                whiteout.map(|owner| (owner.uid, owner.gid)),
            )
        });
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let opened = self.with_store(|store| self.listings.lock().open(store, ino.0));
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
        let listed = self.with_store(|store| {
            self.listings.lock().fill(store, (ino, handle), offset, &mut reply)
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
        self.listings.lock().release(handle.0);
        reply.ok();
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.with_store(|store| open(store, ino.0, flags.0));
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
        self.empty(reply, |store| store.flush(handle.0, request.pid()));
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
        self.empty(reply, |store| store.release(handle.0));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.empty(reply, |store| store.sync(ino.0));
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.empty(reply, |store| store.sync(ino.0));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.empty(reply, |store| store.sync_all());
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
        self.empty(reply, |store| {
            let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
                0 => Allocation::Reserve { keep_size },
                libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero { keep_size },
                libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
                _ => return Err(Fault::OPNOTSUPP),
            };
            store.allocate(ino.0, offset, length, how)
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
            let found =
                fuse.with_store(|store| store.seek(ino, offset as u64, whence == libc::SEEK_DATA));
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
        self.empty(reply, |store| {
            store.set_xattr(ino, (name.as_bytes(), value), flags, &is_in_group)
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value = self.with_store(|store| store.xattr(ino.0, name.as_bytes()));
        answer_xattr(reply, room, value);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.with_store(|store| store.xattr_names(ino.0, request.uid() == Some(0)));
        answer_xattr(reply, room, names);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |store| store.remove_xattr(ino.0, name.as_bytes()));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (block, name) = (BLOCK_BYTES as u32, MAX_NAME_BYTES);
        send!(reply, self.with_store(|store| Ok(store.space_usage())), |room| {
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
        if call.as_ref().is_ok_and(|call| {
            !matches!(call, Call::Hello | Call::Wake | Call::WillMap | Call::SyncAll)
        }) {
            self.account(|accounts| {
                accounts.count_kernel_request(handle.0, request.pid(), KernelRequest::Call)
            });
        }
        send!(
            reply,
            call.and_then(|call| self.daemon()?.answer(ino.0, handle.0, call)),
            |answer| reply.ioctl(0, &answer.encode())
        );
    }
}
