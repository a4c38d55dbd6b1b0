//! The dies' queues and their states, and the choice of the lane that the sequencer serves next.
//!
//! Each die has two lanes. The second is only for reads that may suspend what the first is doing. Reads
//! may pass a program or an erase, but it never passes them. Lanes take turns, so the bus goes round the dies that wait for it.
//!
//! Latency: `choice` follows a change by 2 cycles. `command` follows `place` by 1.

use moneta_abi::nand::MAX_DIES;

use super::messages::{Lane, LaneIndex, Phase};
use super::timers::LANES;
use crate::nand::messages::{FlashCommand, FlashOperation};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Choice {
    pub lane: LaneIndex,
    pub exists: bool,
}

/// One lane, as the sequencer sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct LaneView {
    pub lane: Lane,
    pub tail: Bits<7>,
    /// The die's other lane has a program or an erase in the array.
    pub suspends: bool,
    pub is_due: bool,
    /// The die's other lane has reads, which a command that joined this lane's group might pass.
    pub is_behind_reads: bool,
}

block! {
    pub struct Lanes(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub suspend: Signal<In, bool>,
        pub arrival: Listen<FlashCommand>,
        pub due: Signal<In, Bits<LANES>>,
        pub paused: Signal<Out, Bits<LANES>>,
        /// The lane that was chosen last. With `stays`, it goes on if it can start or add to a group.
        pub current: Signal<In, LaneIndex>,
        pub stays: Signal<In, bool>,
        pub choice: Signal<Out, Choice>,
        pub view: Signal<Out, LaneView>,
        pub update: Listen<Lane>,
        pub place: Signal<In, Bits<7>>,
        pub command: Signal<Out, FlashCommand>,
        pub bus_in_use: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        numbers: Vec<Constant<LaneIndex>> = (0..LANES).map(constant).collect(),
        last_place: Constant<Bits<7>> = constant(config.tags - 1),
        place_bits: Constant<Bits<3>> = constant(config.tags.ilog2()),
        /// Each lane has a place for every tag, so none can overflow.
        commands: Ram<FlashCommand> = Ram::new(LANES * config.tags),
        lanes: Vec<Reg<Lane>> = several(LANES),
        tails: Vec<Reg<Bits<7>>> = several(LANES),
        /// For each die: where its lane of reads ended when the first lane's next command came to the head.
        awaited: Vec<DFF<Bits<7>>> = several(MAX_DIES),
        chosen: Reg<Choice>,
        was_busy: Reg<bool>,
        arriving: Signal<Local, LaneIndex>,
        bus_is_held: Signal<Local, bool>,
        own: Signal<Local, Lane>,
        tail: Signal<Local, Bits<7>>,
        other: Signal<Local, Lane>,
        /// How far the die's reads are beyond `awaited`, with a sign.
        lead: Signal<Local, Bits<7>>,
        reads_due: Signal<Local, Bits<LANES>>,
        wants: Signal<Local, bool>,
        /// Among the lanes that want a turn: the first, the first after `current`, and `current` if it stays.
        first: Signal<Local, Choice>,
        later: Signal<Local, Choice>,
        staying: Signal<Local, bool>,
    }
}

impl Logic for Lanes {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, commands, chosen, was_busy);
        self.chosen.reset.next = self.reset.val();
        self.was_busy.reset.next = self.reset.val();
        self.choice.next = self.chosen.q.val();
        self.busy.next = self.was_busy.q.val();

        self.arriving.next = bit_cast::<4, 3>(self.arrival.item.val().die);
        if self.suspend.val()
            && ((self.arrival.item.val().operation == FlashOperation::Read)
                || (self.arrival.item.val().operation == FlashOperation::State))
        {
            self.arriving.next = self.arriving.val() | 8;
        }
        self.commands.write_enable.next = self.arrival.valid.val();
        self.commands.write_data.next = self.arrival.item.val();
        self.commands.write_address.next =
            bit_cast::<16, 4>(self.arriving.val()) << self.place_bits.val();
        self.commands.read_address.next = (bit_cast::<16, 4>(self.current.val())
            << self.place_bits.val())
            | bit_cast::<16, 7>(self.place.val() & self.last_place.val());
        self.command.next = self.commands.read_data.val();

        self.bus_is_held.next = false;
        self.was_busy.d.next = false;
        for i in 0..self.lanes.len() {
            self.lanes[i].clock.next = self.clock.val();
            self.lanes[i].reset.next = self.reset.val();
            self.own.next = self.lanes[i].q.val();
            self.tail.next = self.tails[i].q.val();
            self.lanes[i].d.next = self.own.val();
            if self.update.valid.val() && (self.current.val().index() == i) {
                self.lanes[i].d.next = self.update.item.val();
            }
            self.tails[i].clock.next = self.clock.val();
            self.tails[i].reset.next = self.reset.val();
            self.tails[i].d.next = self.tails[i].q.val();
            if self.arrival.valid.val() && (self.arriving.val().index() == i) {
                self.tails[i].d.next = self.tails[i].q.val() + 1;
                self.commands.write_address.next = self.commands.write_address.val()
                    | bit_cast::<16, 7>(self.tail.val() & self.last_place.val());
            }
            if (self.own.val().phase == Phase::BusIn) || (self.own.val().phase == Phase::BusOut) {
                self.bus_is_held.next = true;
            }
            if self.own.val().head != self.tails[i].q.val() {
                self.was_busy.d.next = true;
            }
        }
        self.bus_in_use.next = self.bus_is_held.val();

        for i in 0..self.awaited.len() {
            self.awaited[i].clock.next = self.clock.val();
            self.awaited[i].d.next = self.awaited[i].q.val();
            self.own.next = self.lanes[i].q.val();
            if (self.own.val().head == self.tails[i].q.val())
                || (self.update.valid.val() && (self.current.val().index() == i))
            {
                self.awaited[i].d.next = self.tails[i + 8].q.val();
            }
        }

        self.reads_due.next = self.due.val() >> 8;
        self.paused.next = 0.into();
        self.view.next.is_behind_reads = false;
        self.view.next.lane = self.lanes[0].q.val();
        self.view.next.tail = 0.into();
        self.view.next.suspends = false;
        self.view.next.is_due = self.due.val().get_bit(self.current.val().index());
        self.first.next.lane = 0.into();
        self.first.next.exists = false;
        self.later.next = self.first.val();
        self.staying.next = false;
        for i in 0..self.lanes.len() {
            self.own.next = self.lanes[i].q.val();
            self.other.next = self.lanes[(i + 8) % 16].q.val();
            self.paused.next = self.paused.val() >> 1;
            self.lead.next = self.own.val().head - self.awaited[i % 8].q.val();
            if !self.numbers[i].val().get_bit(3) {
                self.lead.next = self.other.val().head - self.awaited[i % 8].q.val();
                // A read needs the array only to fill its register.
                if (self.other.val().phase == Phase::Array) && !self.reads_due.val().get_bit(i) {
                    self.paused.next = self.paused.val() | 0x8000;
                }
            }

            self.wants.next = self.due.val().get_bit(i);
            if self.own.val().phase == Phase::Idle {
                self.wants.next = !self.lead.val().get_bit(6)
                    && ((self.other.val().phase == Phase::Idle)
                        || (self.other.val().phase == Phase::Resting));
                if self.numbers[i].val().get_bit(3) {
                    // Later reads let a program or an erase start first, so that they cannot starve it.
                    self.wants.next = (self.other.val().phase == Phase::Array)
                        || (self.other.val().head == self.tails[i % 8].q.val())
                        || ((self.other.val().phase == Phase::Idle) && self.lead.val().get_bit(6));
                }
                self.wants.next =
                    self.wants.val() && (self.own.val().head != self.tails[i].q.val());
            } else if self.own.val().phase == Phase::Joining {
                self.wants.next = true;
            } else if self.own.val().phase == Phase::AwaitingBus {
                self.wants.next = !self.bus_is_held.val();
            } else if self.own.val().phase == Phase::Resting {
                self.wants.next = self.wants.val() || (self.other.val().phase != Phase::Array);
            } else if (self.own.val().phase == Phase::Array)
                && ((self.own.val().operation == FlashOperation::Read)
                    || (self.own.val().operation == FlashOperation::State))
            {
                self.wants.next = self.wants.val() && !self.bus_is_held.val();
            }

            if self.current.val().index() == i {
                self.view.next.lane = self.own.val();
                self.view.next.tail = self.tails[i].q.val();
                self.view.next.suspends =
                    self.numbers[i].val().get_bit(3) && (self.other.val().phase == Phase::Array);
                self.view.next.is_behind_reads = !self.numbers[i].val().get_bit(3)
                    && (self.other.val().head != self.tails[(i + 8) % 16].q.val());
                self.staying.next = self.stays.val()
                    && self.wants.val()
                    && ((self.own.val().phase == Phase::Idle)
                        || (self.own.val().phase == Phase::Joining));
            }
            if self.wants.val() && !self.first.val().exists {
                self.first.next.lane = self.numbers[i].val();
                self.first.next.exists = true;
            }
            if self.wants.val()
                && !self.later.val().exists
                && (self.numbers[i].val() > self.current.val())
            {
                self.later.next.lane = self.numbers[i].val();
                self.later.next.exists = true;
            }
        }
        self.chosen.d.next = self.first.val();
        if self.staying.val() {
            self.chosen.d.next.lane = self.current.val();
        } else if self.later.val().exists {
            self.chosen.d.next = self.later.val();
        }
    }
}
