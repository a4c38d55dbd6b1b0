use crate::hdl::*;

/// A register that a synchronous reset clears. Control state lives in these; data that a valid bit
/// guards lives in plain `DFF`s.
#[derive(LogicBlock)]
pub struct Reg<T: Synth> {
    pub clock: Signal<In, Clock>,
    pub reset: Signal<In, bool>,
    pub d: Signal<In, T>,
    pub q: Signal<Out, T>,
    cleared: Constant<T>,
    flop: DFF<T>,
}

impl<T: Synth> Reg<T> {
    pub fn resetting_to(value: T) -> Self {
        Self {
            clock: Signal::default(),
            reset: Signal::default(),
            d: Signal::default(),
            q: Signal::default(),
            cleared: Constant::new(value),
            flop: DFF::default(),
        }
    }
}

impl<T: Synth> Default for Reg<T> {
    fn default() -> Self {
        Self::resetting_to(T::default())
    }
}

impl<T: Synth> Logic for Reg<T> {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, flop);
        self.q.next = self.flop.q.val();
        if self.reset.val() {
            self.flop.d.next = self.cleared.val();
        } else {
            self.flop.d.next = self.d.val();
        }
    }
}
