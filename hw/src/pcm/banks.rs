//! The memory's timing. Splits accesses into rows, and holds each row's bank from its opening to its
//! closing.
//!
//! A row that must be read from the array is due `read_cycles` after it opens. The mover gets it at once,
//! to hide the port's own latency in that time. A written row closes `write_cycles` after its last
//! word, and only then is the write acknowledged. Times are deadlines on one count of busy cycles, so the
//! banks need no timers.
//!
//! Latency: at least 3 cycles to open, and 3 to close.

use super::PcmTiming;
use super::access::{Access, Row, Work};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Opening {
    pub due: Bits<32>,
    pub row: Row,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Closing {
    pub due: Bits<32>,
    pub bank: Bits<3>,
    pub acknowledge: bool,
}

block! {
    pub struct Banks(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub media: Signal<In, PcmTiming>,
        pub access: Sink<Access>,
        pub opened: Source<Row>,
        /// The row that the mover took last is due. It follows the row by 1 cycle.
        pub is_due: Signal<Out, bool>,
        pub moved: Listen<Row>,
        /// The oldest write or zero is on the media.
        pub ack: Signal<Out, bool>,
        pub ack_taken: Signal<In, bool>,
        pub busy: Signal<Out, bool>,
        /// A row opens that is read from the array, and that is written to it.
        pub reading: Signal<Out, bool>,
        pub programming: Signal<Out, bool>,
        pub programmed_bytes: Signal<Out, Bits<SEGMENT_LENGTH_BITS>>,
        last_bank: Constant<Bits<3>> = constant(config.banks - 1),
        /// Each entry holds a bank, so neither queue can overflow.
        openings: Fifo<Opening> = Fifo::new(config.banks),
        closings: Fifo<Closing> = Fifo::new(config.banks),
        cut: RegisterSlice<Row>,
        /// The oldest closing row's time has come.
        closed: Reg<bool>,
        now: Accumulator<32>,
        was_busy: DFF<bool>,
        due: DFF<Bits<32>>,
        was_due: DFF<bool>,
        reserved: Reg<Bits<8>>,
        /// Where the access's next row starts, if it has had one already.
        resuming: Reg<bool>,
        resume_at: DFF<Column>,
        piece: Signal<Local, Access>,
        row: Signal<Local, Row>,
        row_last: Signal<Local, Column>,
        position: Signal<Local, Bits<16>>,
        whole: Signal<Local, bool>,
        writes: Signal<Local, bool>,
        reads: Signal<Local, bool>,
        opening: Signal<Local, bool>,
        finished: Signal<Local, Access>,
        wrote: Signal<Local, bool>,
        open_overdue: Signal<Local, Bits<32>>,
        close_overdue: Signal<Local, Bits<32>>,
        still_reserved: Signal<Local, Bits<8>>,
    }
}

impl Logic for Banks {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, now, reserved, resuming, resume_at, due, was_due);
        clock!(self, clock, openings, closings, cut, closed, was_busy);
        self.cut.reset.next = self.reset.val();
        self.closed.reset.next = self.reset.val();
        self.openings.reset.next = self.reset.val();
        self.closings.reset.next = self.reset.val();
        self.now.reset.next = self.reset.val();
        self.reserved.reset.next = self.reset.val();
        self.resuming.reset.next = self.reset.val();
        self.busy.next = self.reserved.q.val().any() || self.cut.leave.valid.val();
        self.was_busy.d.next = self.busy.val() || self.access.valid.val();
        self.now.d.next = self.now.q.val() + self.was_busy.q.val();

        // Cut the next row from the access.
        self.piece.next = self.access.item.val();
        if self.resuming.q.val() {
            self.piece.next.first = self.resume_at.q.val();
        }
        self.row_last.next = self.piece.val().first | self.media.val().row_mask;
        self.row.next.ends = self.piece.val().last <= self.row_last.val();
        if !self.row.val().ends {
            self.piece.next.last = self.row_last.val();
        }
        self.position.next = (bit_cast::<16, LINE_NUMBER_BITS>(self.piece.val().line)
            << LINE_SHIFT)
            | bit_cast::<16, COLUMN_BITS>(self.piece.val().first);
        self.row.next.bank = bit_cast::<3, 16>(self.position.val() >> self.media.val().row_bits)
            & self.last_bank.val();
        self.row.next.access = self.piece.val();
        self.cut.enter.valid.next = self.access.valid.val();
        self.cut.enter.item.next = self.row.val();
        self.access.ready.next = self.cut.enter.ready.val() && self.row.val().ends;
        if self.cut.enter.valid.val() && self.cut.enter.ready.val() {
            self.resuming.d.next = !self.row.val().ends;
            self.resume_at.d.next = self.row_last.val() + 1;
        }

        // Open the row that was cut, if its bank is free.
        self.row.next = self.cut.leave.item.val();
        self.piece.next = self.row.val().access;

        self.whole.next = !(self.piece.val().first & self.media.val().row_mask).any()
            && ((self.piece.val().last & self.media.val().row_mask) == self.media.val().row_mask);
        self.writes.next = (self.piece.val().work != Work::Read)
            && (self.piece.val().work != Work::Load)
            && (self.piece.val().work != Work::Fence);
        self.reads.next = (self.piece.val().work == Work::Read)
            || (self.piece.val().work == Work::Load)
            || (self.piece.val().work == Work::Copy)
            || (self.writes.val() && !self.whole.val() && !self.media.val().selective);

        self.opening.next = self.cut.leave.valid.val()
            && !self.reserved.q.val().get_bit(self.row.val().bank.index());
        self.cut.leave.ready.next = self.opening.val();
        self.openings.push.valid.next = self.opening.val();
        self.openings.push.item.next.row = self.row.val();
        self.openings.push.item.next.due = self.now.q.val();
        if self.reads.val() {
            self.openings.push.item.next.due =
                self.now.q.val() + bit_cast::<32, 20>(self.media.val().read_cycles);
        }
        self.reading.next = self.opening.val() && self.reads.val();
        self.programming.next = self.opening.val() && self.writes.val();
        self.programmed_bytes.next =
            bit_cast::<SEGMENT_LENGTH_BITS, COLUMN_BITS>(self.media.val().row_mask) + 1;
        if self.media.val().selective {
            self.programmed_bytes.next =
                bit_cast::<SEGMENT_LENGTH_BITS, COLUMN_BITS>(self.piece.val().last)
                    - bit_cast::<SEGMENT_LENGTH_BITS, COLUMN_BITS>(self.piece.val().first)
                    + 1;
        }

        self.opened.valid.next = self.openings.pop.valid.val();
        self.opened.item.next = self.openings.pop.item.val().row;
        self.openings.pop.ready.next = self.opened.ready.val();
        if self.opened.ready.val() {
            self.due.d.next = self.openings.pop.item.val().due;
        }
        self.open_overdue.next = self.now.q.val() - self.due.d.val();
        self.was_due.d.next = !self.open_overdue.val().get_bit(31);
        self.is_due.next = self.was_due.q.val();

        // A row that was only read is free at once. A written one is programmed first.
        self.finished.next = self.moved.item.val().access;
        self.wrote.next = (self.finished.val().work != Work::Read)
            && (self.finished.val().work != Work::Load)
            && (self.finished.val().work != Work::Fence);
        self.closings.push.valid.next = self.moved.valid.val() && self.wrote.val();
        self.closings.push.item.next.due =
            self.now.q.val() + bit_cast::<32, 20>(self.media.val().write_cycles);
        self.closings.push.item.next.bank = self.moved.item.val().bank;
        self.closings.push.item.next.acknowledge = self.moved.item.val().ends
            && ((self.finished.val().work == Work::Write)
                || (self.finished.val().work == Work::Zero));

        self.close_overdue.next = self.now.q.val() - self.closings.pop.item.val().due;
        self.ack.next = self.closed.q.val() && self.closings.pop.item.val().acknowledge;
        self.closings.pop.ready.next =
            self.closed.q.val() && (self.ack_taken.val() || !self.ack.val());
        self.closed.d.next = self.closings.pop.valid.val()
            && !self.closings.pop.ready.val()
            && !self.close_overdue.val().get_bit(31);

        self.still_reserved.next = self.reserved.q.val();
        if self.moved.valid.val() && !self.wrote.val() {
            self.still_reserved.next =
                self.still_reserved.val() & !(bits::<8>(1) << self.moved.item.val().bank);
        }
        if self.closings.pop.ready.val() {
            self.still_reserved.next =
                self.still_reserved.val() & !(bits::<8>(1) << self.closings.pop.item.val().bank);
        }
        self.reserved.d.next = self.still_reserved.val();
        if self.opening.val() {
            self.reserved.d.next =
                self.still_reserved.val() | (bits::<8>(1) << self.row.val().bank);
        }
    }
}
