//! The one page that a controller has under way. To the scheduler's pipelines it is media with no delay, of
//! up to three lines. It is also the controller's stop on the ring, so messages pass through it.
//!
//! Latency: 6 cycles from a read's header to its first word.

use super::messages::BufferWrite;
use crate::controller::CommandHeader;
use crate::nand::messages::{FlashCommand, PageWord, Report};
use crate::prelude::*;
use crate::ring::{Flit, FlitKind, SCHEDULER};

/// More than the segments of the largest page.
const SEGMENTS: usize = 4;

/// Words that are to leave the buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Span {
    pub first: PageWord,
    pub last: PageWord,
    pub slot: BufferIndex,
    pub is_for_storer: bool,
}

block! {
    pub struct PageBuffer(index: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub from_ring: Listen<Flit>,
        pub to_ring: Source<Flit>,
        pub report: Sink<Report>,
        pub arrival: Notify<FlashCommand>,
        /// The item says whether the move failed.
        pub moved: Notify<bool>,
        pub load: Listen<BufferWrite>,
        /// Sends the whole page to `words`.
        pub start_store: Signal<In, bool>,
        pub page_words: Signal<In, PageWord>,
        pub words: Source<Payload>,
        index: Constant<ControllerIndex> = constant(index),
        scheduler: Constant<Bits<4>> = constant(SCHEDULER),
        buffer: Buffer = Buffer::new(1 << PAGE_WORD_BITS),
        arriving: Delay<Flit>,
        sending: Skid<Flit>,
        /// The next word of the write that is arriving, and its last.
        writing: DFF<PageWord>,
        last_written: DFF<PageWord>,
        owed_acks: Gauge<3>,
        spans: Fifo<Span> = Fifo::new(SEGMENTS),
        /// The words of the oldest span that have been picked, and that have left.
        picked: Reg<PageWord>,
        sent: Reg<PageWord>,
        kind: Signal<Local, FlitKind>,
        message: Signal<Local, FlashCommand>,
        header: Signal<Local, CommandHeader>,
        line_start: Signal<Local, PageWord>,
        span: Signal<Local, Span>,
        span_last: Signal<Local, PageWord>,
        has_data: Signal<Local, bool>,
        acking: Signal<Local, bool>,
    }
}

impl Logic for PageBuffer {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, writing, last_written, picked, sent);
        clock!(self, clock, buffer, arriving, sending, owed_acks, spans);
        self.buffer.reset.next = self.reset.val();
        self.arriving.reset.next = self.reset.val();
        self.sending.reset.next = self.reset.val();
        self.owed_acks.reset.next = self.reset.val();
        self.spans.reset.next = self.reset.val();
        self.picked.reset.next = self.reset.val();
        self.sent.reset.next = self.reset.val();

        Listen::<Flit>::link(&mut self.from_ring, &mut self.arriving.enter);
        Source::<Flit>::link(&mut self.to_ring, &mut self.sending.leave);
        self.kind.next = FlitKind::Ack;
        if self.arriving.leave.valid.val() {
            self.kind.next = self.arriving.leave.item.val().kind;
        }
        self.message.next = self.arriving.leave.item.val().data.into();
        self.arrival.valid.next =
            (self.kind.val() == FlitKind::Message) && !self.message.val().has_moved;
        self.arrival.item.next = self.message.val();
        self.moved.valid.next =
            (self.kind.val() == FlitKind::Message) && self.message.val().has_moved;
        self.moved.item.next = self.moved.valid.val() && self.message.val().move_failed;

        self.header.next = self.arriving.leave.item.val().data.into();
        self.line_start.next = bit_cast::<PAGE_WORD_BITS, LINE_NUMBER_BITS>(self.header.val().line)
            << LINE_WORDS_SHIFT;
        self.span.next.first = self.line_start.val()
            | bit_cast::<PAGE_WORD_BITS, COLUMN_BITS>(self.header.val().first >> WORD_SHIFT);
        self.span.next.last = self.line_start.val()
            | bit_cast::<PAGE_WORD_BITS, COLUMN_BITS>(self.header.val().last >> WORD_SHIFT);
        self.span.next.slot = self.arriving.leave.item.val().slot;
        self.span.next.is_for_storer = self.start_store.val();
        if self.start_store.val() {
            self.span.next.first = 0.into();
            self.span.next.last = self.page_words.val() - 1;
        }
        self.spans.push.valid.next = self.start_store.val() || (self.kind.val() == FlitKind::Read);
        self.spans.push.item.next = self.span.val();

        // Words come in from the ring or from the loader, never from both.
        self.has_data.next =
            (self.kind.val() == FlitKind::Data) || (self.kind.val() == FlitKind::Skip);
        self.buffer.write_enable.next = self.has_data.val() || self.load.valid.val();
        self.buffer.write_address.next = bit_cast::<16, PAGE_WORD_BITS>(self.writing.q.val());
        self.buffer.write_data.next = self.arriving.leave.item.val().data;
        if self.load.valid.val() {
            self.buffer.write_address.next =
                bit_cast::<16, PAGE_WORD_BITS>(self.load.item.val().word);
            self.buffer.write_data.next = self.load.item.val().data;
        }
        self.owed_acks.rise.next = 0.into();
        if self.kind.val() == FlitKind::Write {
            self.writing.d.next = self.span.val().first;
            self.last_written.d.next = self.span.val().last;
        } else if self.has_data.val() {
            self.writing.d.next = self.writing.q.val() + 1;
            if self.writing.q.val() == self.last_written.q.val() {
                self.owed_acks.rise.next = 1.into();
            }
        }

        self.span.next = self.spans.pop.item.val();
        self.span_last.next = self.span.val().last - self.span.val().first;
        self.buffer.pick.valid.next =
            self.spans.pop.valid.val() && (self.picked.q.val() <= self.span_last.val());
        self.buffer.pick.item.next.address = bit_cast::<16, PAGE_WORD_BITS>(self.span.val().first)
            + bit_cast::<16, PAGE_WORD_BITS>(self.picked.q.val());
        self.buffer.pick.item.next.failed = false;
        if self.buffer.pick.valid.val() && self.buffer.pick.ready.val() {
            self.picked.d.next = self.picked.q.val() + 1;
        }

        self.acking.next = self.owed_acks.level.val().any();
        self.words.valid.next = self.buffer.words.valid.val() && self.span.val().is_for_storer;
        self.words.item.next = self.buffer.words.item.val();
        self.sending.enter.valid.next =
            self.acking.val() || (self.buffer.words.valid.val() && !self.span.val().is_for_storer);
        self.sending.enter.item.next.data = self.buffer.words.item.val().data;
        self.sending.enter.item.next.index = bit_cast::<9, PAGE_WORD_BITS>(self.sent.q.val());
        self.sending.enter.item.next.slot = self.span.val().slot;
        self.sending.enter.item.next.to = self.scheduler.val();
        self.sending.enter.item.next.kind = FlitKind::Reply;
        self.owed_acks.fall.next = 0.into();
        self.buffer.words.ready.next = self.sending.enter.ready.val();
        if self.acking.val() {
            self.sending.enter.item.next.slot = self.index.val();
            self.sending.enter.item.next.kind = FlitKind::Ack;
            self.owed_acks.fall.next = bits::<3>(0) + self.sending.enter.ready.val();
            self.buffer.words.ready.next = false;
        } else if self.span.val().is_for_storer {
            self.buffer.words.ready.next = self.words.ready.val();
        }
        self.report.ready.next = self.sending.enter.ready.val() && !self.sending.enter.valid.val();
        if self.report.valid.val() && !self.sending.enter.valid.val() {
            self.sending.enter.valid.next = true;
            self.sending.enter.item.next.data =
                bit_cast::<128, { Report::BITS }>(self.report.item.val().into());
            self.sending.enter.item.next.kind = FlitKind::Message;
        }
        self.spans.pop.ready.next = false;
        if self.buffer.words.valid.val() && self.buffer.words.ready.val() {
            self.sent.d.next = self.sent.q.val() + 1;
            if self.sent.q.val() == self.span_last.val() {
                self.spans.pop.ready.next = true;
                self.picked.d.next = 0.into();
                self.sent.d.next = 0.into();
            }
        }
    }
}
