//! Moves a command's data when its controller asks, by giving the read or the write pipeline segments of
//! the controller's page buffer. It tells the controller when the last has ended.
//!
//! Latency: 5 cycles from a controller's request to the first segment.

use moneta_abi::media::{LINE_BYTES, MAX_CONTROLLERS};

use super::messages::{FlashCommand, PageRange};
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};
use crate::scheduler::Transfer;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Cutting {
    Idle,
    Load,
    Cut,
    Offer,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Move {
    pub tag: PhysicalTag,
    pub is_running: bool,
}

block! {
    pub struct Mover(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// Each command that is sent to a controller.
        pub accepted: Listen<PageRange>,
        pub wanted: Listen<PhysicalTag>,
        pub read: Source<Transfer>,
        pub write: Source<Transfer>,
        /// All that the pipelines finish, and those of them that are not moves.
        pub ended: Sink<Finished>,
        pub passed: Source<Finished>,
        pub to_ring: Source<Flit>,
        line_bytes: Constant<Bits<PAGE_COLUMN_BITS>> = constant(LINE_BYTES),
        blank: Constant<Transfer> = Constant::new(Transfer::default()),
        numbers: Vec<Constant<Bits<4>>> = (0..config.controllers).map(constant).collect(),
        ranges: Ram<PageRange> = Ram::new(config.tags),
        /// A controller asks for one move at a time.
        queue: Fifo<PhysicalTag> = Fifo::new(MAX_CONTROLLERS),
        moves: Vec<Reg<Move>> = several(config.controllers),
        state: Reg<Cutting>,
        rest: DFF<PageRange>,
        segment: DFF<Transfer>,
        notices: RegisterSlice<Flit>,
        room: Signal<Local, Bits<PAGE_COLUMN_BITS>>,
        is_move: Signal<Local, bool>,
        notice: Signal<Local, FlashCommand>,
        its_move: Signal<Local, Move>,
    }
}

impl Logic for Mover {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, rest, segment);
        clock!(self, clock, ranges, queue, notices);
        self.state.reset.next = self.reset.val();
        self.queue.reset.next = self.reset.val();
        self.notices.reset.next = self.reset.val();
        Source::<Flit>::link(&mut self.to_ring, &mut self.notices.leave);

        self.ranges.write_enable.next = self.accepted.valid.val();
        self.ranges.write_address.next = bit_cast::<16, 6>(self.accepted.item.val().tag);
        self.ranges.write_data.next = self.accepted.item.val();
        self.ranges.read_address.next = bit_cast::<16, 6>(self.queue.pop.item.val());
        self.queue.push.valid.next = self.wanted.valid.val();
        self.queue.push.item.next = self.wanted.item.val();
        self.queue.pop.ready.next = self.state.q.val() == Cutting::Idle;

        self.read.valid.next =
            (self.state.q.val() == Cutting::Offer) && !self.rest.q.val().is_write;
        self.read.item.next = self.segment.q.val();
        self.write.valid.next =
            (self.state.q.val() == Cutting::Offer) && self.rest.q.val().is_write;
        self.write.item.next = self.segment.q.val();
        self.room.next = self.line_bytes.val() - (self.rest.q.val().column & COLUMN_MASK);

        match self.state.q.val() {
            Cutting::Idle => {
                if self.queue.pop.valid.val() {
                    self.state.d.next = Cutting::Load;
                }
            }
            Cutting::Load => {
                self.rest.d.next = self.ranges.read_data.val();
                self.state.d.next = Cutting::Cut;
            }
            Cutting::Cut => {
                self.segment.d.next = self.blank.val();
                self.segment.d.next.window = self.rest.q.val().window;
                self.segment.d.next.first = self.rest.q.val().first;
                self.segment.d.next.line = bit_cast::<LINE_NUMBER_BITS, PAGE_COLUMN_BITS>(
                    self.rest.q.val().column >> LINE_SHIFT,
                );
                self.segment.d.next.column =
                    bit_cast::<COLUMN_BITS, PAGE_COLUMN_BITS>(self.rest.q.val().column);
                self.segment.d.next.controller = self.rest.q.val().controller;
                self.segment.d.next.tag = self.rest.q.val().tag;
                if self.rest.q.val().is_write {
                    self.segment.d.next.action = Action::Write;
                }
                self.segment.d.next.length =
                    bit_cast::<LENGTH_BITS, PAGE_COLUMN_BITS>(self.room.val());
                if self.rest.q.val().length <= self.room.val() {
                    self.segment.d.next.last = true;
                    self.segment.d.next.length =
                        bit_cast::<LENGTH_BITS, PAGE_COLUMN_BITS>(self.rest.q.val().length);
                }
                self.rest.d.next.first = self.rest.q.val().first
                    + bit_cast::<BUFFER_OFFSET_BITS, PAGE_COLUMN_BITS>(self.room.val());
                self.rest.d.next.column = self.rest.q.val().column + self.room.val();
                self.rest.d.next.length = self.rest.q.val().length - self.room.val();
                self.state.d.next = Cutting::Offer;
            }
            Cutting::Offer => {
                if (self.read.valid.val() && self.read.ready.val())
                    || (self.write.valid.val() && self.write.ready.val())
                {
                    self.state.d.next = Cutting::Cut;
                    if self.segment.q.val().last {
                        self.state.d.next = Cutting::Idle;
                    }
                }
            }
        }

        self.notice.next = bits::<128>(0).into();
        self.notice.next.has_moved = true;
        self.notice.next.move_failed = self.ended.item.val().status != Status::Ok;
        self.notices.enter.item.next.data =
            bit_cast::<128, { FlashCommand::BITS }>(self.notice.val().into());
        self.notices.enter.item.next.index = 0.into();
        self.notices.enter.item.next.slot = 0.into();
        self.notices.enter.item.next.to = 0.into();
        self.notices.enter.item.next.kind = FlitKind::Message;
        self.is_move.next = false;
        for i in 0..self.moves.len() {
            self.moves[i].clock.next = self.clock.val();
            self.moves[i].reset.next = self.reset.val();
            self.its_move.next = self.moves[i].q.val();
            if self.its_move.val().is_running
                && (self.its_move.val().tag == self.ended.item.val().tag)
            {
                self.is_move.next = true;
                self.notices.enter.item.next.to = self.numbers[i].val();
                self.its_move.next.is_running =
                    !(self.ended.valid.val() && self.notices.enter.ready.val());
            }
            if (self.state.q.val() == Cutting::Cut) && (self.rest.q.val().controller.index() == i) {
                self.its_move.next.is_running = true;
                self.its_move.next.tag = self.rest.q.val().tag;
            }
            self.moves[i].d.next = self.its_move.val();
        }
        self.notices.enter.valid.next = self.ended.valid.val() && self.is_move.val();
        self.passed.valid.next = self.ended.valid.val() && !self.is_move.val();
        self.passed.item.next = self.ended.item.val();
        self.ended.ready.next = self.passed.ready.val();
        if self.is_move.val() {
            self.ended.ready.next = self.notices.enter.ready.val();
        }
    }
}
