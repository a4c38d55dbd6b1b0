use super::{Ram, Reg, Sink, Source};
use crate::hdl::*;

block! {
    /// A queue in RAM whose oldest item is always on show.
    ///
    /// Latency: 2 cycles. Neither side's handshake depends on the other's in the same cycle.
    pub struct Fifo<T: Synth>(depth: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub push: Sink<T>,
        pub pop: Source<T>,
        /// How many items can be popped without a pause.
        pub level: Signal<Out, Bits<16>>,
        /// Nothing is inside, not even an item that is not yet on show.
        pub empty: Signal<Out, bool>,
        last: Constant<Bits<16>> = constant(depth - 1),
        count_mask: Constant<Bits<16>> = constant(2 * depth - 1),
        items: Ram<T> = Ram::new(depth),
        tail: Reg<Bits<16>>,
        head: Reg<Bits<16>>,
        count: Reg<Bits<16>>,
        /// `count`, less an item pushed a cycle ago: the RAM cannot return that yet.
        shown: Reg<Bits<16>>,
        /// The handshakes come straight from registers.
        full: Reg<bool>,
        showing: Reg<bool>,
        occupied: Reg<bool>,
        pushing: Signal<Local, bool>,
        popping: Signal<Local, bool>,
    }
}

impl<T: Synth> Logic for Fifo<T> {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, tail, head, count, shown, full, showing, occupied);
        clock!(self, clock, items);
        self.tail.reset.next = self.reset.val();
        self.head.reset.next = self.reset.val();
        self.count.reset.next = self.reset.val();
        self.shown.reset.next = self.reset.val();
        self.full.reset.next = self.reset.val();
        self.showing.reset.next = self.reset.val();
        self.occupied.reset.next = self.reset.val();

        self.push.ready.next = !self.full.q.val();
        self.pop.valid.next = self.showing.q.val();
        self.pop.item.next = self.items.read_data.val();
        self.level.next = self.shown.q.val();
        self.empty.next = !self.occupied.q.val();
        self.pushing.next = self.push.valid.val() && self.push.ready.val();
        self.popping.next = self.pop.valid.val() && self.pop.ready.val();

        // `pushing` and `popping` come late in the cycle, so they only choose between results.
        self.shown.d.next = self.count.q.val();
        self.showing.d.next = self.occupied.q.val();
        if self.popping.val() {
            self.head.d.next = (self.head.q.val() + 1) & self.last.val();
            self.shown.d.next = (self.count.q.val() - 1) & self.count_mask.val();
            self.showing.d.next = self.count.q.val() != 1;
            self.full.d.next = false;
        }
        self.count.d.next = self.shown.d.val();
        self.occupied.d.next = self.showing.d.val() || self.pushing.val();
        if self.pushing.val() {
            self.tail.d.next = (self.tail.q.val() + 1) & self.last.val();
            self.count.d.next = self.count.q.val();
            if !self.popping.val() {
                self.count.d.next = (self.count.q.val() + 1) & self.count_mask.val();
                self.full.d.next = self.count.q.val() == self.last.val();
            }
        }

        self.items.write_enable.next = self.pushing.val();
        self.items.write_address.next = self.tail.q.val();
        self.items.write_data.next = self.push.item.val();
        self.items.read_address.next = self.head.d.val();
    }
}
