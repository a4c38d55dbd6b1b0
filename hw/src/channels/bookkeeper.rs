//! Keeps each channel's counts, and decides when a channel gets a turn.
//!
//! One event is handled in every cycle, and stores go first, so they never wait. A channel gets a
//! turn while it has a command waiting, fewer than [`QUOTA`] requests in the scheduler's queues, none
//! of them large, and no barrier waiting for earlier requests.
//!
//! Latency: 2 cycles from an event to `taken`, and 3 to the other outputs.

use moneta_abi::registers::{CHANNEL_PROBE, CHANNEL_SETUP, DOORBELL, channel_probe};

use super::messages::Setup;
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
pub struct ReadyChannel {
    pub position: Bits<6>,
    pub channel: Channel,
}

/// Which direction's count of large requests one is in, if either.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Counted {
    pub read: bool,
    pub write: bool,
}

/// Asks to start a channel's oldest command.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Take {
    pub channel: Channel,
    pub barrier: bool,
    pub large: bool,
    pub counted: Counted,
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
    pub counted: Counted,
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

/// An event on its way to its channel's account.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct AccountUpdate {
    /// Of a store, its value and the tag that its offset names.
    pub value: Bits<64>,
    pub tag: VirtualTag,
    pub channel: Channel,
    /// Of a `Take`, that it is a barrier. Of a `Retired`, that it was scheduled.
    pub flag: bool,
    pub large: bool,
    pub counted: Counted,
}

block! {
    pub struct Bookkeeper(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub store: Listen<Store>,
        pub retired: Sink<Retired>,
        pub issued: Sink<Channel>,
        pub take: Sink<Take>,
        /// Two cycles after a `take`: the command may start.
        pub taken: Signal<Out, bool>,
        /// A counted request has left the scheduler's queues.
        pub released: Signal<Out, Counted>,
        pub setup: Notify<Setup>,
        pub enqueue: Notify<Enqueue>,
        pub turn: Notify<ReadyChannel>,
        pub probed: Signal<Out, Probed>,
        pub dropped: Signal<Out, bool>,
        pub ready: Signal<Out, bool>,
        /// With NAND, one of these: the most requests that a channel may have running and still get a turn.
        pub share: Vec<Signal<In, Bits<9>>> = several(config.nand.into()),
        doorbells_end: Constant<RegisterOffset> = constant(DOORBELL.at(DOORBELL.count)),
        setup_offset: Constant<RegisterOffset> = constant(CHANNEL_SETUP.offset),
        probe_offset: Constant<RegisterOffset> = constant(CHANNEL_PROBE.offset),
        last_channel: Constant<Channel> = constant(config.channels - 1),
        quota: Constant<Bits<3>> = constant(QUOTA),
        accounts: Table<Account> = Table::new(config.channels),
        /// The event whose account is being read, and the one being applied, with that account.
        fetching: Reg<Event>,
        fetched: DFF<AccountUpdate>,
        happened: Reg<Event>,
        applying: DFF<AccountUpdate>,
        account: DFF<Account>,
        last_probe: Reg<Probed>,
        releasing: Reg<Counted>,
        setups: Delay<Setup>,
        enqueues: Delay<Enqueue>,
        turns: Delay<ReadyChannel>,
        named: Signal<Local, Setup>,
        chosen: Signal<Local, AccountUpdate>,
        flag: Signal<Local, bool>,
        was: Signal<Local, Account>,
        now: Signal<Local, Account>,
        /// Whether `now` has any waiting, and any running. Testing the sums would take too long.
        waits: Signal<Local, bool>,
        runs: Signal<Local, bool>,
    }
}

impl Logic for Bookkeeper {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, last_probe);
        clock!(self, clock, accounts, fetching, fetched, happened, applying, account);
        clock!(self, clock, setups, enqueues, turns, releasing);
        self.releasing.reset.next = self.reset.val();
        self.setups.reset.next = self.reset.val();
        self.enqueues.reset.next = self.reset.val();
        self.turns.reset.next = self.reset.val();
        self.fetching.reset.next = self.reset.val();
        self.accounts.reset.next = self.reset.val();
        self.happened.reset.next = self.reset.val();
        self.last_probe.reset.next = self.reset.val();
        self.ready.next = self.accounts.ready.val();
        self.probed.next = self.last_probe.q.val();
        Notify::<Setup>::link(&mut self.setup, &mut self.setups.leave);
        Notify::<Enqueue>::link(&mut self.enqueue, &mut self.enqueues.leave);
        Notify::<ReadyChannel>::link(&mut self.turn, &mut self.turns.leave);

        // Choose an event, and read its channel's account.
        self.retired.ready.next = !self.store.valid.val();
        self.issued.ready.next = self.retired.ready.val() && !self.retired.valid.val();
        self.take.ready.next = self.issued.ready.val() && !self.issued.valid.val();
        self.named.next = self.store.item.val().value.into();
        self.fetching.d.next = Event::Nothing;
        self.chosen.next.channel = self.take.item.val().channel;
        self.chosen.next.flag = self.take.item.val().barrier;
        self.chosen.next.large = self.take.item.val().large;
        self.chosen.next.counted = self.take.item.val().counted;
        self.chosen.next.value = self.store.item.val().value;
        self.chosen.next.tag = bit_cast::<6, 12>(self.store.item.val().offset >> REGISTER_SHIFT);
        if self.store.valid.val() {
            self.chosen.next.channel = self.named.val().channel & self.last_channel.val();
            if self.store.item.val().offset < self.doorbells_end.val() {
                self.fetching.d.next = Event::Doorbell;
                self.chosen.next.channel = self.store.item.val().page;
            } else if self.store.item.val().page == 0 {
                if self.store.item.val().offset == self.setup_offset.val() {
                    self.fetching.d.next = Event::Setup;
                } else if self.store.item.val().offset == self.probe_offset.val() {
                    self.fetching.d.next = Event::Probe;
                }
            }
        } else if self.retired.valid.val() {
            self.fetching.d.next = Event::Retired;
            self.chosen.next.channel = self.retired.item.val().channel;
            self.chosen.next.flag = self.retired.item.val().scheduled;
        } else if self.issued.valid.val() {
            self.fetching.d.next = Event::Issued;
            self.chosen.next.channel = self.issued.item.val();
        } else if self.take.valid.val() {
            self.fetching.d.next = Event::Take;
        }
        self.fetched.d.next = self.chosen.val();
        self.accounts.read_address.next = bit_cast::<16, CHANNEL_BITS>(self.chosen.val().channel);

        // Apply the event chosen two cycles ago.
        self.was.next = self.account.q.val();
        self.now.next = self.was.val();
        self.waits.next = self.was.val().waiting.any();
        self.runs.next = self.was.val().running.any();
        self.flag.next = self.applying.q.val().flag;
        self.taken.next = !self.flag.val() || !self.runs.val();
        self.dropped.next = false;
        self.setups.enter.valid.next = self.happened.q.val() == Event::Setup;
        self.setups.enter.item.next = self.applying.q.val().value.into();
        self.enqueues.enter.valid.next = false;
        self.enqueues.enter.item.next.command = self.applying.q.val().value;
        self.enqueues.enter.item.next.tag = self.applying.q.val().tag;
        self.enqueues.enter.item.next.position =
            self.was.val().head + bit_cast::<6, 7>(self.was.val().waiting);
        self.enqueues.enter.item.next.channel = self.applying.q.val().channel;
        match self.happened.q.val() {
            Event::Nothing => self.now.next = self.was.val(),
            Event::Doorbell => {
                // The queue has a place for each tag, so only a client that reuses a busy tag fills it.
                if self.was.val().enabled && !(self.was.val().waiting & 64).any() {
                    self.enqueues.enter.valid.next = true;
                    self.waits.next = true;
                    self.now.next.waiting = self.was.val().waiting + 1;
                } else {
                    self.dropped.next = true;
                }
            }
            Event::Setup => self.now.next.enabled = self.setups.enter.item.val().enable,
            Event::Probe => {
                self.last_probe.d.next.channel = self.applying.q.val().channel;
                self.last_probe.d.next.idle = !self.waits.val() && !self.runs.val();
            }
            Event::Retired => {
                self.now.next.running = self.was.val().running - 1;
                self.runs.next = self.was.val().running != 1;
                if !self.flag.val() {
                    self.now.next.queued = self.was.val().queued - 1;
                }
            }
            Event::Issued => self.now.next.queued = self.was.val().queued - 1,
            Event::Take => {
                self.now.next.has_turn = false;
                self.now.next.parked = !self.taken.val();
                if self.taken.val() {
                    self.now.next.large = self.applying.q.val().large;
                    self.now.next.counted = self.applying.q.val().counted;
                    self.waits.next = self.was.val().waiting != 1;
                    self.now.next.head = self.was.val().head + 1;
                    self.now.next.waiting = self.was.val().waiting - 1;
                    self.now.next.running = self.was.val().running + 1;
                    self.now.next.queued = self.was.val().queued + 1;
                }
            }
        }

        // A large request is the last that its channel has in the queues.
        self.released.next = self.releasing.q.val();
        self.releasing.d.next.read = false;
        self.releasing.d.next.write = false;
        if (self.was.val().queued == 1)
            && ((self.happened.q.val() == Event::Issued)
                || ((self.happened.q.val() == Event::Retired) && !self.flag.val()))
        {
            self.releasing.d.next = self.was.val().counted;
        }

        self.turns.enter.valid.next = (self.happened.q.val() != Event::Nothing)
            && !self.now.val().has_turn
            && self.waits.val()
            && (self.now.val().queued < self.quota.val())
            && !(self.now.val().large && self.now.val().queued.any())
            && !(self.now.val().parked && self.runs.val());
        for i in 0..self.share.len() {
            if bit_cast::<9, 7>(self.now.val().running) > self.share[i].val() {
                self.turns.enter.valid.next = false;
            }
        }
        self.turns.enter.item.next.position = self.now.val().head;
        self.turns.enter.item.next.channel = self.applying.q.val().channel;
        self.accounts.write_enable.next = self.happened.q.val() != Event::Nothing;
        self.accounts.write_address.next =
            bit_cast::<16, CHANNEL_BITS>(self.applying.q.val().channel);
        self.accounts.write_data.next = self.now.val();
        self.accounts.write_data.next.has_turn =
            self.now.val().has_turn || self.turns.enter.valid.val();

        // The next event's account was read too early to have this change.
        self.happened.d.next = self.fetching.q.val();
        self.applying.d.next = self.fetched.q.val();
        self.account.d.next = self.accounts.read_data.val();
        if self.accounts.write_enable.val()
            && (self.fetched.q.val().channel == self.applying.q.val().channel)
        {
            self.account.d.next = self.accounts.write_data.val();
        }
    }
}
