use super::{Reg, Sink, Source};
use crate::hdl::*;

/// A pipeline register that takes an item only while it is empty, so no path leads through it in
/// either direction. It is for streams that need at most an item every 2 cycles.
///
/// Latency: 1 cycle.
#[derive(Default, LogicBlock)]
pub struct RegisterSlice<T: Synth> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub enter: Sink<T>,
    pub leave: Source<T>,
    full: Reg<bool>,
    held: DFF<T>,
}

impl<T: Synth> Logic for RegisterSlice<T> {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, full, held);
        self.full.reset.next = self.reset.val();

        self.leave.valid.next = self.full.q.val();
        self.leave.item.next = self.held.q.val();
        self.enter.ready.next = !self.full.q.val();
        if self.full.q.val() {
            self.full.d.next = !self.leave.ready.val();
        } else {
            self.full.d.next = self.enter.valid.val();
            self.held.d.next = self.enter.item.val();
        }
    }
}
