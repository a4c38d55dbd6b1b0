//! A memory controller that makes plain storage behave as phase-change memory does.
//!
//! ```text
//! ring ► inbox ► leveller ► banks (open) ► mover ► banks (close) ► ring
//!                                            ▲▼
//!                                        memory port
//! ```
//!
//! Every stage works in order, and different banks overlap.

mod access;
mod banks;
mod inbox;
mod leveller;
mod mover;
mod scramble;
mod timing;

use moneta_abi::counters::{ControllerCounter, PortCounter};

pub use timing::PcmTiming;

use crate::controller::{PortOperation, PortRequest, PortResponse};
use crate::prelude::*;
use crate::ring::{Flit, FlitKind, SCHEDULER};
use crate::wire::wire_struct;
use access::{Access, Row};
use banks::Banks;
use inbox::Inbox;
use leveller::Leveller;
use mover::Mover;

wire_struct! {
    Events {
        row_read: bool = ControllerCounter::RowReads.event(),
        row_write: bool = ControllerCounter::RowWrites.event(),
        programmed: bool = ControllerCounter::ProgrammedBytes.event(),
        gap_move: bool = ControllerCounter::GapMoves.event(),
        busy: bool = ControllerCounter::BusyCycles.event(),
        late: bool = PortCounter::LateRows.event(),
    }
}

fn counters(controller: usize) -> Counters {
    let each = ControllerCounter::ALL.iter().map(|c| (c.offset(controller), c.counts_bytes()));
    let each = each.chain([(PortCounter::LateRows.offset(controller), false)]);
    Counters::new(&each.collect::<Vec<_>>())
}

block! {
    pub struct Controller(config: &Config, index: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// The port has reads to return. Only `hard_reset` makes this forget them.
        pub port_owes: Signal<Out, bool>,
        pub hard_reset: Signal<In, bool>,
        pub layout: Signal<In, Layout>,
        pub media: Signal<In, PcmTiming>,
        pub from_ring: Listen<Flit>,
        pub to_ring: Source<Flit>,
        pub request: Source<PortRequest>,
        pub response: Listen<PortResponse>,
        pub counter_offset: Signal<In, RegisterOffset>,
        pub counter_value: Signal<Out, Bits<COUNTER_BITS>>,
        pub ready: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        index: Constant<ControllerIndex> = constant(index),
        scheduler: Constant<Bits<4>> = constant(SCHEDULER),
        inbox: Inbox = Inbox::new(config),
        leveller: Leveller = Leveller::new(),
        banks: Banks = Banks::new(config),
        mover: Mover = Mover::new(),
        counters: Counters = counters(index),
        owed: Gauge<6>,
        sending: Skid<Flit>,
        events: Signal<Local, Events>,
    }
}

impl Logic for Controller {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, inbox, leveller, banks, mover, counters, owed, sending);
        self.sending.reset.next = self.reset.val();
        self.inbox.reset.next = self.reset.val();
        self.leveller.reset.next = self.reset.val();
        self.banks.reset.next = self.reset.val();
        self.mover.reset.next = self.reset.val();
        self.counters.reset.next = self.reset.val();
        self.leveller.in_use.next =
            bit_cast::<4, 3>(self.index.val()) < self.layout.val().controllers;
        self.leveller.layout.next = self.layout.val();
        self.leveller.gap_interval.next = self.media.val().gap_interval;
        self.banks.media.next = self.media.val();
        self.mover.top_line.next = self.layout.val().lines;

        Listen::<Flit>::link(&mut self.from_ring, &mut self.inbox.from_ring);
        Source::<Access>::join(&mut self.inbox.access, &mut self.leveller.logical);
        Source::<Access>::join(&mut self.leveller.physical, &mut self.banks.access);
        Source::<Row>::join(&mut self.banks.opened, &mut self.mover.row);
        self.mover.is_due.next = self.banks.is_due.val();
        Notify::<Row>::join(&mut self.mover.done, &mut self.banks.moved);
        Source::<Payload>::join(&mut self.inbox.words, &mut self.mover.words);
        Notify::<Word>::join(&mut self.mover.loaded, &mut self.leveller.loaded);
        self.mover.record.next = self.leveller.record.val();
        self.leveller.housekept.next = self.mover.housekept.val();
        Source::<PortRequest>::link(&mut self.request, &mut self.mover.request);
        Listen::<PortResponse>::link(&mut self.response, &mut self.mover.response);

        self.owed.reset.next = self.hard_reset.val();
        self.owed.fall.next = bits::<6>(0) + self.response.valid.val();
        self.owed.rise.next = 0.into();
        if self.request.valid.val()
            && self.request.ready.val()
            && (self.request.item.val().operation == PortOperation::Read)
        {
            self.owed.rise.next = 1.into();
        }
        self.port_owes.next = self.owed.level.val().any();

        self.sending.enter.valid.next = self.banks.ack.val() || self.mover.reply.valid.val();
        self.sending.enter.item.next.data = self.mover.reply.item.val().data;
        self.sending.enter.item.next.index = self.mover.reply.item.val().index;
        self.sending.enter.item.next.slot = self.mover.reply.item.val().slot;
        self.sending.enter.item.next.to = self.scheduler.val();
        self.sending.enter.item.next.kind = FlitKind::Reply;
        if self.banks.ack.val() {
            self.sending.enter.item.next.slot = self.index.val();
            self.sending.enter.item.next.kind = FlitKind::Ack;
        }
        Source::<Flit>::link(&mut self.to_ring, &mut self.sending.leave);
        self.banks.ack_taken.next = self.sending.enter.ready.val();
        self.mover.reply.ready.next = self.sending.enter.ready.val() && !self.banks.ack.val();

        self.ready.next = self.leveller.ready.val();
        self.busy.next = self.leveller.busy.val() || self.banks.busy.val();
        self.events.next.row_read = self.banks.reading.val();
        self.events.next.row_write = self.banks.programming.val();
        self.events.next.programmed = self.banks.programming.val();
        self.events.next.gap_move = self.leveller.moved.val();
        self.events.next.busy = self.banks.busy.val();
        self.events.next.late = self.mover.late.val();
        self.counters.events.next = bit_cast::<32, { Events::BITS }>(self.events.val().into());
        self.counters.bytes.next = bit_cast::<LENGTH_BITS, 14>(self.banks.programmed_bytes.val());
        self.counters.offset.next = self.counter_offset.val();
        self.counter_value.next = self.counters.value.val();
    }
}
