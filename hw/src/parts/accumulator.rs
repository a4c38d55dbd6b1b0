use crate::hdl::*;

/// A [`Reg`](super::Reg) that may go on counting while all else stands still, so that the simulator
/// can advance it by many cycles at once.
///
/// What is added must not depend on its value. Logic that waits for a value must do so by the sign of a
/// 32-bit local whose name ends in `_overdue`, and which rises by one in each cycle.
#[derive(Default, LogicBlock)]
pub struct Accumulator<const N: usize> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub d: Signal<In, Bits<N>>,
    pub q: Signal<Out, Bits<N>>,
    accumulated: DFF<Bits<N>>,
}

impl<const N: usize> Logic for Accumulator<N> {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, accumulated);
        self.q.next = self.accumulated.q.val();
        self.accumulated.d.next = self.d.val();
        if self.reset.val() {
            self.accumulated.d.next = 0.into();
        }
    }
}
