//! Works out the array's layout and capacity from the size that the board ties to the core's ports.
//!
//! Latency: 24 cycles from reset, long before the core is ready.

use crate::prelude::*;

block! {
    pub struct Sizer() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub lines: Signal<In, Line>,
        pub controllers: Signal<In, Bits<4>>,
        pub layout: Signal<Out, Layout>,
        pub capacity: Signal<Out, Bits<CAPACITY_BITS>>,
        held_lines: DFF<Line>,
        held_controllers: DFF<Bits<4>>,
        mask: Reg<Line>,
        counted: Reg<Bits<4>>,
        total: Reg<Line>,
    }
}

impl Logic for Sizer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, held_lines, held_controllers, mask, counted, total);
        self.mask.reset.next = self.reset.val();
        self.counted.reset.next = self.reset.val();
        self.total.reset.next = self.reset.val();
        self.held_lines.d.next = self.lines.val();
        self.held_controllers.d.next = self.controllers.val();

        // The top bit of the last line's number smears down, one place a cycle.
        self.mask.d.next =
            (self.held_lines.q.val() - 1) | self.mask.q.val() | (self.mask.q.val() >> 1);
        if self.counted.q.val() != self.held_controllers.q.val() {
            self.counted.d.next = self.counted.q.val() + 1;
            self.total.d.next = self.total.q.val() + self.held_lines.q.val();
        }

        self.layout.next.lines = self.held_lines.q.val();
        self.layout.next.line_mask = self.mask.q.val();
        self.layout.next.controllers = self.held_controllers.q.val();
        self.capacity.next =
            bit_cast::<CAPACITY_BITS, LINE_NUMBER_BITS>(self.total.q.val()) << LINE_SHIFT;
    }
}
