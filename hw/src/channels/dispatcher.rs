//! Holds the waiting commands, and starts one for each turn, in the order that turns were given.
//!
//! Only `LARGE_REQUESTS` large requests of each direction are in the scheduler's queues at once, or fewer
//! in a core with few tags. The channels of further ones wait here in order, with no physical tag, and
//! small requests pass them. The driver's requests never wait.
//!
//! Latency: 6 cycles from a turn to its command.

use moneta_abi::command::Control;
use moneta_abi::media::LARGE_REQUESTS;
use moneta_abi::{BLOCK_BYTES, Tag};

use super::bookkeeper::{Counted, Enqueue, ReadyChannel, Take};
use super::messages::{Dispatch, Setup};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Waiting {
    pub command: Bits<64>,
    pub tag: VirtualTag,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Serving {
    Idle,
    /// The command RAM is spread over the whole chip, so it has a register on each side.
    Look,
    Load,
    Ask,
    /// Only a barrier can be refused, so only a barrier waits for the answer.
    Await,
    Verdict,
    Hand,
}

block! {
    /// Counts one direction's large requests, and queues the channels that have one too many.
    pub struct LargeLimit(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub started: Signal<In, bool>,
        pub released: Signal<In, bool>,
        /// A new request must be deferred.
        pub is_reached: Signal<Out, bool>,
        pub defer: Listen<ReadyChannel>,
        pub resume: Source<ReadyChannel>,
        limit: Constant<Bits<4>> = constant(LARGE_REQUESTS.min(config.tags.div_ceil(5))),
        queued: Gauge<4>,
        deferred: Fifo<ReadyChannel> = Fifo::new(config.channels),
        has_room: Signal<Local, bool>,
    }
}

impl Logic for LargeLimit {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, queued, deferred);
        self.queued.reset.next = self.reset.val();
        self.deferred.reset.next = self.reset.val();
        self.queued.rise.next = bits::<4>(0) + self.started.val();
        self.queued.fall.next = bits::<4>(0) + self.released.val();
        self.has_room.next = self.queued.level.val() != self.limit.val();
        self.is_reached.next = !self.has_room.val() || !self.deferred.empty.val();
        self.deferred.push.valid.next = self.defer.valid.val();
        self.deferred.push.item.next = self.defer.item.val();
        self.resume.valid.next = self.deferred.pop.valid.val() && self.has_room.val();
        self.resume.item.next = self.deferred.pop.item.val();
        self.deferred.pop.ready.next = self.resume.ready.val() && self.has_room.val();
    }
}

block! {
    pub struct Dispatcher(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub setup: Listen<Setup>,
        pub enqueue: Listen<Enqueue>,
        pub turn: Listen<ReadyChannel>,
        pub take: Source<Take>,
        pub taken: Signal<In, bool>,
        pub released: Signal<In, Counted>,
        pub dispatch: Source<Dispatch>,
        pub busy: Signal<Out, bool>,
        barrier: Constant<Bits<ADDRESS_BITS>> = constant(Control::Barrier as u64),
        small_bytes: Constant<Bits<20>> = constant(BLOCK_BYTES),
        commands: Ram<Waiting> = Ram::new(config.channels * Tag::COUNT),
        windows: Ram<Window> = Ram::new(config.channels),
        /// A channel has at most one turn at a time, so this cannot overflow.
        turns: Fifo<ReadyChannel> = Fifo::new(config.channels),
        large_reads: LargeLimit = LargeLimit::new(config),
        large_writes: LargeLimit = LargeLimit::new(config),
        serving: DFF<ReadyChannel>,
        is_resumed: DFF<bool>,
        state: Reg<Serving>,
        current: DFF<Dispatch>,
        command: Signal<Local, Command>,
        is_counted: Signal<Local, bool>,
        counted: Signal<Local, Counted>,
        may_defer: Signal<Local, bool>,
        deferring: Signal<Local, bool>,
    }
}

impl Logic for Dispatcher {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, serving, current, is_resumed);
        clock!(self, clock, commands, windows, turns, large_reads, large_writes);
        self.large_reads.reset.next = self.reset.val();
        self.large_writes.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.turns.reset.next = self.reset.val();

        self.windows.write_enable.next = self.setup.valid.val() && self.setup.item.val().enable;
        self.windows.write_address.next =
            bit_cast::<16, CHANNEL_BITS>(self.setup.item.val().channel);
        self.windows.write_data.next = self.setup.item.val().window;
        self.commands.write_enable.next = self.enqueue.valid.val();
        self.commands.write_address.next =
            (bit_cast::<16, CHANNEL_BITS>(self.enqueue.item.val().channel) << CHANNEL_TAGS_SHIFT)
                | bit_cast::<16, 6>(self.enqueue.item.val().position);
        self.commands.write_data.next.command = self.enqueue.item.val().command;
        self.commands.write_data.next.tag = self.enqueue.item.val().tag;
        self.turns.push.valid.next = self.turn.valid.val();
        self.turns.push.item.next = self.turn.item.val();

        self.commands.read_address.next = self.serving.q.val().into();
        self.windows.read_address.next = bit_cast::<16, CHANNEL_BITS>(self.serving.q.val().channel);
        self.command.next = self.current.q.val().command;

        self.dispatch.valid.next = self.state.q.val() == Serving::Hand;
        self.dispatch.item.next = self.current.q.val();
        self.take.item.next.channel = self.current.q.val().channel;
        self.take.item.next.large = self.command.val().length_less_one >= self.small_bytes.val();
        self.take.item.next.barrier = (self.command.val().operation == Operation::Control)
            && (self.command.val().address == self.barrier.val());
        self.is_counted.next = self.take.item.val().large
            && self.current.q.val().channel.any()
            && (self.command.val().operation != Operation::Control);
        self.counted.next.read =
            self.is_counted.val() && (self.command.val().operation == Operation::Read);
        self.counted.next.write =
            self.is_counted.val() && (self.command.val().operation != Operation::Read);
        self.take.item.next.counted = self.counted.val();

        self.may_defer.next = (self.state.q.val() == Serving::Ask) && !self.is_resumed.q.val();
        self.large_reads.defer.valid.next =
            self.may_defer.val() && self.counted.val().read && self.large_reads.is_reached.val();
        self.large_reads.defer.item.next = self.serving.q.val();
        self.large_writes.defer.valid.next =
            self.may_defer.val() && self.counted.val().write && self.large_writes.is_reached.val();
        self.large_writes.defer.item.next = self.serving.q.val();
        self.deferring.next =
            self.large_reads.defer.valid.val() || self.large_writes.defer.valid.val();
        self.take.valid.next = (self.state.q.val() == Serving::Ask) && !self.deferring.val();

        self.large_reads.started.next =
            self.dispatch.valid.val() && self.dispatch.ready.val() && self.counted.val().read;
        self.large_writes.started.next =
            self.dispatch.valid.val() && self.dispatch.ready.val() && self.counted.val().write;
        self.large_reads.released.next = self.released.val().read;
        self.large_writes.released.next = self.released.val().write;

        self.large_reads.resume.ready.next = self.state.q.val() == Serving::Idle;
        self.large_writes.resume.ready.next =
            self.large_reads.resume.ready.val() && !self.large_reads.resume.valid.val();
        self.turns.pop.ready.next =
            self.large_writes.resume.ready.val() && !self.large_writes.resume.valid.val();
        self.busy.next = !self.turns.empty.val() || (self.state.q.val() != Serving::Idle);

        match self.state.q.val() {
            Serving::Idle => {
                self.serving.d.next = self.turns.pop.item.val();
                self.is_resumed.d.next = !self.turns.pop.ready.val();
                if self.large_reads.resume.valid.val() {
                    self.serving.d.next = self.large_reads.resume.item.val();
                } else if self.large_writes.resume.valid.val() {
                    self.serving.d.next = self.large_writes.resume.item.val();
                }
                if self.turns.pop.valid.val() || self.is_resumed.d.val() {
                    self.state.d.next = Serving::Look;
                }
            }
            Serving::Look => self.state.d.next = Serving::Load,
            Serving::Load => {
                self.current.d.next.command = self.commands.read_data.val().command.into();
                self.current.d.next.window = self.windows.read_data.val();
                self.current.d.next.channel = self.serving.q.val().channel;
                self.current.d.next.tag = self.commands.read_data.val().tag;
                self.state.d.next = Serving::Ask;
            }
            Serving::Ask => {
                if self.deferring.val() {
                    self.state.d.next = Serving::Idle;
                } else if self.take.ready.val() && self.take.item.val().barrier {
                    self.state.d.next = Serving::Await;
                } else if self.take.ready.val() {
                    self.state.d.next = Serving::Hand;
                }
            }
            Serving::Await => self.state.d.next = Serving::Verdict,
            Serving::Verdict => {
                self.state.d.next = Serving::Idle;
                if self.taken.val() {
                    self.state.d.next = Serving::Hand;
                }
            }
            Serving::Hand => {
                if self.dispatch.ready.val() {
                    self.state.d.next = Serving::Idle;
                }
            }
        }
    }
}
