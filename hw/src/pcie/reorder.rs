//! Puts the completions of up to 32 DMA reads back in the order of the requests.
//!
//! Each PCIe tag owns 512 bytes of a buffer, so a completion always has a place. The oldest read's
//! words leave as they arrive. A read fails on an error status, on poisoned data, on a completion
//! that is not the next piece of it, or when it is the oldest and nothing comes for `timeout`
//! cycles. It then still gives its count of words, marked as failed from some word on.
//!
//! A tag that has timed out is in quarantine until its last completion comes, or a reset. New reads
//! pass over it, so a late completion is never taken for theirs. With every tag in quarantine, a read
//! fails without being sent.
//!
//! Latency: 4 cycles.

use super::tlp::CompletionWord;
use crate::prelude::*;

const TAGS: usize = 32;
const WORDS_PER_TAG: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Verdict {
    pub tag: Bits<5>,
    pub good: bool,
    pub bad: bool,
    /// The host has nothing more to send for this tag.
    pub ends: bool,
    /// The same, for a tag that may no longer be awaited.
    pub is_last: bool,
}

block! {
    pub struct Reorder() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub timeout: Signal<In, Bits<24>>,
        /// Takes `next_tag` for a read of this many words.
        pub reserve: Sink<Bits<6>>,
        pub next_tag: Signal<Out, Bits<5>>,
        /// No tag is fit for use. A read that is reserved now must not be sent.
        pub exhausted: Signal<Out, bool>,
        pub completion: Listen<CompletionWord>,
        pub words: Source<Payload>,
        pub unexpected: Signal<Out, bool>,
        buffer: Buffer = Buffer::new(TAGS * WORDS_PER_TAG),
        /// The sizes of the reads, oldest first, and again by tag. A tag that was passed over has size 0.
        sizes: Fifo<Bits<6>> = Fifo::new(TAGS),
        asked: Ram<Bits<6>> = Ram::new(TAGS),
        /// Words still to come, for the tags in `started`. A bad word leaves its count as it was, so
        /// none after it fits.
        to_come: Table<Bits<6>> = Table::new(TAGS),
        /// Sets of tags. `awaited` is those for which the host still owes something.
        awaited: Reg<Bits<32>>,
        started: DFF<Bits<32>>,
        failed: DFF<Bits<32>>,
        quarantined: Reg<Bits<32>>,
        newest: Reg<Bits<5>>,
        /// What `newest` was found to be a cycle ago. All three are low just after it has moved.
        is_usable: Reg<bool>,
        is_unfit: Reg<bool>,
        are_all_unfit: Reg<bool>,
        oldest: Reg<Bits<5>>,
        /// Words of the oldest read that are known to be here, and that have left.
        present: Reg<Bits<6>>,
        sent: Reg<Bits<6>>,
        silence: Accumulator<24>,
        timed_out: Reg<bool>,
        /// The word being judged, and the one judged a cycle ago.
        arrived: Reg<bool>,
        word: DFF<CompletionWord>,
        word_started: DFF<bool>,
        verdict: Reg<Verdict>,
        passing_over: Signal<Local, bool>,
        advancing: Signal<Local, bool>,
        silence_overdue: Signal<Local, Bits<32>>,
        missing: Signal<Local, Bits<6>>,
        place: Signal<Local, Bits<6>>,
        expected: Signal<Local, bool>,
        good: Signal<Local, bool>,
        after_sent: Signal<Local, Bits<6>>,
        oldest_awaited: Signal<Local, bool>,
        verdict_bit: Signal<Local, Bits<32>>,
        new_bit: Signal<Local, Bits<32>>,
        ended: Signal<Local, Bits<32>>,
        spoilt: Signal<Local, Bits<32>>,
    }
}

impl Logic for Reorder {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, awaited, started, failed, newest, oldest, present, sent, silence);
        clock!(self, clock, buffer, sizes, asked, to_come, timed_out);
        clock!(self, clock, arrived, word, word_started, verdict);
        clock!(self, clock, quarantined, is_usable, is_unfit, are_all_unfit);
        self.quarantined.reset.next = self.reset.val();
        self.is_usable.reset.next = self.reset.val();
        self.is_unfit.reset.next = self.reset.val();
        self.are_all_unfit.reset.next = self.reset.val();
        self.buffer.reset.next = self.reset.val();
        self.sizes.reset.next = self.reset.val();
        self.to_come.reset.next = self.reset.val();
        self.timed_out.reset.next = self.reset.val();
        self.verdict.reset.next = self.reset.val();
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
        self.exhausted.next = self.are_all_unfit.q.val();
        self.reserve.ready.next =
            self.sizes.push.ready.val() && (self.is_usable.q.val() || self.exhausted.val());
        self.passing_over.next = self.is_unfit.q.val() && !self.exhausted.val();
        self.sizes.push.valid.next = self.passing_over.val()
            || (self.reserve.valid.val() && (self.is_usable.q.val() || self.exhausted.val()));
        self.sizes.push.item.next = self.reserve.item.val();
        if self.passing_over.val() {
            self.sizes.push.item.next = 0.into();
        }
        self.advancing.next = self.sizes.push.valid.val() && self.sizes.push.ready.val();
        self.asked.write_address.next = bit_cast::<16, 5>(self.newest.q.val());
        self.asked.write_data.next = self.reserve.item.val();
        self.asked.write_enable.next = self.advancing.val();
        self.new_bit.next = 0.into();
        self.is_unfit.d.next = self.quarantined.q.val().get_bit(self.newest.q.val().index());
        self.is_usable.d.next = !self.is_unfit.d.val();
        self.are_all_unfit.d.next = self.quarantined.q.val().all();
        if self.advancing.val() {
            self.new_bit.next = bits::<32>(1) << self.newest.q.val();
            self.newest.d.next = self.newest.q.val() + 1;
            self.is_unfit.d.next = false;
            self.is_usable.d.next = false;
            self.are_all_unfit.d.next = false;
        }

        // A word from the host: one cycle to look its tag up, one to judge it, one to mark the sets.
        self.arrived.d.next = self.completion.valid.val();
        self.word.d.next = self.completion.item.val();
        self.asked.read_address.next = bit_cast::<16, 5>(self.completion.item.val().tag);
        self.to_come.read_address.next = bit_cast::<16, 5>(self.completion.item.val().tag);

        self.missing.next = self.asked.read_data.val();
        if self.word_started.q.val() {
            self.missing.next = self.to_come.read_data.val();
        }
        self.expected.next =
            self.arrived.q.val() && self.awaited.q.val().get_bit(self.word.q.val().tag.index());
        self.unexpected.next =
            self.arrived.q.val() && !self.expected.val() && (self.word.q.val().remaining == 1);
        self.good.next = self.expected.val()
            && !self.word.q.val().failed
            && (self.word.q.val().remaining == bit_cast::<8, 6>(self.missing.val()));
        self.verdict.d.next.tag = self.word.q.val().tag;
        self.verdict.d.next.good = self.good.val();
        self.verdict.d.next.bad = self.expected.val() && !self.good.val();
        self.verdict.d.next.ends = self.expected.val() && (self.word.q.val().remaining == 1);
        self.verdict.d.next.is_last = self.arrived.q.val() && (self.word.q.val().remaining == 1);
        self.word_started.d.next =
            self.started.q.val().get_bit(self.completion.item.val().tag.index())
                || (self.good.val() && (self.word.q.val().tag == self.completion.item.val().tag))
                || (self.verdict.q.val().good
                    && (self.verdict.q.val().tag == self.completion.item.val().tag));

        self.place.next =
            self.asked.read_data.val() - bit_cast::<6, 8>(self.word.q.val().remaining);
        self.buffer.write_enable.next = self.good.val();
        self.buffer.write_address.next =
            (bit_cast::<16, 5>(self.word.q.val().tag) << 5) | bit_cast::<16, 6>(self.place.val());
        self.buffer.write_data.next = self.word.q.val().data;
        self.to_come.write_enable.next = self.good.val();
        self.to_come.write_address.next = bit_cast::<16, 5>(self.word.q.val().tag);
        self.to_come.write_data.next = bit_cast::<6, 8>(self.word.q.val().remaining) - 1;
        if self.good.val() && (self.word.q.val().tag == self.oldest.q.val()) {
            self.present.d.next = self.place.val() + 1;
        }

        self.oldest_awaited.next = self.awaited.q.val().get_bit(self.oldest.q.val().index());
        self.silence.d.next = self.silence.q.val() + 1;
        self.silence_overdue.next =
            bit_cast::<32, 24>(self.silence.q.val()) - bit_cast::<32, 24>(self.timeout.val());
        self.timed_out.d.next = !self.silence_overdue.val().get_bit(31);
        if !self.oldest_awaited.val()
            || (self.verdict.q.val().good && (self.verdict.q.val().tag == self.oldest.q.val()))
        {
            self.silence.d.next = 0.into();
            self.timed_out.d.next = false;
        }

        self.verdict_bit.next = bits::<32>(1) << self.verdict.q.val().tag;
        self.ended.next = 0.into();
        if self.timed_out.q.val() {
            self.ended.next = bits::<32>(1) << self.oldest.q.val();
        }
        self.spoilt.next = self.ended.val();
        self.quarantined.d.next =
            self.quarantined.q.val() | (self.ended.val() & self.awaited.q.val());
        if self.verdict.q.val().ends {
            self.ended.next = self.ended.val() | self.verdict_bit.val();
        }
        if self.verdict.q.val().is_last {
            self.quarantined.d.next = self.quarantined.d.val() & !self.verdict_bit.val();
        }
        if self.verdict.q.val().bad {
            self.spoilt.next = self.spoilt.val() | self.verdict_bit.val();
        }
        self.awaited.d.next = self.awaited.q.val() & !self.ended.val();
        self.failed.d.next = self.failed.q.val() | self.spoilt.val() | self.new_bit.val();
        if self.is_usable.q.val() {
            self.awaited.d.next = self.awaited.d.val() | self.new_bit.val();
            self.failed.d.next = (self.failed.q.val() | self.spoilt.val()) & !self.new_bit.val();
        }
        self.started.d.next = self.started.q.val() & !self.new_bit.val();
        if self.verdict.q.val().good {
            self.started.d.next =
                (self.started.q.val() | self.verdict_bit.val()) & !self.new_bit.val();
        }

        // The oldest read's words go out.
        self.buffer.pick.valid.next = self.sizes.pop.valid.val()
            && self.sizes.pop.item.val().any()
            && (!self.oldest_awaited.val() || (self.sent.q.val() < self.present.q.val()));
        self.buffer.pick.item.next.address =
            (bit_cast::<16, 5>(self.oldest.q.val()) << 5) | bit_cast::<16, 6>(self.sent.q.val());
        self.buffer.pick.item.next.failed =
            self.failed.q.val().get_bit(self.oldest.q.val().index());
        self.after_sent.next = self.sent.q.val() + 1;
        self.sizes.pop.ready.next = self.sizes.pop.valid.val() && !self.sizes.pop.item.val().any();
        if self.buffer.pick.valid.val() && self.buffer.pick.ready.val() {
            self.sent.d.next = self.after_sent.val();
            self.sizes.pop.ready.next = self.after_sent.val() == self.sizes.pop.item.val();
        }
        if self.sizes.pop.ready.val() {
            self.oldest.d.next = self.oldest.q.val() + 1;
            self.sent.d.next = 0.into();
            self.present.d.next = 0.into();
            self.timed_out.d.next = false;
        }
    }
}
