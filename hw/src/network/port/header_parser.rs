//! Parses packets from the wire and from this node alternately. It shows each one's header for two
//! cycles, in which the recipients look it up, and goes on showing it while the payload passes.
//!
//! Latency: 3 cycles from the header to the first word.

use crate::network::packets::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Opening {
    Idle,
    Look,
    Judge,
    Payload,
}

block! {
    pub struct HeaderParser() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub from_wire: Sink<Beat>,
        pub from_tx_mux: Sink<Beat>,
        pub header: Signal<Out, Header>,
        /// The last cycle before the payload.
        pub judging: Signal<Out, bool>,
        pub content: Source<Content>,
        state: Reg<Opening>,
        /// The packet that is open, or was last, is this node's.
        is_own: Reg<bool>,
        held: DFF<Header>,
        index: DFF<Bits<7>>,
        own: Signal<Local, bool>,
        beat: Signal<Local, Beat>,
        has_beat: Signal<Local, bool>,
        taking: Signal<Local, bool>,
    }
}

impl Logic for HeaderParser {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, is_own, held, index);
        self.state.reset.next = self.reset.val();
        self.is_own.reset.next = self.reset.val();
        self.header.next = self.held.q.val();
        self.judging.next = self.state.q.val() == Opening::Judge;

        self.own.next = self.is_own.q.val();
        if self.state.q.val() == Opening::Idle {
            self.own.next = self.from_tx_mux.valid.val()
                && (!self.from_wire.valid.val() || !self.is_own.q.val());
        }
        self.has_beat.next = self.from_wire.valid.val();
        self.beat.next = self.from_wire.item.val();
        if self.own.val() {
            self.has_beat.next = self.from_tx_mux.valid.val();
            self.beat.next = self.from_tx_mux.item.val();
        }
        self.content.valid.next = (self.state.q.val() == Opening::Payload) && self.has_beat.val();
        self.content.item.next.data = self.beat.val().data;
        self.content.item.next.index = self.index.q.val();
        self.content.item.next.last = self.beat.val().last;
        self.taking.next = (self.state.q.val() == Opening::Idle)
            || ((self.state.q.val() == Opening::Payload) && self.content.ready.val());
        self.from_wire.ready.next = self.taking.val() && !self.own.val();
        self.from_tx_mux.ready.next = self.taking.val() && self.own.val();

        match self.state.q.val() {
            Opening::Idle => {
                self.held.d.next = self.beat.val().data.into();
                self.index.d.next = 0.into();
                if self.has_beat.val() {
                    self.is_own.d.next = self.own.val();
                    self.state.d.next = Opening::Look;
                }
            }
            Opening::Look => self.state.d.next = Opening::Judge,
            Opening::Judge => self.state.d.next = Opening::Payload,
            Opening::Payload => {
                if self.has_beat.val() && self.content.ready.val() {
                    self.index.d.next = self.index.q.val() + 1;
                    if self.beat.val().last {
                        self.state.d.next = Opening::Idle;
                    }
                }
            }
        }
    }
}
