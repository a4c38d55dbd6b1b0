//! Shifts runs of bytes from one alignment to another: between a channel's buffer, where a request
//! starts on a word, and the array, where it starts anywhere.
//!
//! Bytes outside a run come out as rubbish, for byte enables to mask. Once a word of a run has
//! failed, so has the rest.
//!
//! Latency: 1 cycle, or 2 if the run moves to a lower offset. One cycle passes between runs.

use crate::prelude::*;

/// A run of bytes, and the offset of its first byte in the first word in and the first word out.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Run {
    pub length: Bits<SEGMENT_LENGTH_BITS>,
    pub from: Bits<4>,
    pub to: Bits<4>,
}

block! {
    pub struct Aligner(runs: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub run: Sink<Run>,
        pub enter: Sink<Payload>,
        pub leave: Source<Payload>,
        runs: Fifo<Run> = Fifo::new(runs),
        shifted: Stage<Payload>,
        to_take: Reg<Bits<10>>,
        to_give: Reg<Bits<10>>,
        /// The first word out needs two words in.
        priming: DFF<bool>,
        /// How many bytes of each word out come from `previous`, as bits.
        carried_bits: DFF<Bits<7>>,
        previous: DFF<Word>,
        failed: DFF<bool>,
        end_in: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        end_out: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        carried: Signal<Local, Bits<4>>,
        pair: Signal<Local, Bits<256>>,
        taking: Signal<Local, bool>,
    }
}

impl Logic for Aligner {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, to_take, to_give, priming, carried_bits, previous, failed);
        clock!(self, clock, runs, shifted);
        self.runs.reset.next = self.reset.val();
        self.shifted.reset.next = self.reset.val();
        self.to_take.reset.next = self.reset.val();
        self.to_give.reset.next = self.reset.val();
        Sink::<Run>::link(&mut self.run, &mut self.runs.push);
        Source::<Payload>::link(&mut self.leave, &mut self.shifted.leave);

        self.end_in.next = self.runs.pop.item.val().length
            + bit_cast::<SEGMENT_LENGTH_BITS, 4>(self.runs.pop.item.val().from)
            + 15;
        self.end_out.next = self.runs.pop.item.val().length
            + bit_cast::<SEGMENT_LENGTH_BITS, 4>(self.runs.pop.item.val().to)
            + 15;
        self.carried.next = self.runs.pop.item.val().to - self.runs.pop.item.val().from;
        self.runs.pop.ready.next = self.to_give.q.val() == 0;

        self.taking.next = self.to_take.q.val().any();
        self.enter.ready.next =
            self.taking.val() && (self.priming.q.val() || self.shifted.enter.ready.val());
        self.pair.next = ((bit_cast::<256, 128>(self.enter.item.val().data) << 128)
            | bit_cast::<256, 128>(self.previous.q.val()))
            << self.carried_bits.q.val();
        self.shifted.enter.valid.next = self.to_give.q.val().any()
            && !self.priming.q.val()
            && (self.enter.valid.val() || !self.taking.val());
        self.shifted.enter.item.next.data = self.pair.val().get_bits::<128>(128);
        self.shifted.enter.item.next.failed =
            self.failed.q.val() || (self.taking.val() && self.enter.item.val().failed);

        if self.enter.valid.val() && self.enter.ready.val() {
            self.to_take.d.next = self.to_take.q.val() - 1;
            self.previous.d.next = self.enter.item.val().data;
        }
        // These need not wait for `ready`, which comes late and enables a whole word's registers.
        if self.enter.valid.val() && self.taking.val() {
            self.priming.d.next = false;
            self.failed.d.next = self.failed.q.val() || self.enter.item.val().failed;
        }
        if self.shifted.enter.valid.val() && self.shifted.enter.ready.val() {
            self.to_give.d.next = self.to_give.q.val() - 1;
        }
        if self.runs.pop.valid.val() && (self.to_give.q.val() == 0) {
            self.to_take.d.next = self.end_in.val().get_bits::<10>(4);
            self.to_give.d.next = self.end_out.val().get_bits::<10>(4);
            self.priming.d.next = self.runs.pop.item.val().from > self.runs.pop.item.val().to;
            self.carried_bits.d.next = bit_cast::<7, 4>(self.carried.val()) << 3;
            self.failed.d.next = false;
        }
    }
}
