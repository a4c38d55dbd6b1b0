//! A write that makes its file longer tells the daemon, and then the kernel, before it returns.
//! `fs/src/open/kernel_size.rs` says why there are two ways to tell the kernel.

use std::hint::spin_loop;
use std::os::fd::BorrowedFd;
use std::sync::PoisonError;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::Region;
use moneta_abi::memory::{self, LeaseSlot, growth};
use rustix::fs::{AtFlags, SeekFrom, StatxFlags, fstat, seek, statx};
use rustix::time::ClockId;

use super::{Fallback, Lease};
use crate::channel::{NAP_NS, SPINS_PER_CLOCK_READING, is_mapped, nanoseconds};

/// Two are enough, unless asynchronous writes keep ending meanwhile.
const MAX_TRIES: usize = 1000;
/// The relay may be busy with this many other clients' growth, each about as long as it takes to see a doorbell.
const MAX_AHEAD: u64 = 4;

/// What a lease knows of the kernel's size.
#[derive(Default)]
pub(super) struct KernelSize {
    at_least: AtomicU64,
    /// The resets that it has waited out. The daemon's epoch starts at 1.
    resets: AtomicU64,
}

impl Lease {
    /// Tells the daemon when a write was made, and where it ended. The caller shares the channel's
    /// gate, and has seen the lease stand since it took that, so the slot is no other lease's.
    #[inline(always)]
    pub(super) fn publish(&self, region: &Region, time: u64, end: u64) -> Result<(), Fallback> {
        region.word(self.slot.written_at()).store(time, Relaxed);
        let before = region.word(self.slot.written_end()).fetch_max(end, SeqCst);
        if before & LeaseSlot::IS_SEALED == 0 { Ok(()) } else { Err(Fallback::Stale) }
    }

    /// Sees to it that the kernel's size covers a published write. If the lease has ended meanwhile,
    /// the write may have been cut off again.
    #[inline(always)]
    pub(super) fn show_size(
        &self,
        file: BorrowedFd,
        region: &Region,
        end: u64,
        last_byte: impl FnOnce() -> u8,
    ) -> Result<(), Fallback> {
        if end <= self.kernel_size.at_least.load(Relaxed) {
            return Ok(());
        }
        self.raise_kernel_size(file, region, end, last_byte())
    }

    #[inline(never)]
    fn raise_kernel_size(
        &self,
        file: BorrowedFd,
        region: &Region,
        end: u64,
        last_byte: u8,
    ) -> Result<(), Fallback> {
        let KernelSize { at_least, resets } = &self.kernel_size;
        let resets_now = || region.word(self.slot.size_epoch()).load(SeqCst).wrapping_sub(1);
        let is_inside =
            end <= region.word(self.slot.size()).load(SeqCst) & !LeaseSlot::SIZE_IS_EXACT;
        let (before, found) = (resets_now(), is_inside.then(|| cached_size(file)).flatten());
        let mut size = found.unwrap_or(0).max(end);
        let is_shown = before == resets.load(Relaxed)
            && (found == Some(size) || self.post_growth(file, region, end, last_byte))
            && before == resets_now()
            && self.standing().is_ok();
        if !is_shown {
            size = refresh_under_lock(file, end);
            self.standing()?;
            resets.store(before, Relaxed);
        }
        at_least.fetch_max(size, Relaxed);
        Ok(())
    }

    /// Has the relay tell the kernel, with no system call here. False if it will not, or not soon.
    fn post_growth(&self, file: BorrowedFd, region: &Region, end: u64, last_byte: u8) -> bool {
        let (channel, word) = (&self.client.channel, |at| region.word(at).load(SeqCst));
        if word(memory::RELAY_AWAKE) == 0 {
            // Nothing else wakes it for a client that rings the device itself.
            if is_mapped(region) {
                channel.wake_relay(file);
            }
            return false;
        }
        let _alone = channel.mailbox.lock().unwrap_or_else(PoisonError::into_inner);
        let fields = [growth::SLOT, growth::LEASE, growth::END, growth::LAST_BYTE];
        let values = [self.slot.index() as u64, self.number, end, last_byte.into()];
        fields
            .into_iter()
            .zip(values)
            .for_each(|(at, value)| region.word(at).store(value, Relaxed));
        let state = region.word(growth::STATE);
        state.store(growth::POSTED, SeqCst);

        let limit_ns =
            word(memory::SPIN_NS).min(word(memory::UNTAKEN_SPIN_NS).saturating_mul(MAX_AHEAD));
        let (mut started, mut checks) = (None, 1);
        while word(memory::CLOSED) == 0 {
            for _ in 0..SPINS_PER_CLOCK_READING {
                match state.load(SeqCst) {
                    growth::POSTED | growth::TAKEN => spin_loop(),
                    answer => return answer == growth::DONE,
                }
            }
            let now = nanoseconds(ClockId::Monotonic);
            let waited_ns = now - *started.get_or_insert(now);
            if waited_ns < limit_ns && word(memory::RELAY_AWAKE) != 0 {
                continue;
            }
            if state.compare_exchange(growth::POSTED, growth::EMPTY, SeqCst, SeqCst).is_ok() {
                break;
            }
            // The relay has taken it. Its word must not reach the kernel after a later truncation.
            rustix::thread::sched_yield();
            if waited_ns >= checks * NAP_NS {
                checks += 1;
                channel.wake_relay(file);
            }
        }
        false
    }
}

/// It asks no daemon.
fn cached_size(file: BorrowedFd) -> Option<u64> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    statx(file, c"", flags, StatxFlags::SIZE).ok().map(|about| about.stx_size)
}

/// Has the kernel ask the daemon, until it knows a size that the file has reached. Returns what it knows.
///
/// `fstat` is not enough: Linux discards its reply if another call on the file overlaps it.
#[cold]
fn refresh_under_lock(file: BorrowedFd, mut size: u64) -> u64 {
    for _ in 0..MAX_TRIES {
        // This asks for the size under the inode's lock, and then fails without moving the offset.
        seek(file, SeekFrom::End(i64::MIN)).ok();
        match cached_size(file) {
            // It may have been cut.
            Some(known) if known < size => {
                size = size.min(fstat(file).map_or(0, |it| it.st_size as u64))
            }
            known => return known.unwrap_or(0),
        }
    }
    0
}
