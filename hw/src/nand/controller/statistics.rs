//! A NAND controller's counters.

use moneta_abi::counters::{ControllerCounter, NandCounter};

use super::messages::Served;
use super::sequencer::SequencerEvents;
use crate::nand::messages::{FlashFault, FlashOperation};
use crate::prelude::*;
use crate::wire::wire_struct;

wire_struct! {
    Events {
        read: bool = NandCounter::PageReads.event(),
        programmed: bool = NandCounter::PagePrograms.event(),
        erased: bool = NandCounter::BlockErases.event(),
        corrected: bool = NandCounter::CorrectedBits.event(),
        uncorrectable: bool = NandCounter::UncorrectableReads.event(),
        failure: bool = NandCounter::Failures.event(),
        suspension: bool = NandCounter::Suspensions.event(),
        joined: bool = NandCounter::JoinedCommands.event(),
        bus: bool = NandCounter::BusCycles.event(),
        late: bool = NandCounter::LateTransfers.event(),
        busy: bool,
    }
}

fn counters(controller: usize) -> Counters {
    let own = NandCounter::ALL
        .iter()
        .map(|&it| (it.offset(controller), it == NandCounter::CorrectedBits));
    let busy = (ControllerCounter::BusyCycles.offset(controller), false);
    Counters::new(&own.chain([busy]).collect::<Vec<_>>())
}

block! {
    pub struct Statistics(index: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub operation: Signal<In, FlashOperation>,
        pub is_ending: Signal<In, bool>,
        pub served: Listen<Served>,
        pub corrected: Listen<Bits<4>>,
        pub sequenced: Signal<In, SequencerEvents>,
        pub bus_in_use: Signal<In, bool>,
        pub busy: Signal<In, bool>,
        pub offset: Signal<In, RegisterOffset>,
        pub value: Signal<Out, Bits<COUNTER_BITS>>,
        counters: Counters = counters(index),
        events: Signal<Local, Events>,
        has_ended: Signal<Local, bool>,
        fault: Signal<Local, FlashFault>,
    }
}

impl Logic for Statistics {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, counters);
        self.counters.reset.next = self.reset.val();
        self.has_ended.next = self.served.valid.val() && self.is_ending.val();
        self.fault.next = self.served.item.val().fault;

        self.events.next.read =
            self.has_ended.val() && (self.operation.val() == FlashOperation::Read);
        self.events.next.programmed =
            self.has_ended.val() && (self.operation.val() == FlashOperation::Program);
        self.events.next.erased = self.has_ended.val()
            && ((self.operation.val() == FlashOperation::Erase)
                || (self.operation.val() == FlashOperation::Assign));
        self.events.next.corrected = self.corrected.valid.val();
        self.events.next.uncorrectable =
            self.has_ended.val() && (self.fault.val() == FlashFault::Uncorrectable);
        self.events.next.failure = self.has_ended.val()
            && ((self.fault.val() == FlashFault::ProgramFailed)
                || (self.fault.val() == FlashFault::EraseFailed));
        self.events.next.suspension = self.sequenced.val().suspension;
        self.events.next.joined = self.sequenced.val().joined;
        self.events.next.bus = self.bus_in_use.val() || self.sequenced.val().has_bus;
        self.events.next.late = self.sequenced.val().late;
        self.events.next.busy = self.busy.val();

        self.counters.events.next = bit_cast::<32, { Events::BITS }>(self.events.val().into());
        self.counters.bytes.next = bit_cast::<LENGTH_BITS, 4>(self.corrected.item.val());
        self.counters.offset.next = self.offset.val();
        self.value.next = self.counters.value.val();
    }
}
