//! Open files: their handles, and every operation on their contents, kept in step with what clients
//! are doing to them on the direct path.

mod clients;
mod leases;
mod reasons;
mod rollback;
mod served;

use std::cell::LazyCell;
use std::collections::HashMap;

use moneta_abi::table::Rights;
use moneta_driver::Driver;
use rustix::io::Errno;

pub use clients::ClientKey;
pub use reasons::KernelReason;

use crate::format::{Attributes, Ino};
use crate::volume::{Allocation, Inode, Room, Volume};
use crate::{Error, Outcome, process};
use clients::Client;
use leases::Leases;
use rollback::Sizes;
use served::Served;

/// Names one open file description.
pub type HandleId = u64;

#[derive(Clone, Copy)]
struct Handle {
    ino: Ino,
    rights: Rights,
    /// As far as the daemon has heard. The kernel does not report `fcntl`.
    appends: bool,
    /// Beyond the size that the kernel knows, a mapping gives SIGBUS and an asynchronous read nothing.
    needs_size: bool,
}

#[derive(Default)]
struct OpenFile {
    handles: usize,
    writers: usize,
    /// The page cache may hold some of it, which keeps it off the direct path.
    is_cached: bool,
    cache_fills: u64,
    sizes: Sizes,
    leases: Leases,
}

pub struct Files {
    pub volume: Volume,
    driver: Driver,
    handles: HashMap<HandleId, Handle>,
    open: HashMap<Ino, OpenFile>,
    clients: HashMap<ClientKey, Client>,
    served: Served,
    /// Handles and leases take their numbers from this.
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
            served: Served::default(),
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
        let sizes = Sizes::new(self.volume.inode(ino)?.attributes.size);
        let file =
            self.open.entry(ino).or_insert_with(|| OpenFile { sizes, ..OpenFile::default() });
        file.handles += 1;
        file.writers += usize::from(rights.write);
        let handle = self.next_number();
        self.handles.insert(handle, Handle { ino, rights, appends, needs_size: false });
        self.exchange_sizes(ino)?;
        Ok(handle)
    }

    /// Takes an open's `O_APPEND` from a write that came through the kernel.
    pub fn note_appending(&mut self, handle: HandleId, appends: bool) -> Outcome<()> {
        let state = self.handles.get_mut(&handle).ok_or(Errno::BADF)?;
        if appends && !state.appends {
            return self.begin_appending(handle);
        }
        state.appends = appends;
        Ok(())
    }

    /// Ends the open's leases, which would go on writing at its offset.
    pub fn begin_appending(&mut self, handle: HandleId) -> Outcome<()> {
        let state = self.handles.get_mut(&handle).ok_or(Errno::BADF)?;
        state.appends = true;
        let ino = state.ino;
        self.end_leases(ino, |lease| lease.handle == handle)
    }

    pub fn note_needing_size(&mut self, handle: HandleId) -> Outcome<()> {
        let state = self.handles.get_mut(&handle).ok_or(Errno::BADF)?;
        state.needs_size = true;
        let ino = state.ino;
        self.exchange_sizes(ino)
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
        let (is_last, has_writers) = (file.handles == 0, file.writers > 0);
        if is_last {
            self.open.remove(&ino);
        }
        let inode = self.current(ino)?;
        if !has_writers && !inode.is_settled() && inode.names > 0 {
            self.exclusively(ino, |volume| volume.settle(ino))?;
        }
        self.volume.unpin(ino, 1)
    }

    pub fn read(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        let ino = self.handle(handle)?.ino;
        self.exchange_sizes(ino)?;
        self.volume.read(ino, offset, length)
    }

    /// If the open appends, `offset` is only the kernel's idea of the end, which may be stale.
    pub fn write(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Outcome<usize> {
        let Handle { ino, appends, .. } = self.handle(handle)?;
        let (start, written) = self.store(ino, (!appends).then_some(offset), data)?;
        self.served.note_written_around(ino, start, written);
        self.note_kernel_size(ino, |size| size.max(offset + written as u64));
        if start != offset {
            let sizes = &mut self.open.get_mut(&ino).expect("a handle's file is open").sizes;
            sizes.unseen_end = sizes.unseen_end.max(start + written as u64);
        }
        Ok(written)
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

    /// A read that fills the page cache.
    pub fn fill_cache(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        self.note_cached(handle)?;
        let data = self.read(handle, offset, length)?;
        self.served.note_fill(self.handle(handle)?.ino, offset, &data);
        Ok(data)
    }

    /// A write from the page cache.
    pub fn write_back(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Outcome<usize> {
        let ino = self.handle(handle)?.ino;
        let needed =
            if self.served.any_is_behind(ino, offset, data.len()) { data.len() } else { 0 };
        let current = self.volume.read(ino, offset, needed as u64)?;
        let merged = self.served.write_back(ino, offset, data, &current);
        self.store(ino, Some(offset), &merged).map(|(_, written)| written)
    }

    /// Makes a file, and every change of name so far, survive a crash of the host.
    pub fn sync(&mut self, ino: Ino) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.log_attributes(ino)?;
        self.volume.sync()
    }

    pub fn sync_all(&mut self) -> Outcome<()> {
        self.open_inodes().into_iter().try_for_each(|ino| self.exchange_sizes(ino))?;
        self.volume.log_all_attributes()?;
        self.volume.sync()
    }

    pub fn truncate(&mut self, ino: Ino, size: u64) -> Outcome<()> {
        self.exclusively(ino, |volume| volume.truncate(ino, size))?;
        self.open
            .entry(ino)
            .and_modify(|file| file.sizes.unseen_end = size.min(file.sizes.unseen_end));
        Ok(())
    }

    pub fn allocate(&mut self, ino: Ino, offset: u64, length: u64, how: Allocation) -> Outcome<()> {
        self.reclaiming(|files| {
            files.exclusively(ino, |volume| volume.allocate(ino, offset, length, how))
        })?;
        if let Allocation::Reserve { keep_size: false } | Allocation::Zero { keep_size: false } =
            how
        {
            self.note_kernel_size(ino, |size| size.max(offset + length));
        }
        Ok(())
    }

    pub fn set_attributes(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Attributes),
    ) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.set_attributes(ino, change)?;
        if is_privileged(&self.volume.inode(ino)?.attributes) {
            self.end_leases(ino, |lease| lease.rights.write)?;
        }
        Ok(())
    }

    /// Takes a file off the direct path, because the page cache is about to hold some of it.
    pub fn note_cached(&mut self, handle: HandleId) -> Outcome<()> {
        let Handle { ino, needs_size, .. } = self.handles.get_mut(&handle).ok_or(Errno::BADF)?;
        let ino = *ino;
        *needs_size = true;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        (file.is_cached, file.cache_fills) = (true, file.cache_fills + 1);
        self.end_leases(ino, |lease| !lease.is_withheld)
    }

    /// Puts it back, on the word of a writer, who could spoil its contents anyway.
    pub fn note_uncached(&mut self, handle: HandleId, fills: u64) -> Outcome<()> {
        let Handle { ino, rights, .. } = self.handle(handle)?;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        if !rights.write || file.cache_fills != fills {
            return Err(Errno::BUSY);
        }
        file.is_cached = false;
        self.end_leases(ino, |lease| lease.is_withheld)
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

    /// Files with no name that nobody has open. The kernel is about to let go of them.
    fn abandoned(&self) -> Vec<Ino> {
        self.volume.orphans().filter(|ino| !self.open.contains_key(ino)).collect()
    }

    pub fn room(&self) -> Room {
        let blocks = |ino| self.volume.inode(ino).map_or(0, |inode| inode.extents.blocks());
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
                self.exclusively(ino, |volume| volume.settle(ino))?;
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
fn is_privileged(attributes: &Attributes) -> bool {
    privilege_bits(attributes.mode) != 0
}
