//! The flash's timing. It serves one lane at a time, and takes that lane's group one step further.
//!
//! | Operation | Before the array | After it |
//! |---|---|---|
//! | Read | | The bus, while the engine loads the page and has it moved to the host |
//! | Program | The bus, while the engine fetches the page and stores it | The engine seals it |
//! | Erase | The engine marks the block | The engine frees its pages |
//!
//! The engine's work hides in the bus's time. If it takes longer, the transfer is late.
//!
//! Latency: 7 cycles a step, and the engine's.

use super::lanes::{Choice, LaneView};
use super::messages::*;
use super::timers::Alarm;
use crate::nand::messages::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Stepping {
    Choose,
    Look,
    Address,
    Load,
    Decide,
    Await,
    /// These three change the lane: the command joins its group, the group enters the array, the oldest command ends.
    Join,
    Close,
    Report,
    Commit,
    /// The next choice must see the change.
    Settle,
}

/// For the counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct SequencerEvents {
    pub suspension: bool,
    pub joined: bool,
    pub late: bool,
    /// The engine is at work on a transfer.
    pub has_bus: bool,
}

block! {
    pub struct Sequencer() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub settings: Signal<In, ChannelSettings>,
        pub choice: Signal<In, Choice>,
        pub current: Signal<Out, LaneIndex>,
        pub stays: Signal<Out, bool>,
        pub view: Signal<In, LaneView>,
        pub update: Notify<Lane>,
        pub place: Signal<Out, Bits<7>>,
        pub queued: Signal<In, FlashCommand>,
        pub bus_in_use: Signal<In, bool>,
        pub alarm: Notify<Alarm>,
        /// `command` stands until the engine has served it. The item says whether its time in the array is over.
        pub command: Signal<Out, FlashCommand>,
        pub serve: Notify<bool>,
        pub served: Listen<Served>,
        pub report: Source<Report>,
        pub events: Signal<Out, SequencerEvents>,
        pub point: Notify<Point>,
        state: Reg<Stepping>,
        index: Reg<LaneIndex>,
        staying: Reg<bool>,
        lane: DFF<Lane>,
        has_more: DFF<bool>,
        loaded: DFF<FlashCommand>,
        bus_cycles: DFF<Bits<32>>,
        outcome: DFF<Served>,
        is_ending: Signal<Local, bool>,
        is_read: Signal<Local, bool>,
        is_program: Signal<Local, bool>,
        uses_bus: Signal<Local, bool>,
        plane: Signal<Local, Bits<4>>,
        may_join: Signal<Local, bool>,
    }
}

impl Logic for Sequencer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, index, staying, lane, has_more, loaded, bus_cycles, outcome);
        self.state.reset.next = self.reset.val();
        self.index.reset.next = self.reset.val();
        self.staying.reset.next = self.reset.val();
        self.current.next = self.index.q.val();
        self.stays.next = self.staying.q.val();
        self.command.next = self.loaded.q.val();

        self.is_ending.next =
            (self.lane.q.val().phase == Phase::Array) || (self.lane.q.val().phase == Phase::BusOut);
        self.place.next = self.lane.q.val().head;
        if !self.is_ending.val() {
            self.place.next = self.lane.q.val().head + bit_cast::<7, 3>(self.lane.q.val().members);
        }
        self.is_read.next = (self.loaded.q.val().operation == FlashOperation::Read)
            || (self.loaded.q.val().operation == FlashOperation::State);
        self.is_program.next = self.loaded.q.val().operation == FlashOperation::Program;
        self.uses_bus.next = self.is_read.val() || (self.is_program.val() && !self.is_ending.val());
        self.plane.next = bits::<4>(1) << self.loaded.q.val().plane;
        self.may_join.next = (self.lane.q.val().members == 0)
            || (self.settings.val().multi_plane
                && self.has_more.q.val()
                && (self.loaded.q.val().operation == self.lane.q.val().operation)
                && (self.loaded.q.val().operation != FlashOperation::State)
                && (self.loaded.q.val().operation != FlashOperation::Assign)
                && (self.loaded.q.val().page == self.lane.q.val().page)
                && !(self.lane.q.val().planes & self.plane.val()).any());

        self.update.valid.next = self.state.q.val() == Stepping::Commit;
        self.update.item.next = self.lane.q.val();
        self.alarm.valid.next = false;
        self.alarm.item.next.lane = self.index.q.val();
        self.alarm.item.next.cycles = bit_cast::<24, 32>(self.bus_cycles.q.val());
        self.serve.valid.next = false;
        self.serve.item.next = self.is_ending.val();
        self.report.valid.next = self.state.q.val() == Stepping::Report;
        self.report.item.next.tag = self.loaded.q.val().tag;
        self.report.item.next.fault = self.outcome.q.val().fault;
        self.report.item.next.wants_move = false;
        match self.outcome.q.val().fault {
            FlashFault::None => self.report.item.next.status = Status::Ok,
            FlashFault::Uncorrectable => self.report.item.next.status = Status::DmaError,
            FlashFault::ProgramFailed => self.report.item.next.status = Status::DmaError,
            FlashFault::EraseFailed => self.report.item.next.status = Status::DmaError,
            _ => self.report.item.next.status = Status::BadCommand,
        }
        if self.outcome.q.val().move_failed {
            self.report.item.next.status = Status::DmaError;
        }
        self.events.next.suspension = false;
        self.events.next.joined = false;
        self.events.next.late = false;
        self.events.next.has_bus = self.uses_bus.val()
            && ((self.state.q.val() == Stepping::Await)
                || (self.state.q.val() == Stepping::Join && self.is_program.val()));
        self.point.valid.next = false;
        self.point.item.next = Point::Served;

        match self.state.q.val() {
            Stepping::Choose => {
                if self.choice.val().exists {
                    self.index.d.next = self.choice.val().lane;
                    self.state.d.next = Stepping::Look;
                }
            }
            Stepping::Look => {
                self.lane.d.next = self.view.val().lane;
                self.staying.d.next = true;
                self.state.d.next = Stepping::Address;
            }
            Stepping::Address => {
                self.has_more.d.next =
                    (self.place.val() != self.view.val().tail) && !self.view.val().is_behind_reads;
                self.state.d.next = Stepping::Load;
            }
            Stepping::Load => {
                self.loaded.d.next = self.queued.val();
                self.bus_cycles.d.next =
                    bit_cast::<16, SECTOR_NUMBER_BITS>(self.queued.val().bus_sectors)
                        * self.settings.val().sector_cycles;
                self.point.valid.next = self.lane.q.val().phase == Phase::BusIn;
                self.point.item.next = Point::LeavesBus;
                self.state.d.next = Stepping::Decide;
            }
            Stepping::Decide => {
                self.outcome.d.next.fault = self.lane.q.val().fault;
                self.outcome.d.next.move_failed = false;
                self.point.item.next = Point::EntersArray;
                if self.lane.q.val().phase == Phase::Resting {
                    self.lane.d.next.phase = Phase::Idle;
                    self.state.d.next = Stepping::Commit;
                } else if self.lane.q.val().phase == Phase::BusOut {
                    self.state.d.next = Stepping::Report;
                } else if !self.is_ending.val() && !self.may_join.val() {
                    self.state.d.next = Stepping::Close;
                } else if !self.is_ending.val() && self.is_read.val() {
                    self.point.valid.next = true;
                    self.events.next.suspension =
                        self.view.val().suspends && (self.lane.q.val().members == 0);
                    self.state.d.next = Stepping::Join;
                } else if self.uses_bus.val()
                    && self.bus_in_use.val()
                    && (self.lane.q.val().phase != Phase::BusIn)
                {
                    self.lane.d.next.phase = Phase::AwaitingBus;
                    self.state.d.next = Stepping::Commit;
                } else {
                    self.serve.valid.next = true;
                    self.alarm.valid.next = self.uses_bus.val();
                    self.point.valid.next = self.uses_bus.val() || !self.is_ending.val();
                    if self.uses_bus.val() {
                        self.point.item.next = Point::TakesBus;
                    }
                    self.state.d.next = Stepping::Await;
                }
            }
            Stepping::Await => {
                if self.served.valid.val() {
                    self.outcome.d.next = self.served.item.val();
                    self.point.valid.next = true;
                    self.events.next.late = self.uses_bus.val()
                        && self.view.val().is_due
                        && self.bus_cycles.q.val().any();
                    if self.is_read.val() {
                        self.lane.d.next.fault = self.served.item.val().fault;
                        self.lane.d.next.phase = Phase::BusOut;
                        self.state.d.next = Stepping::Commit;
                    } else if !self.is_ending.val() && !self.served.item.val().is_over {
                        self.state.d.next = Stepping::Join;
                    } else if self.is_ending.val() || (self.lane.q.val().members == 0) {
                        self.state.d.next = Stepping::Report;
                    } else {
                        // Commands end in order, so this one fails again at the head of the next group.
                        self.state.d.next = Stepping::Close;
                    }
                }
            }
            Stepping::Join => {
                self.events.next.joined = self.lane.q.val().members.any();
                self.lane.d.next.members = self.lane.q.val().members + 1;
                self.lane.d.next.planes = self.lane.q.val().planes | self.plane.val();
                self.lane.d.next.operation = self.loaded.q.val().operation;
                self.lane.d.next.page = self.loaded.q.val().page;
                self.lane.d.next.array_cycles = self.loaded.q.val().array_cycles;
                self.lane.d.next.phase = Phase::Joining;
                self.state.d.next = Stepping::Commit;
                if self.is_program.val() {
                    self.lane.d.next.phase = Phase::BusIn;
                } else if !self.settings.val().multi_plane {
                    self.state.d.next = Stepping::Close;
                }
            }
            Stepping::Close => {
                self.alarm.valid.next = true;
                self.alarm.item.next.cycles = self.lane.q.val().array_cycles;
                self.lane.d.next.planes = 0.into();
                self.lane.d.next.phase = Phase::Array;
                self.state.d.next = Stepping::Commit;
            }
            Stepping::Report => {
                if self.report.ready.val() {
                    self.lane.d.next.head = self.lane.q.val().head + 1;
                    self.lane.d.next.members = 0.into();
                    self.lane.d.next.phase = Phase::Idle;
                    if self.lane.q.val().members > 1 {
                        self.lane.d.next.members = self.lane.q.val().members - 1;
                        self.lane.d.next.phase = Phase::Array;
                    } else if self.view.val().suspends {
                        self.alarm.valid.next = true;
                        self.alarm.item.next.cycles = self.lane.q.val().array_cycles;
                        self.lane.d.next.phase = Phase::Resting;
                    }
                    // A stream of commands that fail at once must not keep the other lanes waiting.
                    self.staying.d.next = self.is_ending.val();
                    self.state.d.next = Stepping::Commit;
                }
            }
            Stepping::Commit => self.state.d.next = Stepping::Settle,
            Stepping::Settle => self.state.d.next = Stepping::Choose,
        }
    }
}
