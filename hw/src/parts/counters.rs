use moneta_abi::counters::COUNTER_BITS;

use super::{Accumulator, Reg};
use crate::hdl::*;
use crate::messages::RegisterOffset;

block! {
    /// Counters that the host reads as registers. Counter `i` goes up in each cycle with bit `i` of
    /// `events`: by 1, or by `bytes` if it counts bytes. `counters` gives each one's offset and
    /// whether it does.
    ///
    /// Latency: an event is counted 2 cycles later. `value` follows `offset` by 2 cycles, and is 0
    /// for an offset that is not one of these counters'.
    pub struct Counters(counters: &[(u64, bool)]) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub events: Signal<In, Bits<32>>,
        pub bytes: Signal<In, Bits<21>>,
        pub offset: Signal<In, RegisterOffset>,
        pub value: Signal<Out, Bits<COUNTER_BITS>>,
        offsets: Vec<Constant<RegisterOffset>> = counters.iter().map(|c| constant(c.0)).collect(),
        of_bytes: Vec<Constant<bool>> = counters.iter().map(|c| Constant::new(c.1)).collect(),
        counts: Vec<Accumulator<COUNTER_BITS>> = several(counters.len()),
        seen: Reg<Bits<32>>,
        seen_bytes: DFF<Bits<21>>,
        asked: Vec<DFF<bool>> = several(counters.len()),
        chosen: DFF<Bits<COUNTER_BITS>>,
    }
}

impl Logic for Counters {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, seen, seen_bytes, chosen);
        self.seen.reset.next = self.reset.val();
        self.seen.d.next = self.events.val();
        self.seen_bytes.d.next = self.bytes.val();

        self.chosen.d.next = 0.into();
        for i in 0..self.counts.len() {
            self.counts[i].clock.next = self.clock.val();
            self.counts[i].reset.next = self.reset.val();
            if !self.of_bytes[i].val() {
                self.counts[i].d.next = self.counts[i].q.val() + self.seen.q.val().get_bit(i);
            } else if self.seen.q.val().get_bit(i) {
                self.counts[i].d.next =
                    self.counts[i].q.val() + bit_cast::<COUNTER_BITS, 21>(self.seen_bytes.q.val());
            } else {
                self.counts[i].d.next = self.counts[i].q.val();
            }
            self.asked[i].clock.next = self.clock.val();
            self.asked[i].d.next = self.offset.val() == self.offsets[i].val();
            if self.asked[i].q.val() {
                self.chosen.d.next = self.chosen.d.val() | self.counts[i].q.val();
            }
        }
        self.value.next = self.chosen.q.val();
    }
}
