//! Commands on a channel: taking tags, ringing the doorbell and waiting for the status.

use std::hint::spin_loop;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use moneta_abi::control::Call;
use moneta_abi::memory::{self, SLICE_BYTES};
use moneta_abi::{Command, Completion, SharedMemory, Status, Tag};
use rustix::io::{Errno, Result};
use rustix::thread::futex;
use rustix::time::{ClockId, Timespec, clock_gettime};

use crate::daemon::call;

/// One call takes at most a quarter of the buffer at a time, and leaves the rest to other threads.
const MAX_TAGS: usize = Tag::COUNT / 4;
pub const SPINS_PER_CLOCK_READING: u32 = 64;
/// A sleeping thread wakes this often to see that the daemon is still there. The daemon itself gives
/// up on a device that does not answer.
pub const NAP_NS: u64 = 250_000_000;
pub const NAP: Timespec = Timespec { tv_sec: 0, tv_nsec: NAP_NS as _ };

pub fn nanoseconds(clock: ClockId) -> u64 {
    let now = clock_gettime(clock);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

/// Whether a call's error means that the daemon has gone.
pub fn is_gone(error: Errno) -> bool {
    matches!(error, Errno::NOTCONN | Errno::CONNABORTED | Errno::IO)
}

/// A daemon that was killed has not closed the channel, so this does, and nobody waits for it again.
#[cold]
pub fn note_if_gone(shared: &SharedMemory, error: Errno) -> bool {
    if is_gone(error) {
        shared.word(memory::CLOSED).store(1, SeqCst);
    }
    is_gone(error)
}

#[inline(always)]
pub fn ring(shared: &SharedMemory, tag: Tag, command: Command) {
    shared.word(memory::status(tag)).store(Status::Pending as u64, Relaxed);
    // The doorbell may be the device's own, which takes a plain store and no exchange.
    shared.word(memory::doorbell(tag)).store(command.0, Release);
    fence(SeqCst);
}

/// Whether the doorbells are the device's own.
fn is_mapped(shared: &SharedMemory) -> bool {
    shared.word(memory::BAR_PAGE).load(Relaxed) != 0
}

/// Whether the relay sleeps, although it must pass on this command or its end.
#[inline]
pub fn needs_waking(shared: &SharedMemory, completion: Option<Completion>) -> bool {
    shared.word(memory::RELAY_AWAKE).load(SeqCst) == 0
        && !(is_mapped(shared) && completion == Some(Completion::Dma))
}

/// Whether a doorbell is still in its slot.
pub fn is_untaken(shared: &SharedMemory, tag: Tag) -> bool {
    !is_mapped(shared) && shared.word(memory::doorbell(tag)).load(Relaxed) != 0
}

/// A way to wake the daemon's relay, which also finds out if the daemon has died.
pub trait Wake: Copy {
    fn wake(self) -> Result<()>;
}

/// Any open file of the mount.
impl Wake for BorrowedFd<'_> {
    fn wake(self) -> Result<()> {
        call(self, Call::Wake).map(drop)
    }
}

/// The set of a channel's tags that threads are using.
#[derive(Default)]
pub struct Tags(AtomicU64);

/// Neighbouring tags, and so a stretch of the buffer, for one thread's commands.
pub struct Slot<'a> {
    tags: &'a Tags,
    shared: &'a SharedMemory,
    first: Tag,
    held: u64,
}

impl Tags {
    /// Room for `bytes`, or for as many as can be had. `None` if every tag is in use.
    pub fn take<'a>(&'a self, shared: &'a SharedMemory, bytes: usize) -> Option<Slot<'a>> {
        let wanted = bytes.div_ceil(SLICE_BYTES).clamp(1, MAX_TAGS) as u32;
        let lowest_free_run = |busy: u64| {
            let first = Tag::new(busy.trailing_ones() as usize)?;
            let count = wanted.min((busy >> first.index()).trailing_zeros());
            Some((first, ((1 << count) - 1) << first.index()))
        };
        let busy = self
            .0
            .fetch_update(Acquire, Relaxed, |busy| Some(busy | lowest_free_run(busy)?.1))
            .ok()?;
        lowest_free_run(busy).map(|(first, held)| Slot { tags: self, shared, first, held })
    }

    /// One tag. The first is free unless another thread is in a call.
    #[inline(always)]
    pub fn take_one<'a>(&'a self, shared: &'a SharedMemory) -> Option<Slot<'a>> {
        let (first, held) = (Tag::FIRST, Tag::FIRST.bit());
        let is_free = self.0.fetch_or(held, Acquire) & held == 0;
        let first = if is_free { first } else { self.take_another(shared)? };
        Some(Slot { tags: self, shared, first, held: first.bit() })
    }

    /// Exactly `count` neighbouring tags, until `give_back`: the first, and the set of them.
    pub fn take_run(&self, count: usize) -> Option<(Tag, u64)> {
        let (last, run) =
            (Tag::COUNT.checked_sub(count)?, u64::MAX >> (Tag::COUNT - count.clamp(1, Tag::COUNT)));
        let lowest =
            |busy: u64| (busy.trailing_ones() as usize..=last).find(|at| busy & run << at == 0);
        let busy =
            self.0.fetch_update(Acquire, Relaxed, |busy| Some(busy | run << lowest(busy)?)).ok()?;
        lowest(busy).and_then(|at| Some((Tag::new(at)?, run << at)))
    }

    #[inline]
    pub fn give_back(&self, held: u64) {
        self.0.fetch_and(!held, Release);
    }

    #[cold]
    fn take_another(&self, shared: &SharedMemory) -> Option<Tag> {
        self.take(shared, 1).map(|slot| std::mem::ManuallyDrop::new(slot).first)
    }
}

impl Slot<'_> {
    /// Where its data lies in the channel's memory.
    #[inline]
    pub fn offset(&self) -> usize {
        memory::slice(self.first)
    }

    pub fn shared(&self) -> &SharedMemory {
        self.shared
    }

    pub fn capacity(&self) -> usize {
        self.held.count_ones() as usize * SLICE_BYTES
    }

    /// Rings a command, does `meanwhile`, and waits for the command's end. If the device may still be using the tags after an error, they are never given back.
    #[inline(always)]
    pub fn execute(
        &mut self,
        daemon: impl Wake,
        command: Command,
        meanwhile: impl FnOnce(),
    ) -> Result<Status> {
        ring(self.shared, self.first, command);
        meanwhile();
        let ended = self.wait(daemon, command.completion());
        if let Err(error) = ended
            && !note_if_gone(self.shared, error)
        {
            self.held = 0;
        }
        ended.and_then(|code| Status::from_code(code).ok_or(Errno::PROTO))
    }

    /// Out of line, so that a profile tells waiting from work.
    #[inline(never)]
    fn wait(&self, daemon: impl Wake, completion: Option<Completion>) -> Result<u64> {
        let status = self.shared.word(memory::status(self.first));
        let ended = || Some(status.load(SeqCst)).filter(|&code| code != Status::Pending as u64);
        let mut delay = Delay { slot: self, is_noted: false };
        if needs_waking(self.shared, completion) {
            delay.note_if_untaken();
            daemon.wake()?;
        }

        let mut started = None;
        while completion != Some(Completion::Sleep)
            && self.shared.word(memory::CLOSED).load(Relaxed) == 0
        {
            for _ in 0..SPINS_PER_CLOCK_READING {
                if let Some(code) = ended() {
                    return Ok(code);
                }
                spin_loop();
            }
            let advice = |word| self.shared.word(word).load(Relaxed);
            let untaken =
                if delay.note_if_untaken() { advice(memory::UNTAKEN_SPIN_NS) } else { u64::MAX };
            let now = nanoseconds(ClockId::Monotonic);
            if now - *started.get_or_insert(now) >= advice(memory::SPIN_NS).min(untaken) {
                break;
            }
        }

        delay.note_if_untaken();
        let sleepers = self.shared.word(memory::SLEEPERS);
        sleepers.fetch_or(self.first.bit(), SeqCst);
        if is_mapped(self.shared) && needs_waking(self.shared, None) {
            daemon.wake()?;
        }
        let code = loop {
            if let Some(code) = ended() {
                break code;
            }
            if self.shared.word(memory::CLOSED).load(SeqCst) != 0 {
                return Err(Errno::IO);
            }
            let word = self.shared.futex(memory::status(self.first));
            // Signals can cut every nap short, so any early waking without a status is checked too.
            futex::wait(word, futex::Flags::empty(), Status::Pending as u32, Some(&NAP)).ok();
            if ended().is_none() {
                daemon.wake()?;
            }
        };
        sleepers.fetch_and(!self.first.bit(), Relaxed);
        Ok(code)
    }
}

/// Tells the daemon how long a doorbell has waited, so that the wait counts as the device's lateness.
struct Delay<'a> {
    slot: &'a Slot<'a>,
    is_noted: bool,
}

impl Delay<'_> {
    /// Returns whether the doorbell is still in its slot.
    fn note_if_untaken(&mut self) -> bool {
        let Slot { shared, first, .. } = *self.slot;
        let is_untaken = is_untaken(shared, first);
        if is_untaken && !std::mem::replace(&mut self.is_noted, true) {
            shared
                .word(memory::waiting_since(first))
                .store(nanoseconds(ClockId::Monotonic), Relaxed);
        }
        is_untaken
    }
}

impl Drop for Delay<'_> {
    fn drop(&mut self) {
        if self.is_noted {
            self.slot.shared.word(memory::waiting_since(self.slot.first)).store(0, Relaxed);
        }
    }
}

impl Drop for Slot<'_> {
    #[inline]
    fn drop(&mut self) {
        self.tags.give_back(self.held);
    }
}
