use crate::prelude::*;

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
        depth: Constant<Bits<16>> = constant(depth),
        /// Pointers count to twice the depth, which tells full from empty.
        wrap: Constant<Bits<16>> = constant(2 * depth - 1),
        items: Ram<T> = Ram::new(depth),
        tail: Reg<Bits<16>>,
        /// `tail` a cycle ago: the RAM can return only what was written by then.
        shown: Reg<Bits<16>>,
        head: Reg<Bits<16>>,
        next_head: Signal<Local, Bits<16>>,
    }
}

impl<T: Synth> Logic for Fifo<T> {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, items, tail, shown, head);
        self.tail.reset.next = self.reset.val();
        self.shown.reset.next = self.reset.val();
        self.head.reset.next = self.reset.val();

        self.push.ready.next = (self.tail.q.val() ^ self.head.q.val()) != self.depth.val();
        self.items.write_enable.next = self.push.valid.val() && self.push.ready.val();
        self.items.write_address.next = self.tail.q.val();
        self.items.write_data.next = self.push.item.val();
        self.tail.d.next = (self.tail.q.val() + self.items.write_enable.val()) & self.wrap.val();
        self.shown.d.next = self.tail.q.val();

        self.pop.valid.next = self.shown.q.val() != self.head.q.val();
        self.pop.item.next = self.items.read_data.val();
        self.next_head.next = self.head.q.val();
        if self.pop.valid.val() && self.pop.ready.val() {
            self.next_head.next = (self.head.q.val() + 1) & self.wrap.val();
        }
        self.head.d.next = self.next_head.val();
        self.items.read_address.next = self.next_head.val();

        self.level.next = (self.shown.q.val() - self.head.q.val()) & self.wrap.val();
        self.empty.next = self.tail.q.val() == self.head.q.val();
    }
}
