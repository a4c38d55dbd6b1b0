//! What a file system must do for the front to mount it.

mod direct;
mod reasons;
mod types;

use std::ops::Range;
use std::sync::Arc;

use moneta_abi::table::Rights;
use moneta_block::Monitor;
use rustix::fs::XattrFlags;

pub use direct::{ClientKey, ClientUsage, DirectPath};
pub use reasons::KernelReason;
pub use types::{
    Allocation, AttributeChange, DirectoryEntry, HandleId, Ino, NewInode, NewTime, ROOT, Rename,
    SpaceUsage, Stat, Unbacked, WriteOptions,
};

use crate::{Fault, Outcome};

/// A tree of files. The front makes one call at a time, and the kernel has already checked permissions.
///
/// The methods that have a body are optional. A call that a store leaves out fails as on any file system
/// without that feature.
pub trait Store: Send {
    fn stat(&mut self, ino: Ino) -> Outcome<Stat>;

    fn set_attributes(&mut self, ino: Ino, change: AttributeChange) -> Outcome<()>;

    /// Keeps an inode even if it loses its last name, until as many `unpin`s have been counted.
    fn pin(&mut self, ino: Ino) -> Outcome<()>;

    fn unpin(&mut self, ino: Ino, count: u64) -> Outcome<()>;

    fn lookup(&self, directory: Ino, name: &[u8]) -> Outcome<Ino>;

    /// Without a name, the inode lasts only while it is pinned.
    fn create(&mut self, directory: Ino, name: Option<&[u8]>, new: NewInode) -> Outcome<Ino>;

    /// `unlink`, or with `is_directory`, `rmdir`.
    fn remove(&mut self, directory: Ino, name: &[u8], is_directory: bool) -> Outcome<()>;

    /// With `whiteout`, a whiteout of that user and group takes the old name in the same step.
    fn rename(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Outcome<()>;

    fn parent(&self, directory: Ino) -> Outcome<Ino>;

    /// The position that a directory's next new name will get.
    fn next_position(&self, directory: Ino) -> Outcome<u64>;

    /// Gives `add` the entries at these positions in order, until it returns false.
    fn list(
        &self,
        directory: Ino,
        positions: Range<u64>,
        add: &mut dyn FnMut(DirectoryEntry) -> bool,
    ) -> Outcome<()>;

    fn open(&mut self, ino: Ino, rights: Rights, appends: bool) -> Outcome<HandleId>;

    fn read(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>>;

    /// Returns where it wrote, and how much. That is at least one byte of any data.
    fn write(
        &mut self,
        handle: HandleId,
        offset: u64,
        data: &[u8],
        options: WriteOptions,
    ) -> Outcome<(u64, usize)>;

    /// The last descriptor or mapping of a handle has gone.
    fn release(&mut self, handle: HandleId) -> Outcome<()>;

    /// Makes a file, and every change of name so far, survive a crash of the host.
    fn sync(&mut self, ino: Ino) -> Outcome<()>;

    fn sync_all(&mut self) -> Outcome<()>;

    /// Whether the front should call `sync_all` within a second, since Linux does not pass `sync` on.
    fn is_sync_due(&self) -> bool;

    fn space_usage(&self) -> SpaceUsage;

    /// Closes whatever is still open, and makes everything stable. No call follows it.
    fn unmount(&mut self) -> Outcome<()>;

    /// A thread has closed one of a handle's descriptors.
    fn flush(&mut self, _handle: HandleId, _thread: u32) -> Outcome<()> {
        Ok(())
    }

    fn link(&mut self, _ino: Ino, _directory: Ino, _name: &[u8]) -> Outcome<()> {
        Err(Fault::PERM)
    }

    fn read_link(&self, _ino: Ino) -> Outcome<Vec<u8>> {
        Err(Fault::INVAL)
    }

    fn allocate(&mut self, _ino: Ino, _offset: u64, _length: u64, _: Allocation) -> Outcome<()> {
        Err(Fault::OPNOTSUPP)
    }

    /// `lseek` with `SEEK_DATA`, or with `SEEK_HOLE`. By default a file has no holes.
    fn seek(&mut self, ino: Ino, offset: u64, to_data: bool) -> Outcome<u64> {
        let size = self.stat(ino)?.size;
        if offset >= size { Err(Fault::NXIO) } else { Ok(if to_data { offset } else { size }) }
    }

    fn xattr(&self, _ino: Ino, _name: &[u8]) -> Outcome<Vec<u8>> {
        Err(Fault::NODATA)
    }

    /// Each name, ended by a zero.
    fn xattr_names(&self, _ino: Ino, _with_trusted: bool) -> Outcome<Vec<u8>> {
        Ok(Vec::new())
    }

    /// An access ACL also sets the mode, and takes away set-group-ID unless the caller `is_in_group`.
    fn set_xattr(
        &mut self,
        _ino: Ino,
        _name_and_value: (&[u8], &[u8]),
        _: XattrFlags,
        _is_in_group: &dyn Fn(u32) -> bool,
    ) -> Outcome<()> {
        Err(Fault::OPNOTSUPP)
    }

    fn remove_xattr(&mut self, _ino: Ino, _name: &[u8]) -> Outcome<()> {
        Err(Fault::NODATA)
    }

    /// One of an inode's paths from the root, for a message.
    fn path(&self, _ino: Ino) -> Option<Vec<u8>> {
        None
    }

    /// A read that fills the page cache for a mapping. It may fail with `ENOSPC` if stores to those pages
    /// might not fit. The front then drops the `unbacked` pages, and tries once more.
    fn fill_cache(&mut self, handle: HandleId, offset: u64, length: u64) -> Outcome<Vec<u8>> {
        self.read(handle, offset, length)
    }

    /// A write from the page cache. The kernel would not notice a short one, so that fails.
    fn write_back(&mut self, handle: HandleId, offset: u64, data: &[u8]) -> Outcome<()> {
        let (_, written) = self.write(handle, offset, data, WriteOptions::default())?;
        if written == data.len() { Ok(()) } else { Err(Fault::NOSPC) }
    }

    /// Whether the page cache may hold stores to a file that have not been written back.
    fn may_be_dirty(&self, _ino: Ino) -> bool {
        true
    }

    fn unbacked(&self) -> Unbacked {
        Unbacked::default()
    }

    fn note_dropped(&mut self, _pages: &Unbacked) {}

    /// The device's latency for the file data moved since the last call, if any reached the device.
    fn take_latency_ns(&mut self) -> Option<u64> {
        None
    }

    /// Without one the mount has no figures.
    fn monitor(&self) -> Option<Arc<dyn Monitor>> {
        None
    }

    /// Without one, all of a program's requests come through the kernel.
    fn direct_path(&mut self) -> Option<&mut dyn DirectPath> {
        None
    }
}
