//! Tells the host that a request has ended: by a status word written by DMA, or by interrupt.
//!
//! Only then is the request retired, so a channel that looks idle owes its memory nothing.
//!
//! Latency: none to the status word. A request is retired in the next cycle.

mod interrupts;

use moneta_abi::memory;

use crate::pcie::StatusWrite;
use crate::prelude::*;
use interrupts::Interrupts;

block! {
    pub struct Completion(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub completed: Sink<Completed>,
        pub status: Source<StatusWrite>,
        pub retired: Source<Retired>,
        pub query: Sink<Query>,
        pub answer: Notify<Bits<64>>,
        pub interrupt_valid: Signal<Out, bool>,
        pub interrupt_ready: Signal<In, bool>,
        pub ready: Signal<Out, bool>,
        status_table: Constant<WindowOffset> = constant(memory::STATUS_TABLE),
        interrupts: Interrupts = Interrupts::new(config),
        reported: Reg<bool>,
        by_interrupt: Signal<Local, bool>,
        reporting: Signal<Local, bool>,
    }
}

impl Logic for Completion {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, reported);
        clock!(self, clock, interrupts);
        self.reported.reset.next = self.reset.val();
        self.interrupts.reset.next = self.reset.val();
        Sink::<Query>::link(&mut self.query, &mut self.interrupts.query);
        Notify::<Bits<64>>::link(&mut self.answer, &mut self.interrupts.answer);
        self.interrupt_valid.next = self.interrupts.raise.val();
        self.interrupts.raised.next = self.interrupt_ready.val();
        self.ready.next = self.interrupts.ready.val();

        // A word with no valid mode is refused by DMA.
        self.by_interrupt.next = (self.completed.item.val().mode == Mode::Forward)
            || (self.completed.item.val().mode == Mode::Sleep);
        self.reporting.next = self.completed.valid.val() && !self.reported.q.val();
        self.status.valid.next = self.reporting.val() && !self.by_interrupt.val();
        self.status.item.next.offset = self.status_table.val()
            | (bit_cast::<WINDOW_BITS, 6>(self.completed.item.val().tag) << REGISTER_SHIFT);
        self.status.item.next.window = self.completed.item.val().window;
        self.status.item.next.status = self.completed.item.val().status.into();
        self.status.item.next.reason = self.completed.item.val().reason;
        self.interrupts.completed.valid.next = self.reporting.val() && self.by_interrupt.val();
        self.interrupts.completed.item.next = self.completed.item.val();

        self.retired.valid.next = self.reported.q.val();
        self.retired.item.next.channel = self.completed.item.val().channel;
        self.retired.item.next.scheduled = self.completed.item.val().scheduled;
        self.completed.ready.next = self.reported.q.val() && self.retired.ready.val();

        if self.reported.q.val() {
            self.reported.d.next = !self.retired.ready.val();
        } else if self.by_interrupt.val() {
            self.reported.d.next =
                self.completed.valid.val() && self.interrupts.completed.ready.val();
        } else {
            self.reported.d.next = self.completed.valid.val() && self.status.ready.val();
        }
    }
}
