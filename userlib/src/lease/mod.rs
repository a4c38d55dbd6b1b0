//! Direct reads and writes of one open file, for as long as the daemon's lease on it lasts.

mod asynchronous;
mod offset;
mod quick;
mod withheld;

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{OnceLock, PoisonError, RwLock};

use moneta_abi::control::{Answer, Call};
use moneta_abi::memory::{self, LeaseSlot};
use moneta_abi::{Command, Operation, Region, Status};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use rustix::time::ClockId;

use crate::channel::{Slot, is_gone, nanoseconds};
use crate::daemon::{Daemon, Identity, call};
use crate::extents::{Extent, Extents};
use crate::kernel_size::{raise_kernel_size, refresh_kernel_size};
use crate::{Client, vectored};
pub use offset::Claim;

/// Linux cuts longer transfers short, and leaving them to it gives its result.
const MOST_BYTES: usize = 0x7fff_f000;
/// A grant that is evicted this often before it can be used is not worth asking for again.
const MOST_GRANTS: usize = 4;

/// Why a call was not served directly. Any part of it that was done can safely be done again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detour {
    /// The lease has ended. Take another.
    Stale,
    /// Make the system call, which also finds the right error.
    Kernel,
    /// The daemon or the device has gone.
    Failed,
}

fn detour(error: Errno) -> Detour {
    match error {
        Errno::STALE => Detour::Stale,
        _ if is_gone(error) => Detour::Failed,
        _ => Detour::Kernel,
    }
}

pub struct Lease {
    client: Client,
    slot: LeaseSlot,
    number: u64,
    can_read: bool,
    can_write: bool,
    is_read_only: bool,
    /// The file was opened with `O_DSYNC` or `O_SYNC`.
    syncs: bool,
    /// The calls that have gone to the kernel, if the lease is withheld from a file open for writing.
    withheld_calls: Option<AtomicU64>,
    extents: RwLock<Extents>,
    identity: OnceLock<Option<Identity>>,
    offset: offset::Sightings,
}

impl Lease {
    /// Fails if the file must go through the kernel for now: with `ACCESS`, if its daemon does not
    /// know the client.
    pub fn take(client: &Client, file: BorrowedFd) -> Result<Self, Errno> {
        client.channel.region().ok_or(Errno::CHILD)?;
        let _alone = client.channel.without_writes(file);
        let key = client.channel.key;
        // An older daemon knows only the second call.
        let older = |error| {
            if error == Errno::NOTTY { call(file, Call::Lease { key }) } else { Err(error) }
        };
        let (slot, number, is_withheld) =
            match call(file, Call::LeaseOrWait { key }).or_else(older)? {
                Answer::Leased { slot, lease } => (slot, lease, false),
                Answer::Withheld { slot, lease } => (slot, lease, true),
                _ => return Err(Errno::PROTO),
            };
        // Only now: a later change to `O_APPEND` ends the lease.
        let flags = rustix::fs::fcntl_getfl(file)?;
        let allows = |only| [only, OFlags::RDWR].contains(&(flags & OFlags::ACCMODE));
        if flags.contains(OFlags::APPEND) {
            // The offset after an append comes from it. Later growth is reported to the kernel.
            refresh_kernel_size(file);
        }
        Ok(Self {
            client: client.clone(),
            slot,
            number,
            can_read: allows(OFlags::RDONLY) && !is_withheld,
            // Appends must be atomic among processes, and only the kernel can enforce a limit.
            can_write: allows(OFlags::WRONLY)
                && !is_withheld
                && !flags.contains(OFlags::APPEND)
                && getrlimit(Resource::Fsize).current.is_none(),
            is_read_only: !allows(OFlags::WRONLY),
            syncs: flags.intersects(OFlags::DSYNC | OFlags::SYNC),
            withheld_calls: (is_withheld && allows(OFlags::WRONLY)).then(AtomicU64::default),
            extents: RwLock::default(),
            identity: OnceLock::new(),
            offset: offset::Sightings::default(),
        })
    }

    /// As `take`, for a file that may be anywhere. The key goes to no other daemon.
    pub(crate) fn take_if_served(client: &Client, file: BorrowedFd) -> Option<Self> {
        Daemon::serving(file)
            .filter(|&daemon| daemon == client.channel.daemon)
            .and_then(|_| Self::take(client, file).ok())
    }

    /// The channel's memory, while the lease lasts.
    #[inline(always)]
    fn standing(&self) -> Result<&Region, Detour> {
        let region = self.client.channel.region().ok_or(Detour::Stale)?;
        if region.word(self.slot.number()).load(SeqCst) == self.number {
            Ok(region)
        } else {
            Err(Detour::Stale)
        }
    }

    /// Whether the lease stands, and lets a call of this kind go direct.
    pub fn admit(&self, file: BorrowedFd, write: bool) -> Result<&Region, Detour> {
        if if write { self.can_write } else { self.can_read } {
            self.standing()
        } else {
            Err(self.refusal(file))
        }
    }

    /// `preadv`, of at most `most` bytes. `file` must be the open that the lease was taken on.
    pub fn read(
        &self,
        file: BorrowedFd,
        buffers: &mut [IoSliceMut],
        offset: u64,
        most: usize,
    ) -> Result<usize, Detour> {
        let wanted =
            total(buffers.iter().map(|buffer| buffer.len()), offset).ok_or(Detour::Kernel)?;
        let (region, wanted) = (self.admit(file, false)?, wanted.min(most));
        if wanted == 0 {
            return Ok(0);
        }
        let length =
            self.size(file, offset + wanted as u64)?.saturating_sub(offset).min(wanted as u64)
                as usize;
        if length == 0 {
            return Ok(0);
        }
        let mut slot = self.client.channel.tags.take(region, length).ok_or(Detour::Kernel)?;
        let mut done = 0;
        while done < length {
            let at = offset + done as u64;
            let piece = self.with_grant(file, at, length - done, false, |extent| {
                let piece = piece_of(extent, length - done, &slot);
                Ok(self
                    .execute(file, &mut slot, Operation::Read, extent.address, piece)?
                    .then_some(piece))
            })?;
            // Had the lease ended first, these could be another file's blocks by now.
            self.standing()?;
            vectored::scatter(buffers, done, piece, region, slot.offset());
            done += piece;
        }
        region.word(memory::DIRECT_READS).fetch_add(1, Relaxed);
        Ok(length)
    }

    /// `pwritev`. `file` must be the open that the lease was taken on.
    pub fn write(
        &self,
        file: BorrowedFd,
        buffers: &[IoSlice],
        offset: u64,
    ) -> Result<usize, Detour> {
        let length =
            total(buffers.iter().map(|buffer| buffer.len()), offset).ok_or(Detour::Kernel)?;
        let region = self.admit(file, true)?;
        let mut slot = self.client.channel.tags.take(region, length).ok_or(Detour::Kernel)?;
        let mut done = 0;
        while done < length {
            let at = offset + done as u64;
            done += self.with_grant(file, at, length - done, true, |extent| {
                let piece = piece_of(extent, length - done, &slot);
                vectored::gather(buffers, done, piece, region, slot.offset());
                let _no_new_grants =
                    self.client.channel.gate.read().unwrap_or_else(PoisonError::into_inner);
                self.standing()?;
                if !self.execute(file, &mut slot, Operation::Write, extent.address, piece)? {
                    return Ok(None);
                }
                self.publish_write(file, region, nanoseconds(ClockId::Realtime), at + piece as u64)
                    .map(|()| Some(piece))
            })?;
        }
        self.finish_write(file, region).map(|()| length)
    }

    fn finish_write(&self, file: BorrowedFd, region: &Region) -> Result<(), Detour> {
        if self.syncs {
            rustix::fs::fdatasync(file).map_err(|_| Detour::Failed)?;
        }
        region.word(memory::DIRECT_WRITES).fetch_add(1, Relaxed);
        Ok(())
    }

    /// Tells the daemon when a write was made, and where it ended.
    #[inline]
    fn publish_write(
        &self,
        file: BorrowedFd,
        region: &Region,
        time: u64,
        end: u64,
    ) -> Result<(), Detour> {
        region.word(self.slot.written_at()).store(time, Relaxed);
        // Read first: the daemon may take this write's end in at any time, and not tell the kernel.
        let size = region.word(self.slot.size()).load(SeqCst) & !LeaseSlot::SIZE_IS_EXACT;
        region.word(self.slot.written_end()).fetch_max(end, SeqCst);
        let is_awaited = end > size && region.word(self.slot.is_watched()).load(SeqCst) != 0;
        // If the lease has ended, the daemon may have missed the growth, or else a repeat would not
        // see it as growth. Otherwise the write is done for good, whatever happens to the lease now.
        let standing = self.standing().map(drop);
        if is_awaited || standing.is_err() {
            raise_kernel_size(file, end);
        }
        standing
    }

    /// A size that the file has reached, and whether it is exact. The slot may have gone to another
    /// file, so this holds only if the lease still stands afterwards.
    #[inline(always)]
    fn size_in_slot(&self, region: &Region) -> (u64, bool) {
        let told = region.word(self.slot.size()).load(SeqCst);
        let written = region.word(self.slot.written_end()).load(SeqCst);
        (written.max(told & !LeaseSlot::SIZE_IS_EXACT), told & LeaseSlot::SIZE_IS_EXACT != 0)
    }

    fn known_size(&self) -> Result<(u64, bool), Detour> {
        let size = self.size_in_slot(self.standing()?);
        self.standing().map(|_| size)
    }

    /// It asks the daemon only if another open could have extended the file unseen.
    fn exact_size(&self, file: BorrowedFd) -> Result<u64, Detour> {
        self.size(file, u64::MAX)
    }

    /// The file's size, or any that it has reached if that is at least `enough`.
    fn size(&self, file: BorrowedFd, enough: u64) -> Result<u64, Detour> {
        match self.known_size()? {
            (size, is_exact) if is_exact || size >= enough => Ok(size),
            _ => {
                call(file, Call::RefreshSize).map_err(detour).and_then(|_| Ok(self.known_size()?.0))
            }
        }
    }

    fn known_extent(&self, offset: u64) -> Option<Extent> {
        self.extents.read().unwrap_or_else(PoisonError::into_inner).rest_from(offset)
    }

    /// Tries `attempt` on the extent at `offset`. It gives `None` if the device has no grant for it.
    fn with_grant(
        &self,
        file: BorrowedFd,
        offset: u64,
        length: usize,
        write: bool,
        mut attempt: impl FnMut(Extent) -> Result<Option<usize>, Detour>,
    ) -> Result<usize, Detour> {
        for grants in 0..=MOST_GRANTS {
            if grants > 0 {
                self.ask_for_grant(file, offset, length as u64, write)?;
            }
            let extent = self.known_extent(offset);
            if let Some(moved) = extent.map(&mut attempt).transpose()?.flatten() {
                return Ok(moved);
            }
        }
        Err(Detour::Kernel)
    }

    #[cold]
    fn ask_for_grant(
        &self,
        file: BorrowedFd,
        offset: u64,
        length: u64,
        write: bool,
    ) -> Result<(), Detour> {
        let _alone = self.client.channel.without_writes(file);
        let request =
            Call::Grant { key: self.client.channel.key, lease: self.number, offset, length, write };
        // Nothing would tell this process if a hole were filled, so holes are left to the kernel.
        let Answer::Granted { offset, length, address } = call(file, request).map_err(detour)?
        else {
            return Err(Detour::Kernel);
        };
        self.extents.write().unwrap_or_else(PoisonError::into_inner).insert(Extent {
            offset,
            end: offset + length,
            address,
        });
        Ok(())
    }

    /// Whether the command was done. If not, it needs a grant.
    fn execute(
        &self,
        file: BorrowedFd,
        slot: &mut Slot,
        operation: Operation,
        address: u64,
        length: usize,
    ) -> Result<bool, Detour> {
        let command = Command::global(operation, address, length as u64).ok_or(Detour::Kernel)?;
        match slot.execute(
            file,
            command.completing_by(self.client.waiting.completion(length)),
            || {},
        ) {
            Ok(Status::Ok) => Ok(true),
            Ok(Status::Miss | Status::Denied) => Ok(false),
            Ok(_) => Err(Detour::Kernel),
            Err(_) => Err(Detour::Failed),
        }
    }
}

/// The bytes in a call, unless the kernel should judge it: none, too many, or too far out.
fn total(mut lengths: impl Iterator<Item = usize>, offset: u64) -> Option<usize> {
    let total =
        lengths.try_fold(0, usize::checked_add).filter(|total| (1..=MOST_BYTES).contains(total))?;
    (offset <= (i64::MAX as u64 - total as u64)).then_some(total)
}

/// How much one command can move.
fn piece_of(extent: Extent, remaining: usize, slot: &Slot) -> usize {
    (extent.end - extent.offset).min(remaining.min(slot.capacity()) as u64) as usize
}
