//! The extent file system as the front sees it.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;

use moneta_abi::BLOCK_BYTES;
use moneta_abi::table::Rights;
use moneta_block::Monitor;
use rustix::fs::XattrFlags;

use super::{ExtentStore, Handle, privilege_bits};
use crate::extent::format::{Attributes, Time};
use crate::extent::volume::{Inode, blocks_of};
use crate::store::{
    Allocation, AttributeChange, DirectPath, DirectoryEntry, HandleId, Ino, NewInode, NewTime,
    ROOT, Rename, SpaceUsage, Stat, Store, Unbacked, WriteOptions,
};
use crate::{Outcome, process};

fn apply(change: AttributeChange, to: &mut Attributes) {
    let time = |time| match time {
        NewTime::At(time) => time.into(),
        NewTime::Now => Time::now(),
    };
    to.mode = change.mode.map_or(to.mode, |mode| to.mode & libc::S_IFMT | mode);
    to.uid = change.uid.unwrap_or(to.uid);
    to.gid = change.gid.unwrap_or(to.gid);
    to.accessed = change.accessed.map_or(to.accessed, time);
    to.modified = change.modified.map_or(to.modified, time);
}

impl Store for ExtentStore {
    fn stat(&mut self, ino: Ino) -> Outcome<Stat> {
        let inode = self.current(ino)?;
        let Attributes { mode, uid, gid, rdev, size, accessed, modified, changed, .. } =
            inode.attributes;
        let is_live_directory = inode.attributes.is_directory() && (inode.names > 0 || ino == ROOT);
        Ok(Stat {
            mode,
            uid,
            gid,
            rdev,
            links: if is_live_directory { 2 + inode.subdirectories } else { inode.names },
            size: if is_live_directory { BLOCK_BYTES } else { size },
            allocated_bytes: inode.blocks() * BLOCK_BYTES,
            accessed: accessed.into(),
            modified: modified.into(),
            changed: changed.into(),
        })
    }

    fn set_attributes(&mut self, ino: Ino, change: AttributeChange) -> Outcome<()> {
        self.expect_size_reset(ino);
        if let Some(size) = change.size {
            self.truncate(ino, size)?;
            if change == (AttributeChange { size: Some(size), ..AttributeChange::default() }) {
                return Ok(());
            }
        }
        self.change_attributes(ino, |attributes| apply(change, attributes))
    }

    fn pin(&mut self, ino: Ino) -> Outcome<()> {
        self.volume.pin(ino)
    }

    fn unpin(&mut self, ino: Ino, count: u64) -> Outcome<()> {
        self.volume.unpin(ino, count)
    }

    fn lookup(&self, directory: Ino, name: &[u8]) -> Outcome<Ino> {
        self.volume.lookup(directory, name)
    }

    fn create(&mut self, directory: Ino, name: Option<&[u8]>, new: NewInode) -> Outcome<Ino> {
        self.reclaiming(|files| files.volume.create(directory, name, new))
    }

    fn link(&mut self, ino: Ino, directory: Ino, name: &[u8]) -> Outcome<()> {
        self.volume.link(ino, directory, name)?;
        self.expect_size_reset(ino);
        Ok(())
    }

    fn remove(&mut self, directory: Ino, name: &[u8], is_directory: bool) -> Outcome<()> {
        self.volume.remove(directory, name, is_directory)
    }

    fn rename(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Outcome<()> {
        self.volume.rename_leaving(from, to, how, whiteout)
    }

    fn read_link(&self, ino: Ino) -> Outcome<Vec<u8>> {
        Ok(self.volume.inode(ino)?.target.to_vec())
    }

    fn parent(&self, directory: Ino) -> Outcome<Ino> {
        Ok(self.volume.inode(directory)?.parent)
    }

    fn next_position(&self, directory: Ino) -> Outcome<u64> {
        Ok(self.volume.entries(directory)?.end())
    }

    fn list(
        &self,
        directory: Ino,
        positions: Range<u64>,
        add: &mut dyn FnMut(DirectoryEntry) -> bool,
    ) -> Outcome<()> {
        for (position, name, ino) in self.volume.entries(directory)?.starting_at(positions.start) {
            let mode = self.volume.inode(ino)?.attributes.mode;
            if position >= positions.end || !add(DirectoryEntry { position, name, ino, mode }) {
                break;
            }
        }
        Ok(())
    }

    fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        self.volume.path(ino)
    }

    fn open(&mut self, ino: Ino, rights: Rights, appends: bool) -> Outcome<HandleId> {
        // The reply to a `chmod` may still be on its way, unless the kernel has yet to hear of the file.
        let may_be_reset = rights.write && self.volume.is_pinned(ino);
        let handle = self.open_handle(ino, rights, appends)?;
        if may_be_reset {
            self.expect_size_reset(ino);
        }
        Ok(handle)
    }

    fn write(
        &mut self,
        handle: HandleId,
        offset: u64,
        data: &[u8],
        options: WriteOptions,
    ) -> Outcome<(u64, usize)> {
        let ino = self.handle(handle)?.ino;
        let privileges = privilege_bits(self.volume.inode(ino)?.attributes.mode);
        if privileges != 0 && options.drops_privileges {
            self.change_attributes(ino, |attributes| attributes.mode &= !privileges)?;
        }
        self.volume.remove_capabilities(ino)?;
        self.note_appending(handle, options.appends)?;
        self.write_around_cache(handle, offset, data)
    }

    /// The process's leases through the handle end. If it has a duplicate, it takes new ones.
    fn flush(&mut self, handle: HandleId, thread: u32) -> Outcome<()> {
        let (ino, closer) =
            (self.handle(handle)?.ino, LazyCell::new(|| process::containing(thread)));
        self.end_leases(ino, |lease| {
            lease.handle == handle && closer.is_none_or(|pid| pid == lease.pid)
        })?;
        self.volume.log_attributes(ino)
    }

    fn release(&mut self, handle: HandleId) -> Outcome<()> {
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

    fn read(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        let ino = self.handle(handle)?.ino;
        self.exchange_sizes(ino)?;
        self.volume.read(ino, offset, length)
    }

    fn sync(&mut self, ino: Ino) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.log_attributes(ino)?;
        self.volume.sync()
    }

    fn sync_all(&mut self) -> Outcome<()> {
        let written = self.open.iter().filter(|(_, file)| file.writers > 0).map(|(&ino, _)| ino);
        written.collect::<Vec<Ino>>().into_iter().try_for_each(|ino| self.exchange_sizes(ino))?;
        self.volume.log_all_attributes()?;
        self.volume.sync()
    }

    fn allocate(&mut self, ino: Ino, offset: u64, length: u64, how: Allocation) -> Outcome<()> {
        self.reclaiming(|files| {
            files.exclusively(ino, |volume| volume.allocate(ino, offset, length, how))
        })
    }

    fn space_usage(&self) -> SpaceUsage {
        let blocks = |ino| self.volume.inode(ino).map_or(0, Inode::blocks);
        let room = self.volume.space_usage();
        SpaceUsage {
            free_blocks: room.free_blocks + self.abandoned().into_iter().map(blocks).sum::<u64>(),
            ..room
        }
    }

    fn is_sync_due(&self) -> bool {
        self.volume.is_sync_due()
    }

    fn seek(&mut self, ino: Ino, offset: u64, to_data: bool) -> Outcome<u64> {
        self.exchange_sizes(ino)?;
        self.volume.seek(ino, offset, to_data)
    }

    fn xattr(&self, ino: Ino, name: &[u8]) -> Outcome<Vec<u8>> {
        Ok(self.volume.inode(ino)?.xattr(name)?.into())
    }

    fn xattr_names(&self, ino: Ino, with_trusted: bool) -> Outcome<Vec<u8>> {
        Ok(self.volume.inode(ino)?.xattr_names(with_trusted))
    }

    fn set_xattr(
        &mut self,
        ino: Ino,
        (name, value): (&[u8], &[u8]),
        flags: XattrFlags,
        is_in_group: &dyn Fn(u32) -> bool,
    ) -> Outcome<()> {
        self.exchange_sizes(ino)?;
        self.volume.set_xattr(ino, name, value, flags, is_in_group)?;
        self.end_writes_if_privileged(ino)
    }

    fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> Outcome<()> {
        self.volume.remove_xattr(ino, name)
    }

    fn fill_cache(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        self.note_cached(handle)?;
        let ino = self.handle(handle)?.ino;
        if self.may_be_dirty(ino) {
            self.reclaiming(|files| {
                files.note_unbacked(ino, offset..offset.saturating_add(length))
            })?;
        }
        let data = self.read(handle, offset, length)?;
        self.fills.note_fill(ino, offset, &data);
        Ok(data)
    }

    fn write_back(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Outcome<()> {
        let ino = self.handle(handle)?.ino;
        let needed = if self.fills.any_is_behind(ino, offset, data.len()) { data.len() } else { 0 };
        let current = self.volume.read(ino, offset, needed as u64)?;
        let merged = self.fills.write_back(ino, offset, data, &current);
        let mut done = 0;
        while done < merged.len() {
            done += self.store(ino, Some(offset + done as u64), &merged[done..])?.1;
        }
        self.forget_unbacked(ino, blocks_of(&(offset..offset + done as u64)));
        Ok(())
    }

    fn may_be_dirty(&self, ino: Ino) -> bool {
        self.open.get(&ino).is_some_and(|file| file.is_cached && file.writers > 0)
    }

    /// Most such pages may only have been read. Dropping them from the cache settles that.
    fn unbacked(&self) -> Unbacked {
        let mut runs: Vec<(Ino, Range<u64>)> = Vec::new();
        for &(ino, block) in self.unbacked.keys() {
            let bytes = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
            match runs.last_mut() {
                Some((last, run)) if (*last, run.end) == (ino, bytes.start) => run.end = bytes.end,
                _ => runs.push((ino, bytes)),
            }
        }
        Unbacked { runs, last_fill: self.last_number }
    }

    fn note_dropped(&mut self, pages: &Unbacked) {
        self.unbacked.retain(|_, fill| *fill > pages.last_fill);
    }

    fn take_latency_ns(&mut self) -> Option<u64> {
        self.volume.take_data_ns()
    }

    fn monitor(&self) -> Option<Arc<dyn Monitor>> {
        self.volume.device().monitor()
    }

    fn direct_path(&mut self) -> Option<&mut dyn DirectPath> {
        self.access.is_some().then_some(self)
    }

    fn unmount(&mut self) -> Outcome<()> {
        let handles: Vec<HandleId> = self.handles.keys().copied().collect();
        handles.into_iter().try_for_each(|handle| self.release(handle))?;
        self.volume.unmount()
    }
}
