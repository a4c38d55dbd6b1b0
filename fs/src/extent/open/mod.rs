//! Open files: their handles, and every operation on their contents, kept in step with what clients
//! are doing to them on the direct path.

mod cache;
mod direct;
mod fills;
mod growth;
mod lease;
mod leases;
mod store;
mod tokens;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use moneta_abi::ChannelId;
use moneta_abi::memory::{LeaseSlot, Token};
use moneta_abi::table::Rights;
use moneta_block::{BlockDevice, DirectAccess};
use moneta_driver::ChannelMemory;

use crate::extent::format::Attributes;
use crate::extent::volume::{Inode, Volume};
use crate::store::{ClientKey, HandleId, Ino};
use crate::{Error, Fault, Outcome};
use fills::FillHistory;
use lease::Leases;

/// A process that holds a channel.
struct Client {
    pid: u32,
    channel: ChannelId,
    memory: Arc<ChannelMemory>,
    /// It has the larger memory, and knows the answers that came with that.
    is_extended: bool,
    free_slots: Vec<LeaseSlot>,
    /// The file of each of its leases.
    leased: HashMap<LeaseSlot, Ino>,
}

#[derive(Clone, Copy)]
struct Handle {
    ino: Ino,
    rights: Rights,
    /// As far as the daemon has heard. The kernel does not report `fcntl`.
    appends: bool,
    /// Two processes have wanted its tokens at the same moment, so none gets one any more.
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

/// A mounted extent file system.
pub struct ExtentStore {
    pub(super) volume: Volume,
    access: Option<Arc<dyn DirectAccess>>,
    handles: HashMap<HandleId, Handle>,
    open: HashMap<Ino, OpenFile>,
    clients: HashMap<ClientKey, Client>,
    keys: HashMap<ChannelId, ClientKey>,
    fills: FillHistory,
    /// Pages with no block that a mapping may store to, each with the number of its latest fill.
    unbacked: BTreeMap<(Ino, u64), u64>,
    /// Handles, leases and fills take their numbers from this.
    last_number: u64,
}

impl ExtentStore {
    /// Replays the log, and finishes whatever a crash left open. A damaged file system is not changed.
    pub fn mount(device: Box<dyn BlockDevice>) -> Result<Self, Error> {
        Ok(Self {
            access: device.direct_access(),
            volume: Volume::mount(device)?,
            handles: HashMap::new(),
            open: HashMap::new(),
            clients: HashMap::new(),
            keys: HashMap::new(),
            fills: FillHistory::default(),
            unbacked: BTreeMap::new(),
            last_number: 0,
        })
    }

    fn channels(&self) -> Outcome<&dyn DirectAccess> {
        self.access.as_deref().ok_or(Fault::OPNOTSUPP)
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn handle(&self, handle: HandleId) -> Outcome<Handle> {
        self.handles.get(&handle).copied().ok_or(Fault::BADF)
    }

    /// An inode, with the size and times that direct writes have given it.
    pub(crate) fn current(&mut self, ino: Ino) -> Outcome<&Inode> {
        self.exchange_sizes(ino)?;
        self.volume.inode(ino)
    }

    fn open_handle(&mut self, ino: Ino, rights: Rights, appends: bool) -> Outcome<HandleId> {
        self.volume.pin(ino)?;
        let file = self.open.entry(ino).or_default();
        file.handles += 1;
        file.writers += usize::from(rights.write);
        let handle = self.next_number();
        let state = Handle { ino, rights, appends, is_contended: false, lacks_slot: false };
        self.handles.insert(handle, state);
        self.end_leases(ino, |lease| rights.write && lease.has(Token::Append))?;
        Ok(handle)
    }

    /// Takes an open's `O_APPEND` from a write that came through the kernel.
    pub(crate) fn note_appending(&mut self, handle: HandleId, appends: bool) -> Outcome<()> {
        let state = self.handles.get_mut(&handle).ok_or(Fault::BADF)?;
        if std::mem::replace(&mut state.appends, appends) == appends {
            return Ok(());
        }
        self.note_new_flags(handle)
    }

    /// Ends the open's leases, which go by its old flags.
    pub(crate) fn note_new_flags(&mut self, handle: HandleId) -> Outcome<()> {
        self.end_leases(self.handle(handle)?.ino, |lease| lease.handle == handle)
    }

    /// Returns where it wrote, and how much. If the open appends, `offset` is only the kernel's idea
    /// of the end, which a direct write may just have overtaken.
    fn write_around_cache(
        &mut self,
        handle: HandleId,
        offset: u64,
        data: &[u8],
    ) -> Outcome<(u64, usize)> {
        let Handle { ino, appends, .. } = self.handle(handle)?;
        if self.open[&ino].leases.any(|lease| lease.has(Token::Append)) {
            self.end_leases(ino, |lease| lease.has(Token::Append))?;
        }
        let stored = self.store(ino, (!appends).then_some(offset), data);
        if !stored.as_ref().is_ok_and(|&(_, written)| written == data.len()) {
            self.expect_size_reset(ino);
        }
        stored.inspect(|&(start, written)| self.fills.note_written_around(ino, start, written))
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

    pub(crate) fn truncate(&mut self, ino: Ino, size: u64) -> Outcome<()> {
        self.exclusively(ino, |volume| volume.truncate(ino, size))
    }

    pub(crate) fn change_attributes(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Attributes),
    ) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.set_attributes(ino, change)?;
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

    /// If `work` finds no room, takes back abandoned files and what open ones hold ahead of their
    /// ends, and tries again.
    pub(crate) fn reclaiming<T>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        match work(self) {
            Err(Fault::NOSPC) => {}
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
fn privilege_bits(mode: u32) -> u32 {
    mode & (libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 })
}

/// Only the kernel knows whether a writer may keep those bits, so such a file is not written directly.
fn is_privileged(inode: &Inode) -> bool {
    privilege_bits(inode.attributes.mode) != 0 || inode.has_capabilities()
}

#[cfg(test)]
impl ExtentStore {
    pub(crate) fn memory(&self, key: ClientKey) -> Arc<ChannelMemory> {
        Arc::clone(&self.clients[&key].memory)
    }
}
