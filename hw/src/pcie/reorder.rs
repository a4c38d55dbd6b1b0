//! Puts the completions of up to 32 DMA reads back in the order of the requests.
//!
//! Each PCIe tag owns 512 bytes of a buffer, so a completion always has a place. The oldest read's
//! words leave as they arrive. A read fails on an error status, on poisoned data, on a completion
//! that is not the next piece of it, or when it is the oldest and nothing comes for `timeout`
//! cycles. It then still gives its count of words, marked as failed from some word on.
//!
//! Latency: 3 cycles.

use super::tlp::CompletionWord;
use crate::prelude::*;

const TAGS: usize = 32;
const WORDS_PER_TAG: usize = 32;

block! {
    pub struct Reorder() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub timeout: Signal<In, Bits<24>>,
        /// Takes `next_tag` for a read of this many words.
        pub reserve: Sink<Bits<6>>,
        pub next_tag: Signal<Out, Bits<5>>,
        pub completion: Listen<CompletionWord>,
        pub words: Source<Payload>,
        pub unexpected: Signal<Out, bool>,
        buffer: Buffer = Buffer::new(TAGS * WORDS_PER_TAG),
        /// The sizes of the reads, oldest first, and again by tag.
        sizes: Fifo<Bits<6>> = Fifo::new(TAGS),
        asked: Ram<Bits<6>> = Ram::new(TAGS),
        /// Words received, for the tags in `started`.
        received: Table<Bits<6>> = Table::new(TAGS),
        /// Sets of tags. `awaited` is those for which the host still owes something.
        awaited: Reg<Bits<32>>,
        started: DFF<Bits<32>>,
        failed: DFF<Bits<32>>,
        newest: Reg<Bits<5>>,
        oldest: Reg<Bits<5>>,
        /// Words of the oldest read that are known to be here, and that have left.
        present: Reg<Bits<6>>,
        sent: Reg<Bits<6>>,
        silence: Reg<Bits<24>>,
        arrived: Reg<bool>,
        word: DFF<CompletionWord>,
        have: Signal<Local, Bits<6>>,
        missing: Signal<Local, Bits<6>>,
        expected: Signal<Local, bool>,
        good: Signal<Local, bool>,
        after_sent: Signal<Local, Bits<6>>,
        oldest_awaited: Signal<Local, bool>,
        word_bit: Signal<Local, Bits<32>>,
        new_bit: Signal<Local, Bits<32>>,
        ended: Signal<Local, Bits<32>>,
        spoilt: Signal<Local, Bits<32>>,
    }
}

impl Logic for Reorder {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, awaited, started, failed, newest, oldest, present, sent, silence);
        clock!(self, clock, buffer, sizes, asked, received, arrived, word);
        self.buffer.reset.next = self.reset.val();
        self.sizes.reset.next = self.reset.val();
        self.received.reset.next = self.reset.val();
        self.awaited.reset.next = self.reset.val();
        self.newest.reset.next = self.reset.val();
        self.oldest.reset.next = self.reset.val();
        self.present.reset.next = self.reset.val();
        self.sent.reset.next = self.reset.val();
        self.silence.reset.next = self.reset.val();
        self.arrived.reset.next = self.reset.val();
        Source::<Payload>::link(&mut self.words, &mut self.buffer.words);

        // A new read.
        self.next_tag.next = self.newest.q.val();
        self.reserve.ready.next = self.sizes.push.ready.val();
        self.sizes.push.valid.next = self.reserve.valid.val();
        self.sizes.push.item.next = self.reserve.item.val();
        self.asked.write_address.next = bit_cast::<16, 5>(self.newest.q.val());
        self.asked.write_data.next = self.reserve.item.val();
        self.asked.write_enable.next = self.reserve.valid.val() && self.reserve.ready.val();
        self.new_bit.next = 0.into();
        if self.reserve.valid.val() && self.reserve.ready.val() {
            self.new_bit.next = bits::<32>(1) << self.newest.q.val();
            self.newest.d.next = self.newest.q.val() + 1;
        }

        // A word from the host: look its tag up in one cycle, and judge it in the next.
        self.arrived.d.next = self.completion.valid.val();
        self.word.d.next = self.completion.item.val();
        self.asked.read_address.next = bit_cast::<16, 5>(self.completion.item.val().tag);
        self.received.read_address.next = bit_cast::<16, 5>(self.completion.item.val().tag);

        self.word_bit.next = bits::<32>(1) << self.word.q.val().tag;
        self.have.next = 0.into();
        if (self.started.q.val() & self.word_bit.val()).any() {
            self.have.next = self.received.read_data.val();
        }
        self.missing.next = self.asked.read_data.val() - self.have.val();
        self.expected.next =
            self.arrived.q.val() && (self.awaited.q.val() & self.word_bit.val()).any();
        self.unexpected.next =
            self.arrived.q.val() && !self.expected.val() && (self.word.q.val().remaining == 1);
        self.good.next = self.expected.val()
            && !self.word.q.val().failed
            && !(self.failed.q.val() & self.word_bit.val()).any()
            && (self.word.q.val().remaining == bit_cast::<8, 6>(self.missing.val()));

        self.buffer.write_enable.next = self.good.val();
        self.buffer.write_address.next =
            (bit_cast::<16, 5>(self.word.q.val().tag) << 5) | bit_cast::<16, 6>(self.have.val());
        self.buffer.write_data.next = self.word.q.val().data;
        self.received.write_enable.next = self.good.val();
        self.received.write_address.next = bit_cast::<16, 5>(self.word.q.val().tag);
        self.received.write_data.next = self.have.val() + 1;

        self.ended.next = 0.into();
        self.spoilt.next = 0.into();
        if self.expected.val() && (self.word.q.val().remaining == 1) {
            self.ended.next = self.word_bit.val();
        }
        if self.expected.val() && !self.good.val() {
            self.spoilt.next = self.word_bit.val();
        }

        self.oldest_awaited.next = self.awaited.q.val().get_bit(self.oldest.q.val().index());
        self.silence.d.next = 0.into();
        if self.good.val() && (self.word.q.val().tag == self.oldest.q.val()) {
            self.present.d.next = self.have.val() + 1;
        } else if self.oldest_awaited.val() && (self.silence.q.val() < self.timeout.val()) {
            self.silence.d.next = self.silence.q.val() + 1;
        } else if self.oldest_awaited.val() {
            self.ended.next = self.ended.val() | (bits::<32>(1) << self.oldest.q.val());
            self.spoilt.next = self.spoilt.val() | (bits::<32>(1) << self.oldest.q.val());
        }

        self.awaited.d.next = (self.awaited.q.val() & !self.ended.val()) | self.new_bit.val();
        self.failed.d.next = (self.failed.q.val() | self.spoilt.val()) & !self.new_bit.val();
        self.started.d.next = self.started.q.val() & !self.new_bit.val();
        if self.good.val() {
            self.started.d.next =
                (self.started.q.val() | self.word_bit.val()) & !self.new_bit.val();
        }

        // The oldest read's words go out.
        self.buffer.pick.valid.next = self.sizes.pop.valid.val()
            && (!self.oldest_awaited.val() || (self.sent.q.val() < self.present.q.val()));
        self.buffer.pick.item.next.address =
            (bit_cast::<16, 5>(self.oldest.q.val()) << 5) | bit_cast::<16, 6>(self.sent.q.val());
        self.buffer.pick.item.next.failed =
            self.failed.q.val().get_bit(self.oldest.q.val().index());
        self.after_sent.next = self.sent.q.val() + 1;
        self.sizes.pop.ready.next = false;
        if self.buffer.pick.valid.val() && self.buffer.pick.ready.val() {
            self.sent.d.next = self.after_sent.val();
            if self.after_sent.val() == self.sizes.pop.item.val() {
                self.sizes.pop.ready.next = true;
                self.oldest.d.next = self.oldest.q.val() + 1;
                self.sent.d.next = 0.into();
                self.present.d.next = 0.into();
            }
        }
    }
}
