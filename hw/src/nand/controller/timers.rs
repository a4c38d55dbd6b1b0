//! A timer for each lane, for its time on the bus or in the array.
//!
//! Latency: a timer is due 2 cycles later than it was set for.

use moneta_abi::nand::MAX_DIES;

use super::messages::LaneIndex;
use crate::prelude::*;

pub const LANES: usize = 2 * MAX_DIES;
/// Most flash uses few of the lanes, and the simulator spends nothing on a group of timers that stands still.
pub const GROUP: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Alarm {
    pub cycles: Bits<24>,
    pub lane: LaneIndex,
}

#[derive(Default, LogicBlock)]
pub struct Timer {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub start: Listen<Bits<24>>,
    pub paused: Signal<In, bool>,
    pub is_due: Signal<Out, bool>,
    running: Reg<bool>,
    limit: DFF<Bits<24>>,
    elapsed: Accumulator<24>,
    counting: Signal<Local, bool>,
    timer_overdue: Signal<Local, Bits<32>>,
}

impl Logic for Timer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, running, limit, elapsed);
        self.running.reset.next = self.reset.val();
        self.elapsed.reset.next = self.start.valid.val();
        self.is_due.next = !self.running.q.val();

        self.counting.next = self.running.q.val() && !self.paused.val();
        self.timer_overdue.next = 0.into();
        if self.counting.val() {
            self.elapsed.d.next = self.elapsed.q.val() + 1;
            self.timer_overdue.next =
                bit_cast::<32, 24>(self.elapsed.q.val()) - bit_cast::<32, 24>(self.limit.q.val());
            self.running.d.next = self.timer_overdue.val().get_bit(31);
        }
        if self.start.valid.val() {
            self.running.d.next = true;
            self.limit.d.next = self.start.item.val();
        }
    }
}

block! {
    pub struct Timers(group: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub alarm: Listen<Alarm>,
        /// A bit for each lane. Those of other groups are never due.
        pub paused: Signal<In, Bits<LANES>>,
        pub due: Signal<Out, Bits<LANES>>,
        lanes: Vec<Constant<LaneIndex>> = (group * GROUP..).take(GROUP).map(constant).collect(),
        each: Vec<Timer> = several(GROUP),
        lane: Signal<Local, LaneIndex>,
    }
}

impl Logic for Timers {
    #[hdl_gen]
    fn update(&mut self) {
        self.due.next = 0.into();
        for i in 0..self.each.len() {
            self.lane.next = self.lanes[i].val();
            self.each[i].clock.next = self.clock.val();
            self.each[i].reset.next = self.reset.val();
            self.each[i].start.valid.next =
                self.alarm.valid.val() && (self.alarm.item.val().lane == self.lane.val());
            self.each[i].start.item.next = self.alarm.item.val().cycles;
            self.each[i].paused.next = self.paused.val().get_bit(self.lane.val().index());
            if self.each[i].is_due.val() {
                self.due.next = self.due.val() | (bits::<LANES>(1) << self.lane.val());
            }
        }
    }
}
