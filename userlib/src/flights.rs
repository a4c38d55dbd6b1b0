//! Commands that are in the device while their thread does something else.

use std::collections::VecDeque;
use std::hint::spin_loop;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use moneta_abi::{Command, Operation, Status, Tag, memory};
use rustix::io::Errno;
use rustix::thread::futex;
use rustix::time::ClockId;

use crate::Buffer;
use crate::channel::{NAP_NS, SPINS_PER_CLOCK_READING, is_untaken, nanoseconds, ring};
use crate::client::Channel;

/// Another thread may take the command that a watcher sleeps on before the daemon has woken it.
const MAX_SLEEP: Duration = Duration::from_millis(10);

/// One command. Dropped before its end, it keeps its buffer from ever being used again.
pub struct Flight {
    buffer: Option<Buffer>,
    command: Command,
    pub(crate) lease: u64,
    /// Its file was opened with `O_DSYNC`.
    syncs: bool,
}

impl Flight {
    /// A write must start while its thread shares the channel's gate.
    pub(crate) fn start(buffer: Buffer, command: Command, lease: u64, syncs: bool) -> Self {
        if let Some(shared) = buffer.channel.shared() {
            ring(shared, buffer.first, command);
            if command.operation() == Operation::Write {
                buffer.channel.unattended_writes.fetch_or(buffer.first.bit(), SeqCst);
            }
        }
        Self { buffer: Some(buffer), command, lease, syncs }
    }

    fn buffer(&self) -> &Buffer {
        self.buffer.as_ref().expect("only `into_buffer` takes it")
    }

    /// `None` if the daemon has gone, or this is a forked child.
    fn status(&self) -> Option<Status> {
        self.buffer().channel.status(self.buffer().first)
    }

    fn has_ended(&self) -> bool {
        self.status() != Some(Status::Pending)
    }

    /// The bytes that an ended flight moved. `None` if it must be done again, in one piece.
    ///
    /// No grant is gained while a write is in flight, so one that passed reached its own file. A read
    /// may have reached another's, unless its lease `still_stands`.
    pub fn land(
        &self,
        file: BorrowedFd,
        still_stands: impl FnOnce(&Self) -> bool,
    ) -> Option<usize> {
        let shared =
            self.buffer().channel.shared().filter(|_| self.status() == Some(Status::Ok))?;
        let (is_done, count) = if self.command.operation() == Operation::Write {
            (!self.syncs || rustix::fs::fdatasync(file).is_ok(), memory::DIRECT_WRITES)
        } else {
            (still_stands(self), memory::DIRECT_READS)
        };
        shared.word(count).fetch_add(is_done.into(), Relaxed);
        is_done.then_some(self.command.length() as usize)
    }

    /// For a flight that has ended.
    pub fn into_buffer(mut self) -> Buffer {
        let buffer = self.buffer.take().expect("only this takes it");
        buffer.channel.unattended_writes.fetch_and(!buffer.first.bit(), SeqCst);
        if let Some(shared) = buffer.channel.shared() {
            shared.word(memory::SLEEPERS).fetch_and(!buffer.first.bit(), Relaxed);
        }
        buffer
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        std::mem::forget(self.buffer.take());
    }
}

/// Flights, oldest first, each with its request. A request names an open file of its mount.
pub struct Flights<R> {
    each: VecDeque<(Flight, R)>,
    /// Since when none has been seen to end.
    quiet_since_ns: Option<u64>,
}

impl<R> Default for Flights<R> {
    fn default() -> Self {
        Self { each: VecDeque::new(), quiet_since_ns: None }
    }
}

impl<R: AsFd> Flights<R> {
    pub fn push(&mut self, flight: Flight, request: R) {
        self.each.push_back((flight, request));
    }

    pub fn requests(&self) -> impl ExactSizeIterator<Item = &R> {
        self.each.iter().map(|(_, request)| request)
    }

    /// The oldest that has ended. When the daemon dies, all soon have.
    pub fn take_ended(&mut self) -> Option<(Flight, R)> {
        let (oldest, request) = self.each.front()?;
        if let Some(index) = self.each.iter().position(|(flight, _)| flight.has_ended()) {
            self.quiet_since_ns = None;
            return self.each.remove(index);
        }
        let now = nanoseconds(ClockId::Monotonic);
        if now - *self.quiet_since_ns.get_or_insert(now) >= NAP_NS {
            self.quiet_since_ns = None;
            oldest.buffer().channel.wake_relay(request.as_fd());
        }
        None
    }

    /// `None` if there is nothing to wait for.
    pub fn watch(&self) -> Option<Watch> {
        let oldest = self.each.front()?.0.buffer();
        let buffers = self.each.iter().map(|(flight, _)| flight.buffer());
        let beside = buffers.filter(|buffer| Arc::ptr_eq(&buffer.channel, &oldest.channel));
        Some(Watch {
            channel: Arc::clone(&oldest.channel),
            oldest: oldest.first,
            tags: beside.fold(0, |tags, buffer| tags | buffer.first.bit()),
        })
    }
}

/// A way to wait for flights that does not keep other threads from them.
pub struct Watch {
    channel: Arc<Channel>,
    oldest: Tag,
    tags: u64,
}

impl Watch {
    /// Returns when one may have ended, or after at most `longest`. False if a signal cut it short.
    pub fn wait(&self, longest: Duration) -> bool {
        let Some(shared) = self.channel.shared() else { return true };
        let is_pending = |tag| self.channel.status(tag) == Some(Status::Pending);
        let advice = |word| Duration::from_nanos(shared.word(word).load(Relaxed));
        let started = nanoseconds(ClockId::Monotonic);
        let spun = loop {
            for _ in 0..SPINS_PER_CLOCK_READING / self.tags.count_ones() {
                if !Tag::each_in(self.tags).all(is_pending) {
                    return true;
                }
                spin_loop();
            }
            let spun = Duration::from_nanos(nanoseconds(ClockId::Monotonic) - started);
            if spun >= longest.min(advice(memory::SPIN_NS))
                || is_untaken(shared, self.oldest) && spun >= advice(memory::UNTAKEN_SPIN_NS)
            {
                break spun;
            }
        };

        shared.word(memory::SLEEPERS).fetch_or(self.oldest.bit(), SeqCst);
        let nap = longest.saturating_sub(spun).min(MAX_SLEEP).try_into().ok();
        let word = shared.futex(memory::status(self.oldest));
        futex::wait(word, futex::Flags::empty(), Status::Pending as u32, nap.as_ref())
            != Err(Errno::INTR)
    }
}
