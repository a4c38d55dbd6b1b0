use super::{Ram, Reg};
use crate::hdl::*;

block! {
    /// A RAM for state that is read, changed and written back in consecutive cycles. It clears
    /// itself after a reset, one entry a cycle, and ignores writes until `ready`.
    ///
    /// Latency: 1 cycle. A read of the address being written returns the new word.
    pub struct Table<T: Synth>(depth: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub ready: Signal<Out, bool>,
        pub read_address: Signal<In, Bits<16>>,
        pub read_data: Signal<Out, T>,
        pub write_address: Signal<In, Bits<16>>,
        pub write_data: Signal<In, T>,
        pub write_enable: Signal<In, bool>,
        depth: Constant<Bits<16>> = constant(depth),
        blank: Constant<T> = Constant::new(T::default()),
        entries: Ram<T> = Ram::new(depth),
        cleared: Reg<Bits<16>>,
        bypass: DFF<bool>,
        written: DFF<T>,
    }
}

impl<T: Synth> Logic for Table<T> {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, cleared);
        clock!(self, clock, entries, bypass, written);
        self.cleared.reset.next = self.reset.val();

        self.ready.next = self.cleared.q.val() == self.depth.val();
        self.entries.read_address.next = self.read_address.val();
        if self.ready.val() {
            self.entries.write_address.next = self.write_address.val();
            self.entries.write_data.next = self.write_data.val();
            self.entries.write_enable.next = self.write_enable.val();
            self.bypass.d.next =
                self.write_enable.val() && (self.write_address.val() == self.read_address.val());
        } else {
            self.entries.write_address.next = self.cleared.q.val();
            self.entries.write_data.next = self.blank.val();
            self.entries.write_enable.next = true;
            self.bypass.d.next = true;
            self.cleared.d.next = self.cleared.q.val() + 1;
        }

        self.written.d.next = self.entries.write_data.val();
        self.read_data.next = self.entries.read_data.val();
        if self.bypass.q.val() {
            self.read_data.next = self.written.q.val();
        }
    }
}
