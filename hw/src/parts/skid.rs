use super::{Reg, Sink, Source};
use crate::hdl::*;

/// Breaks the path of `ready`, by catching the one item that is on its way when a stall begins.
///
/// Latency: none.
#[derive(Default, LogicBlock)]
pub struct Skid<T: Synth> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub enter: Sink<T>,
    pub leave: Source<T>,
    full: Reg<bool>,
    caught: DFF<T>,
}

impl<T: Synth> Logic for Skid<T> {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, full, caught);
        self.full.reset.next = self.reset.val();

        self.enter.ready.next = !self.full.q.val();
        self.leave.valid.next = self.full.q.val() || self.enter.valid.val();
        self.leave.item.next = self.caught.q.val();
        if !self.full.q.val() {
            self.leave.item.next = self.enter.item.val();
            self.caught.d.next = self.enter.item.val();
        }
        self.full.d.next = self.leave.valid.val() && !self.leave.ready.val();
    }
}
