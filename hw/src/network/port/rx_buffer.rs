//! The receive buffer: a queue whose newest packet shows only once it is kept, and can be dropped.
//!
//! It is congested from 12 KiB until it is down to 6. The other 20 KiB take what is already on its way.
//!
//! Latency: 1 cycle from `keep`, which must come after the packet's last word.

use crate::network::packets::Beat;
use crate::prelude::*;

const WORDS: usize = 2048;

block! {
    pub struct RxBuffer() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub push: Sink<Beat>,
        pub keep: Signal<In, bool>,
        pub discard: Signal<In, bool>,
        pub pop: Source<Beat>,
        pub congested: Signal<Out, bool>,
        depth: Constant<Bits<12>> = constant(WORDS),
        high_water: Constant<Bits<12>> = constant(WORDS * 3 / 8),
        low_water: Constant<Bits<12>> = constant(WORDS * 3 / 16),
        words: Ram<Beat> = Ram::new(WORDS),
        tail: Reg<Bits<12>>,
        kept: Reg<Bits<12>>,
        head: Reg<Bits<12>>,
        level: Reg<Bits<12>>,
        crowded: Reg<bool>,
        next_head: Signal<Local, Bits<12>>,
    }
}

impl Logic for RxBuffer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, tail, kept, head, level, crowded);
        clock!(self, clock, words);
        self.tail.reset.next = self.reset.val();
        self.kept.reset.next = self.reset.val();
        self.head.reset.next = self.reset.val();
        self.level.reset.next = self.reset.val();
        self.crowded.reset.next = self.reset.val();

        self.push.ready.next = (self.tail.q.val() ^ self.head.q.val()) != self.depth.val();
        self.words.write_enable.next = self.push.valid.val() && self.push.ready.val();
        self.words.write_address.next = bit_cast::<16, 12>(self.tail.q.val());
        self.words.write_data.next = self.push.item.val();
        self.tail.d.next = self.tail.q.val() + self.words.write_enable.val();
        if self.keep.val() {
            self.kept.d.next = self.tail.q.val();
        } else if self.discard.val() {
            self.tail.d.next = self.kept.q.val();
        }

        self.pop.valid.next = self.kept.q.val() != self.head.q.val();
        self.pop.item.next = self.words.read_data.val();
        self.next_head.next = self.head.q.val();
        if self.pop.valid.val() && self.pop.ready.val() {
            self.next_head.next = self.head.q.val() + 1;
        }
        self.head.d.next = self.next_head.val();
        self.words.read_address.next = bit_cast::<16, 12>(self.next_head.val());

        self.level.d.next = self.tail.q.val() - self.head.q.val();
        if self.level.q.val() >= self.high_water.val() {
            self.crowded.d.next = true;
        } else if self.level.q.val() < self.low_water.val() {
            self.crowded.d.next = false;
        }
        self.congested.next = self.crowded.q.val();
    }
}
