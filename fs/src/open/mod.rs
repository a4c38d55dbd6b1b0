//! Open files: their handles, and every operation on their contents, kept in step with what clients
//! are doing to them on the direct path.

mod cache;
mod clients;
mod growth;
mod leases;
mod listings;
mod reasons;
mod served;
mod turns;

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap};

use moneta_abi::ChannelId;
use moneta_abi::memory::Turn;
use moneta_abi::table::Rights;
use moneta_driver::Driver;
use rustix::fs::XattrFlags;
use rustix::io::Errno;

pub use clients::ClientKey;
pub use reasons::KernelReason;

use crate::format::{Attributes, Ino};
use crate::volume::{Allocation, Inode, Room, Volume};
use crate::{Error, Outcome, process};
use clients::Client;
use leases::Leases;
use served::Served;

/// Names one open file description.
pub type HandleId = u64;

#[derive(Clone, Copy)]
struct Handle {
    ino: Ino,
    rights: Rights,
    /// As far as the daemon has heard. The kernel does not report `fcntl`.
    appends: bool,
    /// Two processes have wanted its turns at the same moment, so none gets one any more.
    is_contended: bool,
    /// A client had no slot left for a lease on it.
    lacks_slot: bool,
}

#[derive(Default)]
struct OpenFile {
    handles: usize,
    writers: usize,
    /// The page cache may hold some of it, which keeps it off the direct path.
    is_cached: bool,
    cache_fills: u64,
    /// The kernel may be about to set its size back.
    may_be_reset: bool,
    leases: Leases,
}

pub struct Files {
    pub volume: Volume,
    driver: Driver,
    handles: HashMap<HandleId, Handle>,
    open: HashMap<Ino, OpenFile>,
    clients: HashMap<ClientKey, Client>,
    keys: HashMap<ChannelId, ClientKey>,
    /// Where each open directory's listing ends.
    listings: HashMap<HandleId, u64>,
    served: Served,
    /// Pages with no block that a mapping may store to, each with the number of its latest fill.
    unbacked: BTreeMap<(Ino, u64), u64>,
    /// Handles, leases and fills take their numbers from this.
    last_number: u64,
}

impl Files {
    pub fn mount(driver: Driver) -> Result<Self, Error> {
        let volume = Volume::mount(driver.clone())?;
        Ok(Self {
            volume,
            driver,
            handles: HashMap::new(),
            open: HashMap::new(),
            clients: HashMap::new(),
            keys: HashMap::new(),
            listings: HashMap::new(),
            served: Served::default(),
            unbacked: BTreeMap::new(),
            last_number: 0,
        })
    }

    /// Closes whatever is still open, and leaves the volume clean.
    pub fn unmount(mut self) -> Result<(), Error> {
        let handles: Vec<HandleId> = self.handles.keys().copied().collect();
        let released = handles.into_iter().try_for_each(|handle| self.release(handle));
        released.and_then(|()| self.volume.unmount()).map_err(|_| self.volume.failure())
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn handle(&self, handle: HandleId) -> Outcome<Handle> {
        self.handles.get(&handle).copied().ok_or(Errno::BADF)
    }

    /// An inode, with the size and times that direct writes have given it.
    pub fn current(&mut self, ino: Ino) -> Outcome<&Inode> {
        self.exchange_sizes(ino)?;
        self.volume.inode(ino)
    }

    pub fn open(&mut self, ino: Ino, rights: Rights, appends: bool) -> Outcome<HandleId> {
        self.volume.pin(ino)?;
        let file = self.open.entry(ino).or_default();
        file.handles += 1;
        file.writers += usize::from(rights.write);
        let handle = self.next_number();
        let state = Handle { ino, rights, appends, is_contended: false, lacks_slot: false };
        self.handles.insert(handle, state);
        self.end_leases(ino, |lease| rights.write && lease.has(Turn::Append))?;
        Ok(handle)
    }

    /// Takes an open's `O_APPEND` from a write that came through the kernel.
    pub fn note_appending(&mut self, handle: HandleId, appends: bool) -> Outcome<()> {
        let state = self.handles.get_mut(&handle).ok_or(Errno::BADF)?;
        if std::mem::replace(&mut state.appends, appends) == appends {
            return Ok(());
        }
        self.note_new_flags(handle)
    }

    /// Ends the open's leases, which go by its old flags.
    pub fn note_new_flags(&mut self, handle: HandleId) -> Outcome<()> {
        self.end_leases(self.handle(handle)?.ino, |lease| lease.handle == handle)
    }

    /// A thread has closed a descriptor. Its process's leases through the handle end; if it has a
    /// duplicate, it takes new ones.
    pub fn flush(&mut self, handle: HandleId, thread: u32) -> Outcome<()> {
        let (ino, closer) =
            (self.handle(handle)?.ino, LazyCell::new(|| process::containing(thread)));
        self.end_leases(ino, |lease| {
            lease.handle == handle && closer.is_none_or(|pid| pid == lease.pid)
        })?;
        self.volume.log_attributes(ino)
    }

    /// The last descriptor or mapping of a handle has gone.
    pub fn release(&mut self, handle: HandleId) -> Outcome<()> {
        let Handle { ino, rights, .. } = self.handle(handle)?;
        self.end_leases(ino, |lease| lease.handle == handle)?;
        self.handles.remove(&handle);
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        file.handles -= 1;
        file.writers -= usize::from(rights.write);
        let (is_last, writers) = (file.handles == 0, file.writers);
        if is_last {
            self.open.remove(&ino);
        }
        if writers == 0 {
            self.forget_unbacked(ino, 0..u64::MAX);
        } else if writers == 1 && rights.write {
            self.end_leases(ino, |lease| lease.awaits_append)?;
        }
        let inode = self.current(ino)?;
        if writers == 0 && !inode.is_settled() && inode.names > 0 {
            self.settle(ino)?;
        }
        self.volume.unpin(ino, 1)
    }

    pub fn read(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        let ino = self.handle(handle)?.ino;
        self.exchange_sizes(ino)?;
        self.volume.read(ino, offset, length)
    }

    /// Returns where it wrote, and how much. If the open appends, `offset` is only the kernel's idea
    /// of the end, which a direct write may just have overtaken.
    pub fn write(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Outcome<(u64, usize)> {
        let Handle { ino, appends, .. } = self.handle(handle)?;
        if self.open[&ino].leases.any(|lease| lease.has(Turn::Append)) {
            self.end_leases(ino, |lease| lease.has(Turn::Append))?;
        }
        let stored = self.store(ino, (!appends).then_some(offset), data);
        if !stored.is_ok_and(|(_, written)| written == data.len()) {
            self.expect_size_reset(ino);
        }
        stored.inspect(|&(start, written)| self.served.note_written_around(ino, start, written))
    }

    /// Returns where it wrote, and how much.
    fn store(&mut self, ino: Ino, offset: Option<u64>, data: &[u8]) -> Outcome<(u64, usize)> {
        let stored = self.reclaiming(|files| {
            let offset = offset.unwrap_or(files.current(ino)?.attributes.size);
            Ok((offset, files.volume.write(ino, offset, data)?))
        })?;
        self.exchange_sizes(ino)?;
        Ok(stored)
    }

    /// Makes a file, and every change of name so far, survive a crash of the host.
    pub fn sync(&mut self, ino: Ino) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.log_attributes(ino)?;
        self.volume.sync()
    }

    pub fn sync_all(&mut self) -> Outcome<()> {
        let written = self.open.iter().filter(|(_, file)| file.writers > 0).map(|(&ino, _)| ino);
        written.collect::<Vec<Ino>>().into_iter().try_for_each(|ino| self.exchange_sizes(ino))?;
        self.volume.log_all_attributes()?;
        self.volume.sync()
    }

    /// As `sync_all`, but only if a size or a name has changed.
    pub fn sync_growth(&mut self) -> Outcome<()> {
        if self.volume.is_sync_due() { self.sync_all() } else { Ok(()) }
    }

    pub fn truncate(&mut self, ino: Ino, size: u64) -> Outcome<()> {
        self.exclusively(ino, |volume| volume.truncate(ino, size))
    }

    pub fn allocate(&mut self, ino: Ino, offset: u64, length: u64, how: Allocation) -> Outcome<()> {
        self.reclaiming(|files| {
            files.exclusively(ino, |volume| volume.allocate(ino, offset, length, how))
        })
    }

    pub fn set_attributes(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Attributes),
    ) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.set_attributes(ino, change)?;
        self.end_writes_if_privileged(ino)
    }

    pub fn set_xattr(
        &mut self,
        ino: Ino,
        (name, value): (&[u8], &[u8]),
        flags: XattrFlags,
        is_in_group: impl FnOnce(u32) -> bool,
    ) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.set_xattr(ino, name, value, flags, is_in_group)?;
        self.end_writes_if_privileged(ino)
    }

    fn end_writes_if_privileged(&mut self, ino: Ino) -> Outcome<()> {
        let is_privileged = is_privileged(self.volume.inode(ino)?);
        self.end_leases(ino, |lease| is_privileged && lease.rights.write)
    }

    /// Does something that frees or zeroes a file's blocks, once no channel can reach them.
    fn exclusively(
        &mut self,
        ino: Ino,
        work: impl FnOnce(&mut Volume) -> Outcome<()>,
    ) -> Outcome<()> {
        self.end_leases(ino, |_| true)?;
        work(&mut self.volume)
    }

    fn settle(&mut self, ino: Ino) -> Outcome<()> {
        self.exclusively(ino, |volume| volume.settle(ino))
    }

    /// Files with no name that nobody has open. The kernel is about to let go of them.
    fn abandoned(&self) -> Vec<Ino> {
        self.volume.orphans().filter(|ino| !self.open.contains_key(ino)).collect()
    }

    pub fn room(&self) -> Room {
        let blocks = |ino| self.volume.inode(ino).map_or(0, Inode::blocks);
        let room = self.volume.room();
        Room {
            free_blocks: room.free_blocks + self.abandoned().into_iter().map(blocks).sum::<u64>(),
            ..room
        }
    }

    /// If `work` finds no room, takes back abandoned files and what open ones hold ahead of their
    /// ends, and tries again.
    pub fn reclaiming<T>(&mut self, mut work: impl FnMut(&mut Self) -> Outcome<T>) -> Outcome<T> {
        match work(self) {
            Err(Errno::NOSPC) => {}
            outcome => return outcome,
        }
        self.abandoned().into_iter().try_for_each(|ino| self.volume.unpin(ino, u64::MAX))?;
        for ino in self.open_inodes() {
            if !self.current(ino)?.is_settled() {
                self.settle(ino)?;
            }
        }
        work(self)
    }

    fn open_inodes(&self) -> Vec<Ino> {
        self.open.keys().copied().collect()
    }
}

/// The mode bits that a write by an ordinary user must clear.
pub fn privilege_bits(mode: u32) -> u32 {
    mode & (libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 })
}

/// Only the kernel knows whether a writer may keep those bits, so such a file is not written directly.
fn is_privileged(inode: &Inode) -> bool {
    privilege_bits(inode.attributes.mode) != 0 || inode.has_capabilities()
}
