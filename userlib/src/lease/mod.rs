//! Direct reads and writes of one open file, for as long as the daemon's lease on it lasts.

mod asynchronous;
mod explanation;
mod fallback;
mod growth;
mod offset;
mod quick;
mod tokens;
mod withheld;

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{OnceLock, PoisonError, RwLock};

use moneta_abi::control::{Answer, Call};
use moneta_abi::memory::{self, FallbackReason, LeaseSlot, Token};
use moneta_abi::{Command, Operation, SharedMemory, Status};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use rustix::time::ClockId;

use crate::channel::{Slot, nanoseconds};
use crate::daemon::{Daemon, Identity, call};
use crate::extents::{Extent, Extents};
use crate::{Client, vectored};
pub use explanation::Explanation;
pub use fallback::Fallback;
pub use offset::Claim;
pub use tokens::HeldToken;

/// Linux cuts longer transfers short, and leaving them to it gives its result.
const MAX_BYTES: usize = 0x7fff_f000;
/// A grant that is evicted this often before it can be used is not worth asking for again.
const MAX_GRANTS: usize = 4;

/// What a lease has seen of its open's offset.
#[derive(Default)]
struct OffsetHistory {
    /// Where its last read ended, or 0 if there was none or it met the end of the file.
    expected: AtomicU64,
    /// A guess has run past the end, so `expected` is no guide.
    has_misled: AtomicBool,
    /// Someone has pushed a claim past the end after the look. Only the kernel makes those one step.
    is_contended: AtomicBool,
}

pub struct Lease {
    client: Client,
    slot: LeaseSlot,
    number: u64,
    open: u64,
    /// As they were when the lease was taken. A change ends it.
    flags: OFlags,
    can_read: bool,
    /// At an offset of the caller's choice.
    can_write: bool,
    can_append: bool,
    /// The calls that have gone to the kernel, if the lease is withheld from a file open for writing.
    withheld_calls: Option<AtomicU64>,
    extents: RwLock<Extents>,
    /// Holes, for as long as the file has this many blocks. Their addresses mean nothing.
    holes: RwLock<(u64, Extents)>,
    identity: OnceLock<Option<Identity>>,
    offset: OffsetHistory,
    /// A size that the kernel is known to have, and the furthest that this lease has made the file grow.
    kernel_size: AtomicU64,
    own_end: AtomicU64,
    /// The set of tokens that the daemon has refused.
    refused_tokens: AtomicU64,
}

impl Lease {
    /// Fails if the file must go through the kernel for now: with `ACCESS`, if its daemon does not
    /// know the client.
    pub fn take(client: &Client, file: BorrowedFd) -> Result<Self, Errno> {
        client.channel.shared().ok_or(Errno::CHILD)?;
        let _alone = client.channel.without_writes(file);
        let answer = call(file, Call::LeaseOrWait { key: client.channel.key })?;
        let Answer::Opened { slot, lease: number, is_withheld, open } = answer else {
            return Err(Errno::PROTO);
        };
        // Only now: a later change ends the lease.
        let flags = rustix::fs::fcntl_getfl(file)?;
        let allows = |only| [only, OFlags::RDWR].contains(&(flags & OFlags::ACCMODE));
        // Only the kernel can enforce a limit.
        let writes =
            allows(OFlags::WRONLY) && !is_withheld && getrlimit(Resource::Fsize).current.is_none();
        Ok(Self {
            client: client.clone(),
            slot,
            number,
            open,
            flags,
            can_read: allows(OFlags::RDONLY) && !is_withheld,
            can_write: writes && !flags.contains(OFlags::APPEND),
            can_append: writes && flags.contains(OFlags::APPEND),
            withheld_calls: (is_withheld && allows(OFlags::WRONLY)).then(AtomicU64::default),
            extents: RwLock::default(),
            holes: RwLock::default(),
            identity: OnceLock::new(),
            offset: OffsetHistory::default(),
            kernel_size: AtomicU64::new(0),
            own_end: AtomicU64::new(0),
            refused_tokens: AtomicU64::new(0),
        })
    }

    /// Names the open among its daemon's. Duplicates of a descriptor have the same.
    pub fn open(&self) -> Result<u64, Fallback> {
        self.standing().map(|_| self.open)
    }

    /// Whether its writes are for [`append`](Self::append).
    pub fn appends(&self) -> bool {
        self.can_append
    }

    pub fn has_o_direct(&self) -> bool {
        self.flags.contains(OFlags::DIRECT)
    }

    fn is_read_only(&self) -> bool {
        self.flags & OFlags::ACCMODE == OFlags::RDONLY
    }

    #[inline(always)]
    fn syncs(&self) -> bool {
        self.flags.intersects(OFlags::DSYNC | OFlags::SYNC)
    }

    /// As `take`, for a file that may be anywhere. The key goes to no other daemon.
    pub(crate) fn take_if_served(client: &Client, file: BorrowedFd) -> Option<Self> {
        Daemon::serving(file)
            .filter(|&daemon| daemon == client.channel.daemon)
            .and_then(|_| Self::take(client, file).ok())
    }

    /// The channel's memory, while the lease lasts.
    #[inline(always)]
    fn standing(&self) -> Result<&SharedMemory, Fallback> {
        let shared = self.client.channel.shared().ok_or(Fallback::Stale)?;
        if shared.word(self.slot.number()).load(SeqCst) == self.number {
            Ok(shared)
        } else {
            Err(Fallback::Stale)
        }
    }

    /// Whether the lease stands, and lets a call of this kind go direct.
    pub fn admit(&self, file: BorrowedFd, write: bool) -> Result<&SharedMemory, Fallback> {
        if if write { self.can_write } else { self.can_read } {
            self.standing()
        } else {
            Err(self.refusal(file, write))
        }
    }

    /// `preadv`, of at most `most` bytes. `file` must be the open that the lease was taken on.
    pub fn read(
        &self,
        file: BorrowedFd,
        buffers: &mut [IoSliceMut],
        offset: u64,
        most: usize,
    ) -> Result<usize, Fallback> {
        let wanted =
            total(buffers.iter().map(|buffer| buffer.len()), offset).ok_or(Fallback::UNSURE)?;
        let (shared, wanted) = (self.admit(file, false)?, wanted.min(most));
        if wanted == 0 {
            return Ok(0);
        }
        let length =
            self.size(file, offset + wanted as u64)?.saturating_sub(offset).min(wanted as u64)
                as usize;
        if length == 0 {
            return Ok(0);
        }
        let mut slot = self.tags(shared, length)?;
        let (mut done, mut is_all_holes) = (0, true);
        while done < length {
            let (at, left) = (offset + done as u64, length - done);
            let (piece, is_hole) = self.with_grant(file, at, left, false, || {
                let Some(extent) = self.known_extent(at) else {
                    let hole = self.known_hole(shared, at);
                    return Ok(hole.map(|bytes| (bytes.min(left as u64) as usize, true)));
                };
                let piece = piece_of(extent, left, &slot);
                let is_done =
                    self.execute(file, &mut slot, Operation::Read, extent.address, piece)?;
                Ok(is_done.then_some((piece, false)))
            })?;
            // Had the lease ended first, these could be another file's blocks by now.
            self.standing()?;
            if is_hole {
                vectored::zero(buffers, done, piece);
            } else {
                vectored::scatter(buffers, done, piece, shared, slot.offset());
            }
            (done, is_all_holes) = (done + piece, is_all_holes && is_hole);
        }
        shared.word(memory::DIRECT_READS).fetch_add(1, Relaxed);
        shared.word(memory::HOLE_READS).fetch_add(is_all_holes.into(), Relaxed);
        Ok(length)
    }

    /// `pwritev`. `file` must be the open that the lease was taken on.
    pub fn write(
        &self,
        file: BorrowedFd,
        buffers: &[IoSlice],
        offset: u64,
    ) -> Result<usize, Fallback> {
        let shared = self.admit(file, true)?;
        let end = self.store(file, shared, buffers, offset)?;
        self.finish_write(file, shared).map(|()| (end - offset) as usize)
    }

    /// `writev` with `O_APPEND`, apart from moving the offset. Returns the new size. It has either
    /// been done once or not at all. No other thread may be appending through the open.
    pub fn append(&self, file: BorrowedFd, buffers: &[IoSlice]) -> Result<u64, Fallback> {
        let shared = self.standing()?;
        if !self.can_append || buffers.iter().all(|buffer| buffer.is_empty()) {
            return Err(Fallback::UNSURE);
        }
        let token = self.take_token(file, Token::Append)?;
        let end = match self.store(file, shared, buffers, self.known_size()?.0) {
            Ok(end) => end,
            Err(fallback) => {
                // The daemon then clears away whatever lies beyond the end.
                token.leave_in_use();
                return Err(fallback);
            }
        };
        drop(token);
        self.finish_write(file, shared).map(|()| end)
    }

    /// Moves a write's data and makes the file reach its end, which it returns.
    fn store(
        &self,
        file: BorrowedFd,
        shared: &SharedMemory,
        buffers: &[IoSlice],
        offset: u64,
    ) -> Result<u64, Fallback> {
        let length =
            total(buffers.iter().map(|buffer| buffer.len()), offset).ok_or(Fallback::UNSURE)?;
        let (mut slot, mut done) = (self.tags(shared, length)?, 0);
        let end = offset + length as u64;
        while done < length {
            let (at, left) = (offset + done as u64, length - done);
            done += self.with_grant(file, at, left, true, || {
                let Some(extent) = self.known_extent(at) else { return Ok(None) };
                let piece = piece_of(extent, left, &slot);
                vectored::gather(buffers, done, piece, shared, slot.offset());
                let _no_new_grants =
                    self.client.channel.gate.read().unwrap_or_else(PoisonError::into_inner);
                self.standing()?;
                if !self.execute(file, &mut slot, Operation::Write, extent.address, piece)? {
                    return Ok(None);
                }
                self.note_time(shared, nanoseconds(ClockId::Realtime)).map(|()| Some(piece))
            })?;
        }
        drop(slot);
        self.reach(file, shared, end, || last_byte(buffers)).map(|()| end)
    }

    /// Tells the daemon when a write was made. The caller shares the gate, so the slot is no other lease's.
    #[inline(always)]
    fn note_time(&self, shared: &SharedMemory, time: u64) -> Result<(), Fallback> {
        shared.word(self.slot.written_at()).store(time, SeqCst);
        self.standing().map(drop)
    }

    fn tags<'a>(&'a self, shared: &'a SharedMemory, length: usize) -> Result<Slot<'a>, Fallback> {
        let full = Fallback::Kernel(FallbackReason::ChannelFull);
        self.client.channel.tags.take(shared, length).ok_or(full)
    }

    fn finish_write(&self, file: BorrowedFd, shared: &SharedMemory) -> Result<(), Fallback> {
        if self.syncs() {
            rustix::fs::fdatasync(file).map_err(|_| Fallback::Failed)?;
        }
        shared.word(memory::DIRECT_WRITES).fetch_add(1, Relaxed);
        Ok(())
    }

    /// A size that the file has reached, and whether it is exact. The slot may have gone to another
    /// file, so this holds only if the lease still stands afterwards.
    #[inline(always)]
    fn size_in_slot(&self, shared: &SharedMemory) -> (u64, bool) {
        let told = shared.word(self.slot.size()).load(SeqCst);
        (told & !LeaseSlot::SIZE_IS_EXACT, told & LeaseSlot::SIZE_IS_EXACT != 0)
    }

    fn known_size(&self) -> Result<(u64, bool), Fallback> {
        let size = self.size_in_slot(self.standing()?);
        self.standing().map(|_| size)
    }

    /// It asks the daemon only if a client of the first release could have extended the file unseen.
    fn exact_size(&self, file: BorrowedFd) -> Result<u64, Fallback> {
        self.size(file, u64::MAX)
    }

    /// The file's size, or any that it has reached if that is at least `enough`.
    fn size(&self, file: BorrowedFd, enough: u64) -> Result<u64, Fallback> {
        match self.known_size()? {
            (size, is_exact) if is_exact || size >= enough => Ok(size),
            _ => {
                call(file, Call::RefreshSize)?;
                Ok(self.known_size()?.0)
            }
        }
    }

    fn known_extent(&self, offset: u64) -> Option<Extent> {
        self.extents.read().unwrap_or_else(PoisonError::into_inner).rest_from(offset)
    }

    /// The bytes from `offset` to the end of its hole. It holds only if the lease still stands afterwards.
    fn known_hole(&self, shared: &SharedMemory, offset: u64) -> Option<u64> {
        let (blocks, holes) = &*self.holes.read().unwrap_or_else(PoisonError::into_inner);
        let is_current = *blocks == shared.word(self.slot.blocks()).load(SeqCst);
        holes.rest_from(offset).filter(|_| is_current).map(|hole| hole.end - offset)
    }

    /// Tries `attempt`, which gives `None` if it needs a grant for `offset`.
    fn with_grant<T>(
        &self,
        file: BorrowedFd,
        offset: u64,
        length: usize,
        write: bool,
        mut attempt: impl FnMut() -> Result<Option<T>, Fallback>,
    ) -> Result<T, Fallback> {
        for grants in 0..=MAX_GRANTS {
            if grants > 0 {
                self.ask_for_grant(file, offset, length as u64, write)?;
            }
            if let Some(done) = attempt()? {
                return Ok(done);
            }
        }
        Err(Fallback::UNSURE)
    }

    #[cold]
    fn ask_for_grant(
        &self,
        file: BorrowedFd,
        offset: u64,
        length: u64,
        write: bool,
    ) -> Result<(), Fallback> {
        let _alone = self.client.channel.without_writes(file);
        let request =
            Call::Grant { key: self.client.channel.key, lease: self.number, offset, length, write };
        match call(file, request)? {
            Answer::Granted { offset, length, address } => {
                let mut extents = self.extents.write().unwrap_or_else(PoisonError::into_inner);
                extents.insert(Extent { offset, end: offset + length, address });
            }
            Answer::Hole { offset, length, blocks } => {
                let mut holes = self.holes.write().unwrap_or_else(PoisonError::into_inner);
                if std::mem::replace(&mut holes.0, blocks) != blocks {
                    holes.1.clear();
                }
                holes.1.insert(Extent { offset, end: offset + length, address: 0 });
            }
            _ => return Err(Fallback::UNSURE),
        }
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
    ) -> Result<bool, Fallback> {
        let command = Command::global(operation, address, length as u64).ok_or(Fallback::UNSURE)?;
        let completion = self.client.waiting.completion(slot.shared(), operation, length);
        match slot.execute(file, command.completing_by(completion), || {}) {
            Ok(Status::Ok) => Ok(true),
            Ok(Status::Miss | Status::Denied) => Ok(false),
            Ok(_) => Err(Fallback::UNSURE),
            Err(_) => Err(Fallback::Failed),
        }
    }
}

/// The bytes in a call, unless the kernel should judge it: none, too many, or too far out.
fn total(mut lengths: impl Iterator<Item = usize>, offset: u64) -> Option<usize> {
    let total =
        lengths.try_fold(0, usize::checked_add).filter(|total| (1..=MAX_BYTES).contains(total))?;
    (offset <= (i64::MAX as u64 - total as u64)).then_some(total)
}

fn last_byte(buffers: &[IoSlice]) -> u8 {
    buffers.iter().rev().find_map(|buffer| buffer.last().copied()).unwrap_or(0)
}

/// How much one command can move.
fn piece_of(extent: Extent, remaining: usize, slot: &Slot) -> usize {
    (extent.end - extent.offset).min(remaining.min(slot.capacity()) as u64) as usize
}
