//! The device's counters: turns what the stages report into events, and counts them.

use moneta_abi::counters::Counter;

use crate::prelude::*;
use crate::scheduler::Admitted;
use crate::wire::wire_struct;

wire_struct! {
    Events {
        cycle: bool = Counter::Cycles.event(),
        read: bool = Counter::Reads.event(),
        write: bool = Counter::Writes.event(),
        zero: bool = Counter::Zeroes.event(),
        client_read: bool = Counter::ClientReads.event(),
        client_write: bool = Counter::ClientWrites.event(),
        read_bytes: bool = Counter::ReadBytes.event(),
        written_bytes: bool = Counter::WrittenBytes.event(),
        zeroed_bytes: bool = Counter::ZeroedBytes.event(),
        miss: bool = Counter::Misses.event(),
        denial: bool = Counter::Denials.event(),
        rejection: bool = Counter::Rejections.event(),
        dma_error: bool = Counter::DmaErrors.event(),
        dropped_doorbell: bool = Counter::DroppedDoorbells.event(),
        ignored_packet: bool = Counter::IgnoredPackets.event(),
        lookup: bool = Counter::Lookups.event(),
        lookup_cycle: bool = Counter::LookupCycles.event(),
        table_update: bool = Counter::TableUpdates.event(),
        tag_stall: bool = Counter::TagStalls.event(),
        buffer_stall: bool = Counter::BufferStalls.event(),
        controller_stall: bool = Counter::ControllerStalls.event(),
        link_stall: bool = Counter::LinkStalls.event(),
        interrupt: bool = Counter::Interrupts.event(),
    }
}

fn counters() -> Counters {
    Counters::new(&Counter::ALL.iter().map(|c| (c.offset(), c.counts_bytes())).collect::<Vec<_>>())
}

block! {
    pub struct Statistics() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub admitted: Listen<Admitted>,
        pub ended: Listen<Finished>,
        /// The events that the stages report directly. The others are ignored here.
        pub reported: Signal<In, Events>,
        pub offset: Signal<In, RegisterOffset>,
        pub value: Signal<Out, Bits<COUNTER_BITS>>,
        counters: Counters = counters(),
        events: Signal<Local, Events>,
        status: Signal<Local, Status>,
    }
}

impl Logic for Statistics {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, counters);
        self.counters.reset.next = self.reset.val();

        self.events.next = self.reported.val();
        self.events.next.cycle = true;
        self.events.next.read =
            self.admitted.valid.val() && (self.admitted.item.val().action == Action::Read);
        self.events.next.write =
            self.admitted.valid.val() && (self.admitted.item.val().action == Action::Write);
        self.events.next.zero =
            self.admitted.valid.val() && (self.admitted.item.val().action == Action::Zero);
        self.events.next.client_read =
            self.events.val().read && self.admitted.item.val().from_client;
        self.events.next.client_write =
            self.events.val().write && self.admitted.item.val().from_client;
        self.events.next.read_bytes = self.events.val().read;
        self.events.next.written_bytes = self.events.val().write;
        self.events.next.zeroed_bytes = self.events.val().zero;

        self.status.next = Status::Pending;
        if self.ended.valid.val() {
            self.status.next = self.ended.item.val().status;
        }
        self.events.next.miss = self.status.val() == Status::Miss;
        self.events.next.denial = self.status.val() == Status::Denied;
        self.events.next.dma_error =
            (self.status.val() == Status::DmaError) && !self.ended.item.val().reason.any();
        self.events.next.rejection = (self.status.val() == Status::BadCommand)
            || (self.status.val() == Status::OutOfRange)
            || (self.status.val() == Status::BufferOverrun);

        self.counters.events.next = bit_cast::<32, { Events::BITS }>(self.events.val().into());
        self.counters.bytes.next = self.admitted.item.val().length;
        self.counters.offset.next = self.offset.val();
        self.value.next = self.counters.value.val();
    }
}
