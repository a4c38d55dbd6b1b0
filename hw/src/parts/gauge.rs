use super::Reg;
use crate::hdl::*;

/// An amount that can rise and fall in the same cycle.
#[derive(Default, LogicBlock)]
pub struct Gauge<const N: usize> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub rise: Signal<In, Bits<N>>,
    pub fall: Signal<In, Bits<N>>,
    pub level: Signal<Out, Bits<N>>,
    amount: Reg<Bits<N>>,
}

impl<const N: usize> Logic for Gauge<N> {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, amount);
        self.amount.reset.next = self.reset.val();
        self.amount.d.next = self.amount.q.val() + self.rise.val() - self.fall.val();
        self.level.next = self.amount.q.val();
    }
}
