//! A write beyond the end shows only once the daemon has taken it in, and the kernel then knows of it
//! too. `fs/src/extent/open/growth.rs` says why there are two ways to that.

use std::hint::spin_loop;
use std::os::fd::BorrowedFd;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::SharedMemory;
use moneta_abi::memory::{self, growth};
use rustix::fs::{AtFlags, SeekFrom, StatxFlags, fstat, seek, statx};
use rustix::io::Errno;
use rustix::thread::futex;
use rustix::time::ClockId;

use super::{Fallback, Lease};
use crate::channel::{NAP, SPINS_PER_CLOCK_READING, nanoseconds};

/// Two are enough, unless asynchronous writes keep ending meanwhile.
const MAX_TRIES: usize = 1000;
/// The relay may be busy with this many other clients' growth, each about as long as a doorbell may lie.
const MAX_AHEAD: u64 = 4;

impl Lease {
    /// Makes the file reach the end of data that is in place. If that fails, it has not grown.
    #[inline(always)]
    pub(super) fn reach(
        &self,
        file: BorrowedFd,
        shared: &SharedMemory,
        end: u64,
        last_byte: impl FnOnce() -> u8,
    ) -> Result<(), Fallback> {
        if end <= self.kernel_size.load(Relaxed) {
            Ok(())
        } else {
            self.grow(file, shared, end, last_byte())
        }
    }

    #[inline(never)]
    fn grow(
        &self,
        file: BorrowedFd,
        shared: &SharedMemory,
        end: u64,
        last_byte: u8,
    ) -> Result<(), Fallback> {
        let (size, _) = self.known_size()?;
        let known = if end <= size {
            // Whoever made it so long may still be telling the kernel.
            settled_kernel_size(file, end).min(size)
        } else {
            let _alone = self.client.channel.mailbox.lock().unwrap_or_else(PoisonError::into_inner);
            let fields = [growth::SLOT, growth::LEASE, growth::END, growth::LAST_BYTE];
            let values = [self.slot.index() as u64, self.number, end, last_byte.into()];
            fields.into_iter().zip(values).for_each(|(at, it)| shared.word(at).store(it, Relaxed));
            if !self.post(file, shared)? {
                self.park(file, shared)?;
                settled_kernel_size(file, end);
            }
            self.own_end.fetch_max(end, Relaxed);
            end
        };
        self.kernel_size.fetch_max(known, Relaxed);
        Ok(())
    }

    /// Gives the mailbox to the relay. False if it refuses.
    fn post(&self, file: BorrowedFd, shared: &SharedMemory) -> Result<bool, Fallback> {
        let word = |at| shared.word(at).load(SeqCst);
        shared.word(growth::STATE).store(growth::POSTED, SeqCst);
        let limit_ns =
            word(memory::SPIN_NS).min(word(memory::UNTAKEN_SPIN_NS).saturating_mul(MAX_AHEAD));
        let mut started = None;
        while word(memory::RELAY_AWAKE) != 0 {
            for _ in 0..SPINS_PER_CLOCK_READING {
                match word(growth::STATE) {
                    growth::POSTED | growth::TAKEN => spin_loop(),
                    answer => return Ok(answer == growth::DONE),
                }
            }
            let now = nanoseconds(ClockId::Monotonic);
            if now - *started.get_or_insert(now) >= limit_ns {
                break;
            }
        }
        self.sleep_on_mailbox(file, shared)
    }

    fn sleep_on_mailbox(&self, file: BorrowedFd, shared: &SharedMemory) -> Result<bool, Fallback> {
        let word = |at| shared.word(at).load(SeqCst);
        shared.word(growth::IS_ASLEEP).store(1, SeqCst);
        let mut should_call = word(memory::RELAY_AWAKE) == 0;
        while let state @ (growth::POSTED | growth::TAKEN) = word(growth::STATE) {
            if word(memory::CLOSED) != 0 {
                return Err(Fallback::Failed);
            }
            if std::mem::take(&mut should_call) {
                self.client.channel.wake_relay(file);
                continue;
            }
            let woken = futex::wait(
                shared.futex(growth::STATE),
                futex::Flags::empty(),
                state as u32,
                Some(&NAP),
            );
            should_call = matches!(woken, Err(Errno::TIMEDOUT | Errno::INTR));
        }
        shared.word(growth::IS_ASLEEP).store(0, Relaxed);
        Ok(word(growth::STATE) == growth::DONE)
    }

    /// Leaves the mailbox for the daemon to find under the inode's lock. It does unless the lease has ended.
    #[cold]
    fn park(&self, file: BorrowedFd, shared: &SharedMemory) -> Result<(), Fallback> {
        let state = shared.word(growth::STATE);
        state.store(growth::PARKED, SeqCst);
        ask_under_lock(file);
        state.compare_exchange(growth::PARKED, growth::EMPTY, SeqCst, SeqCst).ok();
        if self.sleep_on_mailbox(file, shared)? { Ok(()) } else { Err(Fallback::Stale) }
    }
}

/// Has the kernel ask the daemon for the size. The seek then fails, without moving the offset.
fn ask_under_lock(file: BorrowedFd) {
    seek(file, SeekFrom::End(i64::MIN)).ok();
}

/// The kernel's size, once it covers one that the file has reached. Linux discards the daemon's reply if
/// another call on the file overlaps it, so it may have to ask again.
fn settled_kernel_size(file: BorrowedFd, mut size: u64) -> u64 {
    let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    for _ in 0..MAX_TRIES {
        match statx(file, c"", cached, StatxFlags::SIZE).map(|about| about.stx_size) {
            Ok(known) if known < size => {}
            known => return known.unwrap_or(0),
        }
        // It may have been cut.
        size = size.min(fstat(file).map_or(0, |about| about.st_size as u64));
        ask_under_lock(file);
    }
    0
}
