use super::{Reg, Sink, Source};
use crate::hdl::*;

/// Joins two streams into one. When both have an item, they take turns.
///
/// Latency: none.
#[derive(Default, LogicBlock)]
pub struct RoundRobinArbiter<T: Synth> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub first: Sink<T>,
    pub second: Sink<T>,
    pub leave: Source<T>,
    /// The item on `leave` is from `second`.
    pub is_second: Signal<Out, bool>,
    seconds_turn: Reg<bool>,
}

impl<T: Synth> Logic for RoundRobinArbiter<T> {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, seconds_turn);
        self.seconds_turn.reset.next = self.reset.val();

        self.is_second.next =
            self.second.valid.val() && (self.seconds_turn.q.val() || !self.first.valid.val());
        self.leave.valid.next = self.first.valid.val() || self.second.valid.val();
        self.leave.item.next = self.first.item.val();
        if self.is_second.val() {
            self.leave.item.next = self.second.item.val();
        }
        self.first.ready.next = self.leave.ready.val() && !self.is_second.val();
        self.second.ready.next = self.leave.ready.val() && self.is_second.val();
        if self.leave.valid.val() && self.leave.ready.val() {
            self.seconds_turn.d.next = !self.is_second.val();
        }
    }
}
