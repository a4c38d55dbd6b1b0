//! Holds the waiting commands, and starts one for each turn, in the order that turns were given.
//!
//! Latency: 6 cycles from a turn to its command.

use moneta_abi::command::Control;
use moneta_abi::{BLOCK_BYTES, Tag};

use super::bookkeeper::{Enqueue, ReadyChannel, Take};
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
    pub struct Dispatcher(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub setup: Listen<Setup>,
        pub enqueue: Listen<Enqueue>,
        pub turn: Listen<ReadyChannel>,
        pub take: Source<Take>,
        pub taken: Signal<In, bool>,
        pub dispatch: Source<Dispatch>,
        pub busy: Signal<Out, bool>,
        barrier: Constant<Bits<ADDRESS_BITS>> = constant(Control::Barrier as u64),
        small_bytes: Constant<Bits<20>> = constant(BLOCK_BYTES),
        commands: Ram<Waiting> = Ram::new(config.channels * Tag::COUNT),
        windows: Ram<Window> = Ram::new(config.channels),
        /// A channel has at most one turn at a time, so this cannot overflow.
        turns: Fifo<ReadyChannel> = Fifo::new(config.channels),
        serving: DFF<ReadyChannel>,
        state: Reg<Serving>,
        current: DFF<Dispatch>,
        command: Signal<Local, Command>,
    }
}

impl Logic for Dispatcher {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, serving, current);
        clock!(self, clock, commands, windows, turns);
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

        self.take.valid.next = self.state.q.val() == Serving::Ask;
        self.take.item.next.channel = self.current.q.val().channel;
        self.take.item.next.large = self.command.val().length_less_one >= self.small_bytes.val();
        self.take.item.next.barrier = (self.command.val().operation == Operation::Control)
            && (self.command.val().address == self.barrier.val());
        self.turns.pop.ready.next = self.state.q.val() == Serving::Idle;
        self.dispatch.valid.next = self.state.q.val() == Serving::Hand;
        self.dispatch.item.next = self.current.q.val();
        self.busy.next = !self.turns.empty.val() || (self.state.q.val() != Serving::Idle);

        match self.state.q.val() {
            Serving::Idle => {
                self.serving.d.next = self.turns.pop.item.val();
                if self.turns.pop.valid.val() {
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
                if self.take.ready.val() && self.take.item.val().barrier {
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
