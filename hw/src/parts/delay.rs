use super::{Listen, Notify, Reg};
use crate::hdl::*;

/// A pipeline register for a stream that cannot be stalled.
///
/// Latency: 1 cycle.
#[derive(Default, LogicBlock)]
pub struct Delay<T: Synth> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub enter: Listen<T>,
    pub leave: Notify<T>,
    full: Reg<bool>,
    held: DFF<T>,
}

impl<T: Synth> Logic for Delay<T> {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, full, held);
        self.full.reset.next = self.reset.val();
        self.full.d.next = self.enter.valid.val();
        self.held.d.next = self.enter.item.val();
        self.leave.valid.next = self.full.q.val();
        self.leave.item.next = self.held.q.val();
    }
}
