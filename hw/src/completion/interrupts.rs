//! Completion by interrupt: the read-to-clear status registers, the error queue, and the request to
//! the link for an MSI.
//!
//! A success sets its tag's bit, its channel's bit and its group's bit. A failure joins the error
//! queue instead, and waits if that is full. After one interrupt there is no other until the driver
//! has read `INTERRUPT_CAUSE`, so a burst of completions costs one.
//!
//! Latency: 2 cycles to answer a query. A completion or a query is taken every 3 cycles.

use moneta_abi::registers::{
    CHANNEL_STATUS, ERROR_QUEUE, INTERRUPT_CAUSE, TAG_STATUS, error_queue, interrupt_cause,
};

use crate::prelude::*;
use crate::wire::wire_struct;

const QUEUED_ERRORS: usize = 256;

wire_struct! {
    Failure {
        status: Status = error_queue::STATUS,
        reason: Reason = error_queue::REASON,
        after_reason: bool,
        tag: VirtualTag = error_queue::TAG,
        after_tag: Bits<2>,
        channel: Channel = error_queue::CHANNEL,
    }
}

wire_struct! {
    Cause {
        groups: Bits<16> = interrupt_cause::GROUPS,
        errors: bool = interrupt_cause::ERRORS,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Handling {
    Nothing,
    Success,
    Query,
}

block! {
    pub struct Interrupts(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub completed: Sink<Completed>,
        /// Any register may be asked for. Those that are not kept here read as 0.
        pub query: Sink<Query>,
        pub answer: Notify<Bits<64>>,
        pub raise: Signal<Out, bool>,
        pub raised: Signal<In, bool>,
        pub ready: Signal<Out, bool>,
        tag_status: Constant<RegisterOffset> = constant(TAG_STATUS.offset),
        channel_status: Constant<RegisterOffset> = constant(CHANNEL_STATUS.offset),
        error_queue: Constant<RegisterOffset> = constant(ERROR_QUEUE.offset),
        interrupt_cause: Constant<RegisterOffset> = constant(INTERRUPT_CAUSE.offset),
        tags: Table<Bits<64>> = Table::new(config.channels),
        channels: Table<Bits<64>> = Table::new(CHANNEL_STATUS.count),
        groups: Reg<Bits<16>>,
        errors: Fifo<Failure> = Fifo::new(QUEUED_ERRORS),
        /// What is being looked up, and what is being handled, with what the RAMs gave for it.
        fetching: Reg<Handling>,
        handling: Reg<Handling>,
        tag_bits: DFF<Bits<64>>,
        channel_bits: DFF<Bits<64>>,
        has_error: DFF<bool>,
        error: DFF<Failure>,
        asked: DFF<Query>,
        channel: DFF<Channel>,
        group: DFF<Bits<4>>,
        tag: DFF<VirtualTag>,
        /// An interrupt has been asked for since the cause was last read.
        signalled: Reg<bool>,
        raising: Reg<bool>,
        next_channel: Signal<Local, Channel>,
        next_group: Signal<Local, Bits<4>>,
        taking: Signal<Local, bool>,
        cause: Signal<Local, Cause>,
    }
}

impl Logic for Interrupts {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, groups, handling, asked, channel, group, tag, signalled, raising);
        clock!(
            self,
            clock,
            tags,
            channels,
            errors,
            fetching,
            tag_bits,
            channel_bits,
            has_error,
            error
        );
        self.fetching.reset.next = self.reset.val();
        self.tags.reset.next = self.reset.val();
        self.channels.reset.next = self.reset.val();
        self.errors.reset.next = self.reset.val();
        self.groups.reset.next = self.reset.val();
        self.handling.reset.next = self.reset.val();
        self.signalled.reset.next = self.reset.val();
        self.raising.reset.next = self.reset.val();
        self.ready.next = self.tags.ready.val() && self.channels.ready.val();

        // Take a query or a completion, and read the words that it concerns.
        self.query.ready.next = (self.fetching.q.val() == Handling::Nothing)
            && (self.handling.q.val() == Handling::Nothing);
        self.completed.ready.next =
            self.query.ready.val() && !self.query.valid.val() && self.errors.push.ready.val();
        self.taking.next = self.completed.valid.val() && self.completed.ready.val();
        self.next_channel.next = self.completed.item.val().channel;
        self.next_group.next = self.next_channel.val().get_bits::<4>(6);
        self.fetching.d.next = Handling::Nothing;
        if self.query.valid.val() && self.query.ready.val() {
            self.next_channel.next = self.query.item.val().page;
            self.next_group.next =
                bit_cast::<4, 12>(self.query.item.val().offset >> REGISTER_SHIFT);
            self.fetching.d.next = Handling::Query;
        } else if self.taking.val() && (self.completed.item.val().status == Status::Ok) {
            self.fetching.d.next = Handling::Success;
        }
        if self.query.ready.val() {
            self.asked.d.next = self.query.item.val();
            self.channel.d.next = self.next_channel.val();
            self.group.d.next = self.next_group.val();
            self.tag.d.next = self.completed.item.val().tag;
        }
        self.tags.read_address.next = bit_cast::<16, 10>(self.next_channel.val());
        self.channels.read_address.next = bit_cast::<16, 4>(self.next_group.val());

        self.errors.push.valid.next =
            self.taking.val() && (self.completed.item.val().status != Status::Ok);
        self.errors.push.item.next = bits::<32>(0).into();
        self.errors.push.item.next.status = self.completed.item.val().status;
        self.errors.push.item.next.reason = self.completed.item.val().reason;
        self.errors.push.item.next.tag = self.completed.item.val().tag;
        self.errors.push.item.next.channel = self.completed.item.val().channel;

        self.handling.d.next = self.fetching.q.val();
        self.tag_bits.d.next = self.tags.read_data.val();
        self.channel_bits.d.next = self.channels.read_data.val();
        self.has_error.d.next = self.errors.pop.valid.val();
        self.error.d.next = self.errors.pop.item.val();

        // Set or clear their bits.
        self.tags.write_enable.next = false;
        self.tags.write_address.next = bit_cast::<16, 10>(self.channel.q.val());
        self.tags.write_data.next = 0.into();
        self.channels.write_enable.next = false;
        self.channels.write_address.next = bit_cast::<16, 4>(self.group.q.val());
        self.channels.write_data.next = 0.into();
        self.errors.pop.ready.next = false;
        self.cause.next.groups = self.groups.q.val();
        self.cause.next.errors = !self.errors.empty.val();
        self.answer.valid.next = self.handling.q.val() == Handling::Query;
        self.answer.item.next = 0.into();

        if self.handling.q.val() == Handling::Success {
            self.tags.write_enable.next = true;
            self.tags.write_data.next = self.tag_bits.q.val() | (bits::<64>(1) << self.tag.q.val());
            self.channels.write_enable.next = true;
            self.channels.write_data.next = self.channel_bits.q.val()
                | (bits::<64>(1) << self.channel.q.val().get_bits::<6>(0));
            self.groups.d.next = self.groups.q.val() | (bits::<16>(1) << self.group.q.val());
        } else if self.handling.q.val() == Handling::Query {
            if self.asked.q.val().offset == self.tag_status.val() {
                self.answer.item.next = self.tag_bits.q.val();
                self.tags.write_enable.next = self.asked.q.val().whole;
            } else if self.asked.q.val().page.any() {
                self.answer.item.next = 0.into();
            } else if (self.asked.q.val().offset & 0xf80) == self.channel_status.val() {
                self.answer.item.next = self.channel_bits.q.val();
                if self.asked.q.val().whole {
                    self.channels.write_enable.next = true;
                    self.groups.d.next =
                        self.groups.q.val() & !(bits::<16>(1) << self.group.q.val());
                }
            } else if (self.asked.q.val().offset == self.error_queue.val())
                && self.has_error.q.val()
            {
                self.answer.item.next =
                    bit_cast::<64, { Failure::BITS }>(self.error.q.val().into());
                self.errors.pop.ready.next = self.asked.q.val().whole;
            } else if self.asked.q.val().offset == self.interrupt_cause.val() {
                self.answer.item.next = bit_cast::<64, { Cause::BITS }>(self.cause.val().into());
                self.signalled.d.next = self.signalled.q.val() && !self.asked.q.val().whole;
            }
        }

        self.raise.next = self.raising.q.val();
        self.raising.d.next = self.raising.q.val() && !self.raised.val();
        if self.taking.val() && !self.signalled.q.val() {
            self.signalled.d.next = true;
            self.raising.d.next = true;
        }
    }
}
