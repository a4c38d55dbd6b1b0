use super::{Sink, Source};
use crate::hdl::*;

block! {
    /// Joins several streams into one. The lowest-numbered input with an item goes first.
    ///
    /// Latency: none.
    pub struct Merge<T: Synth>(inputs: usize) {
        pub enter: Vec<Sink<T>> = several(inputs),
        pub leave: Source<T>,
        chosen: Signal<Local, bool>,
    }
}

impl<T: Synth> Logic for Merge<T> {
    #[hdl_gen]
    fn update(&mut self) {
        self.chosen.next = false;
        self.leave.item.next = self.enter[0].item.val();
        for i in 0..self.enter.len() {
            self.enter[i].ready.next = self.leave.ready.val() && !self.chosen.val();
            if self.enter[i].valid.val() && !self.chosen.val() {
                self.leave.item.next = self.enter[i].item.val();
            }
            self.chosen.next = self.chosen.val() || self.enter[i].valid.val();
        }
        self.leave.valid.next = self.chosen.val();
    }
}
