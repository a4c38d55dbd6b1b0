use super::{Reg, Sink, Source};
use crate::hdl::*;

/// A pipeline register. It passes an item in every cycle, and holds one while stalled.
///
/// Latency: 1 cycle. `enter.ready` follows `leave.ready` in the same cycle.
#[derive(Default, LogicBlock)]
pub struct Stage<T: Synth> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub enter: Sink<T>,
    pub leave: Source<T>,
    full: Reg<bool>,
    held: DFF<T>,
}

impl<T: Synth> Logic for Stage<T> {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, full, held);
        self.full.reset.next = self.reset.val();

        self.leave.valid.next = self.full.q.val();
        self.leave.item.next = self.held.q.val();
        self.enter.ready.next = !self.full.q.val() || self.leave.ready.val();
        if self.enter.ready.val() {
            self.full.d.next = self.enter.valid.val();
            self.held.d.next = self.enter.item.val();
        }
    }
}
