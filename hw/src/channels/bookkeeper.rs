//! Keeps each channel's counts, and decides when a channel gets a turn.
//!
//! One event is handled in every cycle, and stores go first, so they never wait. A channel gets a
//! turn while it has a command waiting, fewer than [`QUOTA`] requests in the scheduler's queues, none
//! of them large, and no barrier waiting for earlier requests.
//!
//! Latency: 1 cycle from an event to its outputs.

use moneta_abi::registers::{CHANNEL_PROBE, CHANNEL_SETUP, DOORBELL, channel_probe};

use super::Setup;
use crate::prelude::*;
use crate::wire::wire_struct;

/// A busy channel delays its neighbours by at most this many requests in the queues. Four small ones
/// keep the link full, and so does one large one.
const QUOTA: usize = 4;

/// A command, and its place in its channel's queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Enqueue {
    pub command: Bits<64>,
    pub tag: VirtualTag,
    pub position: Bits<6>,
    pub channel: Channel,
}

/// A channel to serve, and the place of its oldest command.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Turn {
    pub position: Bits<6>,
    pub channel: Channel,
}

/// Asks to start a channel's oldest command.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Take {
    pub channel: Channel,
    pub barrier: bool,
    pub large: bool,
}

wire_struct! {
    Probed {
        channel: Channel = channel_probe::CHANNEL,
        idle: bool = channel_probe::IDLE,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Account {
    /// The place of the oldest waiting command.
    pub head: Bits<6>,
    pub waiting: Bits<7>,
    /// Requests started and not yet retired, and those of them still in the scheduler's queues.
    pub running: Bits<7>,
    pub queued: Bits<3>,
    pub enabled: bool,
    /// A turn has been given and not yet used.
    pub has_turn: bool,
    /// The oldest command is a barrier that found requests running.
    pub parked: bool,
    /// The last request started is a large one.
    pub large: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Event {
    Nothing,
    Doorbell,
    Setup,
    Probe,
    Retired,
    Issued,
    Take,
}

block! {
    pub struct Bookkeeper(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub store: Listen<Store>,
        pub retired: Sink<Retired>,
        pub issued: Sink<Channel>,
        pub take: Sink<Take>,
        /// In the cycle after a `take`: the command may start.
        pub taken: Signal<Out, bool>,
        pub setup: Notify<Setup>,
        pub enqueue: Notify<Enqueue>,
        pub turn: Notify<Turn>,
        pub probed: Signal<Out, Probed>,
        pub dropped: Signal<Out, bool>,
        pub ready: Signal<Out, bool>,
        doorbells_end: Constant<RegisterOffset> = constant(DOORBELL.at(DOORBELL.count)),
        setup_offset: Constant<RegisterOffset> = constant(CHANNEL_SETUP.offset),
        probe_offset: Constant<RegisterOffset> = constant(CHANNEL_PROBE.offset),
        last_channel: Constant<Channel> = constant(config.channels - 1),
        quota: Constant<Bits<3>> = constant(QUOTA),
        accounts: Table<Account> = Table::new(config.channels),
        happened: Reg<Event>,
        channel: DFF<Channel>,
        stored: DFF<Store>,
        /// Of a `Take`, that it is a barrier. Of a `Retired`, that it was scheduled.
        flag: DFF<bool>,
        taking_large: DFF<bool>,
        last_probe: Reg<Probed>,
        named: Signal<Local, Setup>,
        happening: Signal<Local, Event>,
        subject: Signal<Local, Channel>,
        was: Signal<Local, Account>,
        now: Signal<Local, Account>,
    }
}

impl Logic for Bookkeeper {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, happened, channel, stored, flag, taking_large, last_probe);
        clock!(self, clock, accounts);
        self.accounts.reset.next = self.reset.val();
        self.happened.reset.next = self.reset.val();
        self.last_probe.reset.next = self.reset.val();
        self.ready.next = self.accounts.ready.val();
        self.probed.next = self.last_probe.q.val();

        // Choose an event, and read its channel's account.
        self.retired.ready.next = !self.store.valid.val();
        self.issued.ready.next = self.retired.ready.val() && !self.retired.valid.val();
        self.take.ready.next = self.issued.ready.val() && !self.issued.valid.val();
        self.named.next = self.store.item.val().value.into();
        self.happening.next = Event::Nothing;
        self.subject.next = self.take.item.val().channel;
        self.flag.d.next = self.take.item.val().barrier;
        self.taking_large.d.next = self.take.item.val().large;
        if self.store.valid.val() {
            self.subject.next = self.named.val().channel & self.last_channel.val();
            if self.store.item.val().offset < self.doorbells_end.val() {
                self.happening.next = Event::Doorbell;
                self.subject.next = self.store.item.val().page;
            } else if self.store.item.val().page == 0 {
                if self.store.item.val().offset == self.setup_offset.val() {
                    self.happening.next = Event::Setup;
                } else if self.store.item.val().offset == self.probe_offset.val() {
                    self.happening.next = Event::Probe;
                }
            }
        } else if self.retired.valid.val() {
            self.happening.next = Event::Retired;
            self.subject.next = self.retired.item.val().channel;
            self.flag.d.next = self.retired.item.val().scheduled;
        } else if self.issued.valid.val() {
            self.happening.next = Event::Issued;
            self.subject.next = self.issued.item.val();
        } else if self.take.valid.val() {
            self.happening.next = Event::Take;
        }
        self.happened.d.next = self.happening.val();
        self.channel.d.next = self.subject.val();
        self.stored.d.next = self.store.item.val();
        self.accounts.read_address.next = bit_cast::<16, 10>(self.subject.val());

        // Apply the event chosen a cycle ago.
        self.was.next = self.accounts.read_data.val();
        self.now.next = self.was.val();
        self.taken.next = !self.flag.q.val() || (self.was.val().running == 0);
        self.dropped.next = false;
        self.setup.valid.next = self.happened.q.val() == Event::Setup;
        self.setup.item.next = self.stored.q.val().value.into();
        self.enqueue.valid.next = false;
        self.enqueue.item.next.command = self.stored.q.val().value;
        self.enqueue.item.next.tag = bit_cast::<6, 12>(self.stored.q.val().offset >> 3);
        self.enqueue.item.next.position =
            self.was.val().head + bit_cast::<6, 7>(self.was.val().waiting);
        self.enqueue.item.next.channel = self.channel.q.val();
        match self.happened.q.val() {
            Event::Nothing => self.now.next = self.was.val(),
            Event::Doorbell => {
                // The queue has a place for each tag, so only a client that reuses a busy tag fills it.
                if self.was.val().enabled && (self.was.val().waiting < 64) {
                    self.enqueue.valid.next = true;
                    self.now.next.waiting = self.was.val().waiting + 1;
                } else {
                    self.dropped.next = true;
                }
            }
            Event::Setup => self.now.next.enabled = self.setup.item.val().enable,
            Event::Probe => {
                self.last_probe.d.next.channel = self.channel.q.val();
                self.last_probe.d.next.idle =
                    (self.was.val().waiting == 0) && (self.was.val().running == 0);
            }
            Event::Retired => {
                self.now.next.running = self.was.val().running - 1;
                if !self.flag.q.val() {
                    self.now.next.queued = self.was.val().queued - 1;
                }
            }
            Event::Issued => self.now.next.queued = self.was.val().queued - 1,
            Event::Take => {
                self.now.next.has_turn = false;
                self.now.next.parked = !self.taken.val();
                if self.taken.val() {
                    self.now.next.large = self.taking_large.q.val();
                    self.now.next.head = self.was.val().head + 1;
                    self.now.next.waiting = self.was.val().waiting - 1;
                    self.now.next.running = self.was.val().running + 1;
                    self.now.next.queued = self.was.val().queued + 1;
                }
            }
        }

        self.turn.valid.next = (self.happened.q.val() != Event::Nothing)
            && !self.now.val().has_turn
            && self.now.val().waiting.any()
            && (self.now.val().queued < self.quota.val())
            && !(self.now.val().large && self.now.val().queued.any())
            && !(self.now.val().parked && self.now.val().running.any());
        self.turn.item.next.position = self.now.val().head;
        self.turn.item.next.channel = self.channel.q.val();
        self.accounts.write_enable.next = self.happened.q.val() != Event::Nothing;
        self.accounts.write_address.next = bit_cast::<16, 10>(self.channel.q.val());
        self.accounts.write_data.next = self.now.val();
        self.accounts.write_data.next.has_turn = self.now.val().has_turn || self.turn.valid.val();
    }
}
