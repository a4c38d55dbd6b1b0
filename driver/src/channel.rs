//! The driver's view of one open channel: which commands are out, and how long they take.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use hdrhistogram::Histogram;
use moneta_abi::{ChannelId, Command, Operation, Status, Tag, memory, status_word};
use rustix::thread::futex;
use rustix::time::{ClockId, clock_gettime};

use crate::ChannelMemory;

const MAX_WAIT_NS: u64 = 10_000_000_000;

/// It runs with the device locked, so it must be quick.
pub type Observer = Arc<dyn Fn(Command) + Send + Sync>;

/// Who rings a channel's doorbells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doorbells {
    /// A client, through the slots in the channel's memory.
    Relayed,
    /// The driver's caller, with `Device::ring`. The results come from `Device::take_done`.
    Local,
}

/// A command that has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Done {
    pub channel: ChannelId,
    pub tag: Tag,
    pub status: Status,
    /// From the doorbell store to the status being visible, on the back end's clock.
    pub latency_ns: u64,
}

/// Latencies of successful commands, in nanoseconds on the back end's clock.
#[derive(Clone, Debug)]
pub struct Latencies {
    pub reads: Histogram<u64>,
    pub writes: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        let empty = || Histogram::new(3).expect("three digits is a valid precision");
        Self { reads: empty(), writes: empty() }
    }
}

/// What clients have done with their channels.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// Calls served on the direct path, as the clients count them.
    pub direct_reads: u64,
    pub direct_writes: u64,
    /// Moved by the commands in `latencies`, and commands that missed in the permission table.
    pub bytes: u64,
    pub misses: u64,
    pub latencies: Latencies,
}

impl Usage {
    pub fn add(&mut self, other: &Self) {
        self.direct_reads = self.direct_reads.wrapping_add(other.direct_reads);
        self.direct_writes = self.direct_writes.wrapping_add(other.direct_writes);
        (self.bytes, self.misses) = (self.bytes + other.bytes, self.misses + other.misses);
        self.latencies.reads += &other.latencies.reads;
        self.latencies.writes += &other.latencies.writes;
    }
}

pub(crate) struct Channel {
    pub memory: Arc<ChannelMemory>,
    pub bus_address: u64,
    pub doorbells: Doorbells,
    /// The set of tags that have been rung and not seen to end.
    pub outstanding: u64,
    /// Counts the commands that have been rung, and those that have ended.
    pub events: u64,
    /// Its client can ring the device itself, unseen.
    pub is_mapped: bool,
    pub observer: Option<Observer>,
    /// The tags up to the one last relayed.
    had_turn: u64,
    rung: [(u64, Command); Tag::COUNT],
    usage: Usage,
}

impl Channel {
    pub fn new(memory: Arc<ChannelMemory>, bus_address: u64, doorbells: Doorbells) -> Self {
        let rung = [(0, Command(0)); Tag::COUNT];
        Self {
            memory,
            bus_address,
            doorbells,
            outstanding: 0,
            events: 0,
            is_mapped: false,
            observer: None,
            had_turn: 0,
            rung,
            usage: Usage::default(),
        }
    }

    /// Empties the next full doorbell slot, and returns what the client had stored there.
    pub fn take_doorbell(&mut self) -> Option<(Tag, Command)> {
        // Only reading an empty slot leaves its cache line shared with the client.
        let slots = self.memory.words::<{ Tag::COUNT }>(memory::doorbell(Tag::FIRST));
        let mut full = 0;
        for (line, slots) in slots.chunks_exact(8).enumerate() {
            if slots.iter().fold(0, |any, slot| any | slot.load(SeqCst)) != 0 {
                let bits = slots.iter().rev().map(|slot| u64::from(slot.load(SeqCst) != 0));
                full |= bits.fold(0, |byte, bit| byte << 1 | bit) << (8 * line);
            }
        }
        let tag = Tag::each_in(full & !self.had_turn).chain(Tag::each_in(full)).next()?;
        self.had_turn = tag.bit() | (tag.bit() - 1);
        // A swap would wait for the cache line. Only a client that rings a busy tag can lose by this.
        let command = Command(slots[tag.index()].load(SeqCst));
        slots[tag.index()].store(0, Release);
        Some((tag, command))
    }

    /// How long the client says that a doorbell has waited in its slot. A lie spoils only figures.
    pub fn waited_ns(&self, tag: Tag) -> u64 {
        match self.memory.word(memory::waiting_since(tag)).load(Relaxed) {
            0 => 0,
            since => {
                let now = clock_gettime(ClockId::Monotonic);
                (now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
                    .saturating_sub(since)
                    .min(MAX_WAIT_NS)
            }
        }
    }

    /// The tags of writes that lie in their slots, or have not been seen to end.
    pub fn pending_writes(&self) -> u64 {
        let is_pending = |&tag: &Tag| {
            let command = match self.memory.word(memory::doorbell(tag)).load(SeqCst) {
                0 if self.outstanding & tag.bit() == 0 => return false,
                0 => self.rung[tag.index()].1,
                word => Command(word),
            };
            command.operation() == Operation::Write
        };
        Tag::all().filter(is_pending).fold(0, |tags, tag| tags | tag.bit())
    }

    pub fn note_rung(&mut self, tag: Tag, command: Command, now_ns: u64) {
        // A quick client has seen the last status, and cleared it, before the driver looked.
        if self.outstanding & tag.bit() != 0 {
            self.note_ended(tag, Status::Ok, now_ns);
        }
        (self.outstanding, self.events) = (self.outstanding | tag.bit(), self.events + 1);
        self.rung[tag.index()] = (now_ns, command);
    }

    /// Looks for commands that have ended, and wakes the threads that sleep on them.
    pub fn reap(&mut self, channel: ChannelId, now_ns: u64, done: &mut Vec<Done>) {
        for tag in Tag::each_in(self.outstanding) {
            let status = Status::from_code(
                status_word::STATUS.get(self.memory.word(memory::status(tag)).load(SeqCst)),
            );
            if let Some(status) = status.filter(|&status| status != Status::Pending) {
                let latency_ns = self.note_ended(tag, status, now_ns);
                match self.doorbells {
                    Doorbells::Relayed => self.wake(tag.bit()),
                    Doorbells::Local => done.push(Done { channel, tag, status, latency_ns }),
                }
            }
        }
    }

    fn note_ended(&mut self, tag: Tag, status: Status, now_ns: u64) -> u64 {
        (self.outstanding, self.events) = (self.outstanding & !tag.bit(), self.events + 1);
        let (rung_at, command) = self.rung[tag.index()];
        let latency_ns = now_ns.saturating_sub(rung_at);
        if let Some(observer) = self.observer.as_ref().filter(|_| status == Status::Ok) {
            observer(command);
        }
        let Usage { bytes, misses, latencies, .. } = &mut self.usage;
        *misses += u64::from(status == Status::Miss);
        let latencies = match (status, command.operation()) {
            (Status::Ok, Operation::Read) => &mut latencies.reads,
            (Status::Ok, Operation::Write) => &mut latencies.writes,
            _ => return latency_ns,
        };
        *latencies += latency_ns;
        *bytes += command.length();
        latency_ns
    }

    fn wake(&self, tags: u64) {
        for tag in Tag::each_in(tags & self.memory.word(memory::SLEEPERS).load(SeqCst)) {
            // A sleeper also wakes by itself from time to time, so a failure costs only a delay.
            let word = self.memory.futex(memory::status(tag));
            futex::wake(word, futex::Flags::empty(), i32::MAX as u32).ok();
        }
    }

    /// Tells the client that nothing more will be answered.
    pub fn announce_closed(&self) {
        self.memory.word(memory::CLOSED).store(1, SeqCst);
        self.wake(u64::MAX);
    }

    pub fn usage(&self) -> Usage {
        Usage {
            direct_reads: self.memory.word(memory::DIRECT_READS).load(Relaxed),
            direct_writes: self.memory.word(memory::DIRECT_WRITES).load(Relaxed),
            ..self.usage.clone()
        }
    }
}
