//! Moves the words of an open row between the memory port and the ring, one a cycle.
//!
//! A row is done only when the port has taken its last write, so nothing is acknowledged early.
//!
//! Reads are asked for before their row is due, so a port may take that long to answer and not show.
//!
//! Latency: a read's first word comes 5 cycles after its row is due, unless the port makes it late.

use super::access::{Access, Row, Work};
use crate::controller::{PortOperation, PortRequest, PortResponse};
use crate::prelude::*;

/// Reads that the port may owe. They cover this many cycles of its latency.
const PORT_READS: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Reply {
    pub data: Word,
    /// Counted from the access's first word.
    pub index: Bits<9>,
    pub slot: BufferIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Moving {
    Idle,
    Words,
    Settle,
}

block! {
    pub struct Mover() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// The line that is copied into line 0 when the gap wraps.
        pub top_line: Signal<In, Line>,
        pub row: Sink<Row>,
        pub is_due: Signal<In, bool>,
        /// The port has held up a row's first word.
        pub late: Signal<Out, bool>,
        pub done: Notify<Row>,
        pub words: Sink<Payload>,
        pub reply: Source<Reply>,
        pub record: Signal<In, Word>,
        pub loaded: Notify<Word>,
        /// A load or a save has ended.
        pub housekept: Signal<Out, bool>,
        pub request: Source<PortRequest>,
        pub response: Listen<PortResponse>,
        port_reads: Constant<Bits<6>> = constant(PORT_READS),
        requests: Stage<PortRequest>,
        returned: Fifo<Word> = Fifo::new(PORT_READS),
        state: Reg<Moving>,
        current: DFF<Row>,
        source_line: DFF<Line>,
        /// The next word to ask the port for, and the next to pass on.
        asking: DFF<Bits<10>>,
        passing: DFF<Bits<10>>,
        replied: Reg<Bits<9>>,
        /// `is_due`, delayed by what the fastest port takes.
        ripening: DFF<Bits<4>>,
        /// Nothing is yet known against the row's first word.
        punctual: DFF<bool>,
        is_ripe: Signal<Local, bool>,
        incoming: Signal<Local, Access>,
        access: Signal<Local, Access>,
        last_word: Signal<Local, Bits<10>>,
        owed: Signal<Local, Bits<6>>,
        from_port: Signal<Local, bool>,
        to_port: Signal<Local, bool>,
        has_word: Signal<Local, bool>,
        storing: Signal<Local, bool>,
        passed: Signal<Local, bool>,
        tail_gap: Signal<Local, Bits<4>>,
        enables: Signal<Local, Bits<16>>,
    }
}

impl Logic for Mover {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(
            self,
            clock,
            state,
            current,
            source_line,
            asking,
            passing,
            replied,
            ripening,
            punctual
        );
        clock!(self, clock, requests, returned);
        self.requests.reset.next = self.reset.val();
        self.returned.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.replied.reset.next = self.reset.val();
        Source::<PortRequest>::link(&mut self.request, &mut self.requests.leave);
        self.returned.push.valid.next = self.response.valid.val();
        self.returned.push.item.next = self.response.item.val().data;

        self.incoming.next = self.row.item.val().access;
        self.access.next = self.current.q.val().access;
        self.last_word.next = bit_cast::<10, COLUMN_BITS>(self.access.val().last >> WORD_SHIFT);
        self.owed.next =
            self.asking.q.val().get_bits::<6>(0) - self.passing.q.val().get_bits::<6>(0);
        self.to_port.next =
            (self.access.val().work != Work::Read) && (self.access.val().work != Work::Load);
        self.from_port.next = !self.to_port.val() || (self.access.val().work == Work::Copy);

        self.tail_gap.next = !bit_cast::<4, COLUMN_BITS>(self.access.val().last);
        self.enables.next = 0xffff.into();
        if self.passing.q.val()
            == bit_cast::<10, COLUMN_BITS>(self.access.val().first >> WORD_SHIFT)
        {
            self.enables.next =
                bits::<16>(0xffff) << bit_cast::<4, COLUMN_BITS>(self.access.val().first);
        }
        if self.passing.q.val() == self.last_word.val() {
            self.enables.next = self.enables.val() & (bits::<16>(0xffff) >> self.tail_gap.val());
        }

        // The word to pass on.
        self.ripening.d.next = (self.ripening.q.val() << 1) + self.is_due.val();
        self.is_ripe.next = (self.state.q.val() == Moving::Words)
            && (self.ripening.q.val().get_bit(3) || (self.is_due.val() && !self.from_port.val()));
        self.has_word.next = self.is_ripe.val();
        self.requests.enter.item.next.data = 0.into();
        if self.from_port.val() {
            self.has_word.next = self.has_word.val() && self.returned.pop.valid.val();
            self.requests.enter.item.next.data = self.returned.pop.item.val();
        } else if self.access.val().work == Work::Write {
            self.has_word.next = self.has_word.val() && self.words.valid.val();
            self.requests.enter.item.next.data = self.words.item.val().data;
            if self.words.item.val().failed {
                self.enables.next = 0.into();
            }
        } else if self.access.val().work == Work::Save {
            self.requests.enter.item.next.data = self.record.val();
        }

        // Where it goes. A copy shares the port between its reads and its writes.
        self.storing.next = self.has_word.val() && self.to_port.val();
        self.requests.enter.item.next.enables = self.enables.val();
        self.requests.enter.item.next.closes =
            self.current.q.val().ends && (self.passing.q.val() == self.last_word.val());
        if self.storing.val() {
            self.requests.enter.valid.next = true;
            self.requests.enter.item.next.address =
                (bit_cast::<PORT_ADDRESS_BITS, LINE_NUMBER_BITS>(self.access.val().line)
                    << LINE_WORDS_SHIFT)
                    | bit_cast::<PORT_ADDRESS_BITS, 10>(self.passing.q.val());
            self.requests.enter.item.next.operation = PortOperation::Write;
            if self.access.val().work == Work::Fence {
                self.requests.enter.item.next.operation = PortOperation::Fence;
            }
        } else {
            self.requests.enter.valid.next = (self.state.q.val() == Moving::Words)
                && self.from_port.val()
                && (self.asking.q.val() <= self.last_word.val())
                && (self.owed.val() != self.port_reads.val());
            self.requests.enter.item.next.address =
                (bit_cast::<PORT_ADDRESS_BITS, LINE_NUMBER_BITS>(self.source_line.q.val())
                    << LINE_WORDS_SHIFT)
                    | bit_cast::<PORT_ADDRESS_BITS, 10>(self.asking.q.val());
            self.requests.enter.item.next.operation = PortOperation::Read;
            if self.requests.enter.valid.val() && self.requests.enter.ready.val() {
                self.asking.d.next = self.asking.q.val() + 1;
            }
        }
        self.reply.valid.next = self.has_word.val() && (self.access.val().work == Work::Read);
        self.reply.item.next.data = self.returned.pop.item.val();
        self.reply.item.next.index = self.replied.q.val();
        self.reply.item.next.slot = self.access.val().slot;
        self.loaded.valid.next = self.is_ripe.val()
            && self.returned.pop.valid.val()
            && (self.access.val().work == Work::Load);
        self.loaded.item.next = self.returned.pop.item.val();

        self.passed.next = (self.storing.val() && self.requests.enter.ready.val())
            || (self.reply.valid.val() && self.reply.ready.val())
            || self.loaded.valid.val();
        // These do not go through `passed`, which is decided too late.
        self.returned.pop.ready.next = self.is_ripe.val()
            && (((self.access.val().work == Work::Read) && self.reply.ready.val())
                || ((self.access.val().work == Work::Copy) && self.requests.enter.ready.val())
                || (self.access.val().work == Work::Load));
        self.words.ready.next = self.is_ripe.val()
            && (self.access.val().work == Work::Write)
            && self.requests.enter.ready.val();

        self.late.next = self.punctual.q.val()
            && self.is_ripe.val()
            && ((self.from_port.val() && !self.returned.pop.valid.val())
                || (self.storing.val() && !self.requests.enter.ready.val()));
        self.punctual.d.next = self.punctual.q.val() && !self.late.val() && !self.passed.val();

        self.row.ready.next = self.state.q.val() == Moving::Idle;
        self.done.valid.next =
            (self.state.q.val() == Moving::Settle) && self.requests.enter.ready.val();
        self.done.item.next = self.current.q.val();
        self.housekept.next = self.done.valid.val()
            && self.current.q.val().ends
            && ((self.access.val().work == Work::Load) || (self.access.val().work == Work::Save));

        match self.state.q.val() {
            Moving::Idle => {
                self.current.d.next = self.row.item.val();
                self.ripening.d.next = 0.into();
                self.punctual.d.next = true;
                self.asking.d.next =
                    bit_cast::<10, COLUMN_BITS>(self.incoming.val().first >> WORD_SHIFT);
                self.passing.d.next =
                    bit_cast::<10, COLUMN_BITS>(self.incoming.val().first >> WORD_SHIFT);
                if self.incoming.val().work != Work::Copy {
                    self.source_line.d.next = self.incoming.val().line;
                } else if self.incoming.val().line == 0 {
                    self.source_line.d.next = self.top_line.val();
                } else {
                    self.source_line.d.next = self.incoming.val().line - 1;
                }
                if self.row.valid.val() {
                    self.state.d.next = Moving::Words;
                }
            }
            Moving::Words => {
                if self.passed.val() {
                    self.passing.d.next = self.passing.q.val() + 1;
                    self.replied.d.next = self.replied.q.val() + 1;
                    if self.passing.q.val() == self.last_word.val() {
                        self.state.d.next = Moving::Settle;
                    }
                }
            }
            Moving::Settle => {
                if self.current.q.val().ends {
                    self.replied.d.next = 0.into();
                }
                if self.done.valid.val() {
                    self.state.d.next = Moving::Idle;
                }
            }
        }
    }
}
