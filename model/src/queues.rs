//! The pipeline as a list of events in time order: channels served in turn, the permission check, and
//! a queue of requests for each direction, by the gateware's rules.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::command::Control;
use moneta_abi::counters::Counter;
use moneta_abi::link::Ticks;
use moneta_abi::media::LARGE_REQUESTS;
use moneta_abi::nand::Outcome;
use moneta_abi::widths::TAG_SHARE_SHIFT;
use moneta_abi::{
    BLOCK_BYTES, ChannelId, Command, Completion, Operation, Status, Tag, memory, table,
};
use moneta_driver::{ChannelMemory, Progress};

use crate::interrupts::Interrupts;
use crate::registers::{Counters, Settings};
use crate::request::{Action, Bounds, Role, Segment, decode};
use crate::table::Table;
use crate::timing::Timing;

pub const PHYSICAL_TAGS: usize = 64;
/// Small requests of one channel in the queues. One large request takes it all.
const QUOTA: u32 = 4;
pub const READS: usize = 0;
pub const WRITES: usize = 1;

/// Names a request by its physical tag.
pub type Index = usize;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    /// A doorbell has crossed the link.
    Arrive(usize),
    /// A request has been checked.
    Admit(Index),
    /// A pipeline can take a segment.
    Issue(usize),
    /// The oldest fetched segment has reached the ring.
    Send,
    /// The host can see a request's status.
    End(Index),
    /// A request has reached its NAND controller.
    FlashArrival(Index),
    /// A NAND controller may have something to do.
    FlashStep(u32),
}

#[derive(Clone, Default)]
pub struct Channel {
    pub memory: Option<Arc<ChannelMemory>>,
    pub enabled: bool,
    /// Its commands, of which the first `arrived` have reached the device.
    pub waiting: VecDeque<(Tag, Command)>,
    pub arrived: usize,
    pub running: u32,
    pub quota_used: u32,
    has_turn: bool,
    /// The direction whose count of large requests has one of this channel's.
    counted: Option<usize>,
}

impl Channel {
    pub fn memory(&self) -> Result<&ChannelMemory, &'static str> {
        self.memory.as_deref().ok_or("the device tried DMA to a channel whose memory is not mapped")
    }
}

#[derive(Clone, Copy)]
pub struct TaggedCommand {
    pub channel: usize,
    pub tag: Tag,
    pub command: Command,
    pub outcome: Result<Action, Status>,
    /// Bytes that have been cut into segments.
    pub done: u64,
    pub role: Role,
    /// One of its fragments could not be served.
    pub has_failed: bool,
    /// How the flash has ended it.
    pub flash_outcome: Option<Outcome>,
}

impl TaggedCommand {
    pub fn quota(&self) -> u32 {
        if self.command.length() > BLOCK_BYTES { QUOTA } else { 1 }
    }
}

#[derive(Default)]
pub struct Pipeline {
    pub queue: VecDeque<Index>,
    /// The set of requests that have entered it and not ended.
    running: u64,
    /// Clients' large requests in the queue, and the channels that wait to add theirs.
    large: usize,
    deferred: VecDeque<usize>,
    pub has_event: bool,
    pub free: Ticks,
}

/// All that a reset clears.
pub struct Core {
    pub settings: Settings,
    pub counters: Counters,
    pub interrupts: Interrupts,
    pub table: Table,
    pub timing: Timing,
    /// Equal times keep the order in which they were added.
    pub events: BinaryHeap<Reverse<(Ticks, u64, Event)>>,
    events_added: u64,
    pub channels: Vec<Channel>,
    turns: VecDeque<usize>,
    requests: [Option<TaggedCommand>; PHYSICAL_TAGS],
    tags_in_use: u64,
    /// On NAND, a busy channel must leave some tags free.
    pub shares_tags: bool,
    pub unadmitted: VecDeque<Index>,
    pub pipelines: [Pipeline; 2],
    /// Each direction's remote requests that have fragments still to be cut.
    pub initiator: [VecDeque<Index>; 2],
    /// Fetched segments: their requests, physical lines, and when their last words come.
    pub fetched: VecDeque<(Index, Segment, u32, Ticks)>,
    /// Each drain, with the set of requests that it waits for.
    drains: Vec<(Index, u64)>,
    pub probed: u64,
    pub progress: Progress,
}

impl Core {
    pub fn new() -> Self {
        Self {
            settings: Settings::new(),
            counters: Counters::default(),
            interrupts: Interrupts::new(),
            table: Table::new(),
            timing: Timing::default(),
            events: BinaryHeap::new(),
            events_added: 0,
            channels: vec![Channel::default(); ChannelId::LIMIT],
            turns: VecDeque::new(),
            requests: [None; _],
            tags_in_use: 0,
            shares_tags: false,
            unadmitted: VecDeque::new(),
            pipelines: Default::default(),
            initiator: Default::default(),
            fetched: VecDeque::new(),
            drains: Vec::new(),
            probed: 0,
            progress: Progress::default(),
        }
    }

    pub fn schedule(&mut self, time: Ticks, event: Event) {
        self.events_added += 1;
        self.events.push(Reverse((
            if self.settings.is_instant() { 0 } else { time },
            self.events_added,
            event,
        )));
    }

    pub fn request(&mut self, index: Index) -> &mut TaggedCommand {
        self.requests[index].as_mut().expect("events name only running requests")
    }

    pub fn ring(&mut self, now: Ticks, channel: usize, tag: Tag, command: Command) {
        let state = &mut self.channels[channel];
        if state.enabled && state.waiting.len() < Tag::COUNT {
            state.waiting.push_back((tag, command));
            let arrival = self.timing.doorbell(now);
            self.schedule(arrival, Event::Arrive(channel));
        } else {
            self.counters.add(Counter::DroppedDoorbells, 1);
        }
    }

    /// Gives a channel a turn if it may have one, and starts what the free tags allow.
    pub fn serve(&mut self, now: Ticks, channel: usize, bounds: Bounds) {
        let state = &mut self.channels[channel];
        if let Some(direction) = state.counted.take_if(|_| state.quota_used < QUOTA) {
            self.pipelines[direction].large -= 1;
        }
        self.offer_turn(channel);
        while let Some(channel) = (self.tags_in_use != u64::MAX).then(|| self.next_turn()).flatten()
        {
            let (state, index) =
                (&mut self.channels[channel], self.tags_in_use.trailing_ones() as usize);
            let (tag, command) =
                state.waiting.pop_front().expect("a channel with a turn has a command");
            let mut request = TaggedCommand {
                channel,
                tag,
                command,
                outcome: decode(command, tag, channel == 0, bounds),
                done: 0,
                role: Role::Local,
                has_failed: false,
                flash_outcome: None,
            };
            (state.arrived, state.has_turn) = (state.arrived - 1, false);
            (state.running, state.quota_used) =
                (state.running + 1, state.quota_used + request.quota());

            let cycles = self.check(&mut request);
            (self.requests[index], self.tags_in_use) =
                (Some(request), self.tags_in_use | 1 << index);
            let checked = self.timing.check(now, cycles);
            self.schedule(checked, Event::Admit(index));
            self.offer_turn(channel);
        }
    }

    /// The next channel whose command may start. A large one is counted, or else deferred.
    fn next_turn(&mut self) -> Option<usize> {
        loop {
            for (direction, pipeline) in self.pipelines.iter_mut().enumerate() {
                if pipeline.large < LARGE_REQUESTS
                    && let Some(channel) = pipeline.deferred.pop_front()
                {
                    pipeline.large += 1;
                    self.channels[channel].counted = Some(direction);
                    return Some(channel);
                }
            }
            let channel = self.turns.pop_front()?;
            let (_, command) = self.channels[channel].waiting[0];
            let direction = match command.operation() {
                _ if channel == 0 || command.length() <= BLOCK_BYTES => return Some(channel),
                Operation::Control => return Some(channel),
                Operation::Read => READS,
                _ => WRITES,
            };
            self.pipelines[direction].deferred.push_back(channel);
        }
    }

    fn offer_turn(&mut self, channel: usize) {
        let state = &mut self.channels[channel];
        let is_barrier = |command: Command| {
            command.operation() == Operation::Control
                && command.address() == Control::Barrier as u64
        };
        let can_start = state.arrived > 0
            && state.quota_used < QUOTA
            && !(self.shares_tags
                && state.running > self.tags_in_use.count_zeros() << TAG_SHARE_SHIFT)
            && (state.running == 0 || !is_barrier(state.waiting[0].1));
        if can_start && !std::mem::replace(&mut state.has_turn, true) {
            self.turns.push_back(channel);
        }
    }

    /// Checks a client's request, and returns the cycles that this takes.
    fn check(&mut self, request: &mut TaggedCommand) -> u64 {
        let Ok(action @ (Action::Read | Action::Write | Action::Zero)) = request.outcome else {
            return 0;
        };
        if request.channel == 0 {
            return 0;
        }
        let (status, cycles) = self.look_up(request.channel, request.command, action);
        if status != Status::Ok {
            request.outcome = Err(status);
        }
        self.count_lookup(cycles);
        cycles
    }

    /// The table's verdict on a command, and the cycles that the walk takes.
    pub fn look_up(&self, channel: usize, command: Command, action: Action) -> (Status, u64) {
        let right = if action == Action::Read { table::READABLE } else { table::WRITABLE };
        let (first, last) =
            (command.global_address(), command.global_address() + command.length() - 1);
        let (status, visited) =
            self.table.check(channel, first / BLOCK_BYTES, last / BLOCK_BYTES, right);
        (status, 4 + 2 * visited)
    }

    pub fn count_lookup(&mut self, cycles: u64) {
        self.counters.add(Counter::Lookups, 1);
        self.counters.add(Counter::LookupCycles, cycles);
    }

    /// Lets checked requests into the pipelines, in order, as far as the ordered mode allows.
    pub fn admit(&mut self, now: Ticks) {
        while let Some(&index) = self.unadmitted.front() {
            let TaggedCommand { outcome, channel, command, role, .. } = *self.request(index);
            match outcome {
                Err(_) | Ok(Action::Control(Control::Barrier)) => self.finish(now, index),
                Ok(Action::Control(Control::Drain)) => {
                    match self.pipelines[READS].running | self.pipelines[WRITES].running {
                        0 => self.finish(now, index),
                        running => self.drains.push((index, running)),
                    }
                }
                Ok(action) => {
                    let direction = if action == Action::Read { READS } else { WRITES };
                    let queued = self.pipelines.iter().any(|pipeline| !pipeline.queue.is_empty())
                        || self.initiator.iter().any(|queue| !queue.is_empty());
                    if self.settings.ordered
                        && (queued || self.pipelines[1 - direction].running != 0)
                    {
                        return;
                    }
                    self.count_admitted(action, channel, command.length());
                    match role {
                        Role::Local => self.pipelines[direction].queue.push_back(index),
                        _ => self.initiator[direction].push_back(index),
                    }
                    self.pipelines[direction].running |= 1 << index;
                    self.wake(now, direction);
                }
            }
            self.unadmitted.pop_front();
        }
    }

    pub fn count_admitted(&mut self, action: Action, channel: usize, length: u64) {
        let (all, of_clients, bytes) = match action {
            Action::Read => (Counter::Reads, Some(Counter::ClientReads), Counter::ReadBytes),
            Action::Write => (Counter::Writes, Some(Counter::ClientWrites), Counter::WrittenBytes),
            Action::Zero => (Counter::Zeroes, None, Counter::ZeroedBytes),
            Action::Control(_) => return self.counters.add(Counter::TableUpdates, 1),
        };
        self.counters.add(all, 1);
        self.counters.add(bytes, length);
        if let Some(counter) = of_clients.filter(|_| channel != 0) {
            self.counters.add(counter, 1);
        }
    }

    pub fn wake(&mut self, now: Ticks, direction: usize) {
        let pipeline = &mut self.pipelines[direction];
        if !pipeline.queue.is_empty() && !std::mem::replace(&mut pipeline.has_event, true) {
            let free = pipeline.free.max(now);
            self.schedule(free, Event::Issue(direction));
        }
    }

    /// Whether no request has been let through to this array and has yet to end.
    pub fn is_quiet(&self) -> bool {
        let running = self.pipelines[READS].running | self.pipelines[WRITES].running;
        let is_routed =
            |index: &Index| running >> index & 1 == 1 || self.unadmitted.contains(index);
        let is_local =
            |request: TaggedCommand| request.role == Role::Local && request.outcome.is_ok();
        !(0..PHYSICAL_TAGS).filter(is_routed).filter_map(|index| self.requests[index]).any(is_local)
    }

    /// Sends a status that follows no data.
    pub fn finish(&mut self, now: Ticks, index: Index) {
        let visible = self.timing.status(now);
        self.schedule(visible, Event::End(index));
    }

    /// Reports a request's end to the host, and returns its channel.
    pub fn end(&mut self, now: Ticks, index: Index) -> Result<usize, &'static str> {
        let request = self.requests[index].take().expect("a request ends once");
        let ran = if request.has_failed { Status::DmaError } else { Status::Ok };
        let outcome =
            request.flash_outcome.unwrap_or(Outcome::Failed(request.outcome.err().unwrap_or(ran)));
        let (state, status) = (&mut self.channels[request.channel], outcome.status());
        if matches!(request.command.completion(), Some(Completion::Forward | Completion::Sleep)) {
            let raises = self.interrupts.post(request.channel, request.tag, outcome.encode());
            self.counters.add(Counter::Interrupts, raises.into());
            self.progress.interrupt |= raises;
        } else {
            state.memory()?.word(memory::status(request.tag)).store(outcome.encode(), SeqCst);
            self.progress.statuses = true;
        }

        state.running -= 1;
        state.quota_used -= if request.done == 0 { request.quota() } else { 0 };
        self.tags_in_use &= !(1 << index);
        self.pipelines.iter_mut().for_each(|pipeline| pipeline.running &= !(1 << index));
        match status {
            Status::Ok => {}
            Status::Miss => self.counters.add(Counter::Misses, 1),
            Status::DmaError if request.flash_outcome.is_some() => {}
            Status::DmaError => self.counters.add(Counter::DmaErrors, 1),
            Status::Denied => self.counters.add(Counter::Denials, 1),
            _ => self.counters.add(Counter::Rejections, 1),
        }
        for (drain, awaited) in std::mem::take(&mut self.drains) {
            match awaited & !(1 << index) {
                0 => self.finish(now, drain),
                left => self.drains.push((drain, left)),
            }
        }
        Ok(request.channel)
    }
}
