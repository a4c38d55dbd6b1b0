//! The buffers that catch the controllers' replies, which interleave, and stream the segments out
//! in the order in which they were reserved. A word can leave in the cycle after it arrived.
//!
//! Latency: 3 cycles.

use moneta_abi::media::WORDS_PER_LINE;

use crate::prelude::*;
use crate::ring::{Flit, FlitKind};

block! {
    pub struct ReadBuffers(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// Takes buffer `next_free` for a segment of this many words.
        pub reserve: Sink<Bits<10>>,
        pub next_free: Signal<Out, BufferIndex>,
        /// Words reserved that have not left.
        pub outstanding: Signal<Out, Bits<13>>,
        pub from_ring: Listen<Flit>,
        pub words: Source<Payload>,
        last_buffer: Constant<BufferIndex> = constant(config.buffers - 1),
        buffer: Buffer = Buffer::new(config.buffers * WORDS_PER_LINE as usize),
        sizes: Fifo<Bits<10>> = Fifo::new(config.buffers),
        backlog: Gauge<13>,
        arrived: Vec<DFF<Bits<10>>> = several(config.buffers),
        newest: Reg<BufferIndex>,
        oldest: Reg<BufferIndex>,
        sent: Reg<Bits<10>>,
        picked: Reg<bool>,
        replying: Signal<Local, bool>,
        reserving: Signal<Local, bool>,
        present: Signal<Local, Bits<10>>,
        after_sent: Signal<Local, Bits<10>>,
    }
}

impl Logic for ReadBuffers {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, newest, oldest, sent);
        clock!(self, clock, buffer, sizes, backlog, picked);
        self.picked.reset.next = self.reset.val();
        self.buffer.reset.next = self.reset.val();
        self.sizes.reset.next = self.reset.val();
        self.backlog.reset.next = self.reset.val();
        self.newest.reset.next = self.reset.val();
        self.oldest.reset.next = self.reset.val();
        self.sent.reset.next = self.reset.val();
        Source::<Payload>::link(&mut self.words, &mut self.buffer.words);

        self.next_free.next = self.newest.q.val();
        self.outstanding.next = self.backlog.level.val();
        self.reserve.ready.next = self.sizes.push.ready.val();
        self.sizes.push.valid.next = self.reserve.valid.val();
        self.sizes.push.item.next = self.reserve.item.val();
        self.reserving.next = self.reserve.valid.val() && self.reserve.ready.val();
        self.backlog.rise.next = 0.into();
        if self.reserving.val() {
            self.newest.d.next = (self.newest.q.val() + 1) & self.last_buffer.val();
            self.backlog.rise.next = bit_cast::<13, 10>(self.reserve.item.val());
        }

        self.replying.next =
            self.from_ring.valid.val() && (self.from_ring.item.val().kind == FlitKind::Reply);
        self.buffer.write_enable.next = self.replying.val();
        self.buffer.write_address.next = (bit_cast::<16, 3>(self.from_ring.item.val().slot)
            << LINE_WORDS_SHIFT)
            | bit_cast::<16, 9>(self.from_ring.item.val().index);
        self.buffer.write_data.next = self.from_ring.item.val().data;

        self.present.next = 0.into();
        for i in 0..self.arrived.len() {
            self.arrived[i].clock.next = self.clock.val();
            self.arrived[i].d.next = self.arrived[i].q.val();
            if self.replying.val() && (self.from_ring.item.val().slot.index() == i) {
                self.arrived[i].d.next = bit_cast::<10, 9>(self.from_ring.item.val().index) + 1;
            } else if self.reserving.val() && (self.newest.q.val().index() == i) {
                self.arrived[i].d.next = 0.into();
            }
            if self.oldest.q.val().index() == i {
                self.present.next = self.arrived[i].q.val();
            }
        }

        self.buffer.pick.valid.next =
            self.sizes.pop.valid.val() && (self.sent.q.val() != self.present.val());
        self.buffer.pick.item.next.address = (bit_cast::<16, 3>(self.oldest.q.val())
            << LINE_WORDS_SHIFT)
            | bit_cast::<16, 10>(self.sent.q.val());
        self.buffer.pick.item.next.failed = false;
        self.after_sent.next = self.sent.q.val() + 1;
        self.sizes.pop.ready.next = false;
        self.backlog.fall.next = bits::<COLUMN_BITS>(0) + self.picked.q.val();
        self.picked.d.next = self.buffer.pick.valid.val() && self.buffer.pick.ready.val();
        if self.picked.d.val() {
            self.sent.d.next = self.after_sent.val();
            if self.after_sent.val() == self.sizes.pop.item.val() {
                self.sizes.pop.ready.next = true;
                self.oldest.d.next = (self.oldest.q.val() + 1) & self.last_buffer.val();
                self.sent.d.next = 0.into();
            }
        }
    }
}
