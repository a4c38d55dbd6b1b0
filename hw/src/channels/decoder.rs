//! Turns a command into a request, and fails it if it is malformed, leaves the array or leaves the
//! channel's buffer. Any 64 bits can arrive here.
//!
//! Latency: 1 cycle.

use moneta_abi::command::Control;
use moneta_abi::{memory, table};

use super::messages::Dispatch;
use crate::prelude::*;

block! {
    pub struct Decoder() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub capacity: Signal<In, Bits<CAPACITY_BITS>>,
        /// The network checks the range against its region.
        pub clustered: Signal<In, bool>,
        pub dispatch: Sink<Dispatch>,
        pub tag: Signal<In, PhysicalTag>,
        pub request: Source<TaggedCommand>,
        barrier: Constant<Bits<ADDRESS_BITS>> = constant(Control::Barrier as u64),
        update_table: Constant<Bits<ADDRESS_BITS>> = constant(Control::UpdateTable as u64),
        drain: Constant<Bits<ADDRESS_BITS>> = constant(Control::Drain as u64),
        slice_bits: Constant<Bits<5>> = constant(memory::SLICE_BYTES.ilog2()),
        buffer_bytes: Constant<Bits<LENGTH_BITS>> = constant(memory::BUFFER_BYTES),
        batch_bytes: Constant<Bits<20>> = constant(table::MAX_BATCH * table::ENTRY_BYTES),
        decoded: Stage<TaggedCommand>,
        command: Signal<Local, Command>,
        /// The last byte, in the array and in the channel's memory. Neither sum can wrap.
        last: Signal<Local, Bits<CAPACITY_BITS>>,
        last_in_buffer: Signal<Local, Bits<LENGTH_BITS>>,
        outside: Signal<Local, bool>,
        privileged: Signal<Local, bool>,
        action: Signal<Local, Action>,
        status: Signal<Local, Status>,
    }
}

impl Logic for Decoder {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, decoded);
        self.decoded.reset.next = self.reset.val();
        Source::<TaggedCommand>::link(&mut self.request, &mut self.decoded.leave);

        self.command.next = self.dispatch.item.val().command;
        self.privileged.next = self.dispatch.item.val().channel == 0;
        self.last.next = bit_cast::<CAPACITY_BITS, ADDRESS_BITS>(self.command.val().address)
            + bit_cast::<CAPACITY_BITS, 20>(self.command.val().length_less_one);
        self.last_in_buffer.next = (bit_cast::<LENGTH_BITS, 6>(self.dispatch.item.val().tag)
            << self.slice_bits.val())
            + bit_cast::<LENGTH_BITS, 20>(self.command.val().length_less_one);

        self.outside.next =
            self.command.val().node.any() || (self.last.val() >= self.capacity.val());
        if self.clustered.val() {
            self.outside.next = self.last.val().get_bit(36);
        }

        self.status.next = Status::Ok;
        self.action.next = Action::Barrier;
        self.decoded.enter.item.next.address =
            (bit_cast::<GLOBAL_ADDRESS_BITS, 4>(self.command.val().node) << REGION_SHIFT)
                | bit_cast::<GLOBAL_ADDRESS_BITS, ADDRESS_BITS>(self.command.val().address);
        match self.command.val().operation {
            Operation::Read => self.action.next = Action::Read,
            Operation::Write => self.action.next = Action::Write,
            Operation::Zero => self.action.next = Action::Zero,
            Operation::Control => {
                self.decoded.enter.item.next.address = 0.into();
                if self.privileged.val() && (self.command.val().address == self.drain.val()) {
                    self.action.next = Action::Drain;
                } else if self.privileged.val()
                    && (self.command.val().address == self.update_table.val())
                    && (self.command.val().length_less_one < self.batch_bytes.val())
                    && ((self.command.val().length_less_one & 15) == 15)
                {
                    self.action.next = Action::UpdateTable;
                } else if self.command.val().address != self.barrier.val() {
                    self.status.next = Status::BadCommand;
                }
            }
        }
        if self.command.val().mode == Mode::Invalid {
            self.status.next = Status::BadCommand;
        } else if self.command.val().operation != Operation::Control {
            if self.outside.val() {
                self.status.next = Status::OutOfRange;
            } else if (self.command.val().operation != Operation::Zero)
                && (self.last_in_buffer.val() >= self.buffer_bytes.val())
            {
                self.status.next = Status::BufferOverrun;
            }
        }

        self.decoded.enter.valid.next = self.dispatch.valid.val();
        self.dispatch.ready.next = self.decoded.enter.ready.val();
        self.decoded.enter.item.next.last_block =
            (bit_cast::<BLOCK_NUMBER_BITS, 4>(self.command.val().node) << REGION_BLOCKS_SHIFT)
                | bit_cast::<BLOCK_NUMBER_BITS, CAPACITY_BITS>(self.last.val() >> BLOCK_SHIFT);
        self.decoded.enter.item.next.window = self.dispatch.item.val().window;
        self.decoded.enter.item.next.length =
            bit_cast::<LENGTH_BITS, 20>(self.command.val().length_less_one) + 1;
        self.decoded.enter.item.next.channel = self.dispatch.item.val().channel;
        self.decoded.enter.item.next.slice = self.dispatch.item.val().tag;
        self.decoded.enter.item.next.tag = self.tag.val();
        self.decoded.enter.item.next.action = self.action.val();
        self.decoded.enter.item.next.status = self.status.val();
        self.decoded.enter.item.next.role = Role::Local;
    }
}
