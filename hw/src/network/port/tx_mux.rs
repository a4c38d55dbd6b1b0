//! Makes packets from the headers and words of several senders, one packet at a time. A packet for
//! this node turns back without reaching the wire.
//!
//! Senders go in the order of their numbers, but the last two, whose packets are long, take turns. They
//! also wait until the wire is nearly free, so that a short packet has only one of theirs ahead of it.
//! A sender's header is taken with its last word.
//!
//! Latency: 2 cycles. One more passes between packets.

use crate::network::packets::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Granting {
    Idle,
    Plan,
    Header,
    Payload,
}

block! {
    pub struct TxMux(senders: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub node: Signal<In, ClusterNode>,
        pub wire_is_backlogged: Signal<In, bool>,
        pub headers: Vec<Sink<Header>> = several(senders),
        pub words: Vec<Sink<Word>> = several(senders),
        pub to_wire: Source<Beat>,
        pub to_header_parser: Source<Beat>,
        numbers: Vec<Constant<Bits<3>>> = (0..senders).map(constant).collect(),
        last_sender: Constant<Bits<3>> = constant(senders - 1),
        last_but_one: Constant<Bits<3>> = constant(senders - 2),
        measure: Measure,
        state: Reg<Granting>,
        lasts_turn: Reg<bool>,
        winner: DFF<Bits<3>>,
        header: DFF<Header>,
        is_own: DFF<bool>,
        has_payload: DFF<bool>,
        left: DFF<Span>,
        offered: Signal<Local, Header>,
        chosen: Signal<Local, Bits<3>>,
        wanted: Signal<Local, bool>,
        beat: Signal<Local, Beat>,
        has_beat: Signal<Local, bool>,
        has_room: Signal<Local, bool>,
        copying: Signal<Local, bool>,
        finishing: Signal<Local, bool>,
    }
}

impl Logic for TxMux {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, lasts_turn, winner, header, is_own, has_payload, left);
        self.state.reset.next = self.reset.val();
        self.lasts_turn.reset.next = self.reset.val();
        self.measure.header.next = self.header.q.val();

        self.has_room.next = (self.is_own.q.val() && self.to_header_parser.ready.val())
            || (!self.is_own.q.val() && self.to_wire.ready.val());
        self.copying.next = (self.state.q.val() == Granting::Payload) && self.has_payload.q.val();
        self.has_beat.next =
            (self.state.q.val() == Granting::Header) || (self.state.q.val() == Granting::Payload);
        self.beat.next.last = (self.state.q.val() == Granting::Payload) && (self.left.q.val() == 1);
        self.beat.next.data = 0.into();
        if self.state.q.val() == Granting::Header {
            self.beat.next.data = self.header.q.val().into();
        }

        self.wanted.next = false;
        self.chosen.next = 0.into();
        for i in 0..self.headers.len() {
            self.offered.next = self.headers[i].item.val();
            if self.headers[i].valid.val()
                && (!self.wire_is_backlogged.val()
                    || (self.numbers[i].val() < self.last_but_one.val())
                    || (self.offered.val().node == self.node.val()))
                && (!self.wanted.val()
                    || (self.lasts_turn.q.val() && (self.chosen.val() == self.last_but_one.val())))
            {
                self.wanted.next = true;
                self.chosen.next = self.numbers[i].val();
                if self.state.q.val() == Granting::Idle {
                    self.header.d.next = self.offered.val();
                }
            }
            self.words[i].ready.next = false;
            if self.copying.val() && (self.winner.q.val() == self.numbers[i].val()) {
                self.has_beat.next = self.words[i].valid.val();
                self.beat.next.data = self.words[i].item.val();
                self.words[i].ready.next = self.has_room.val();
            }
        }
        self.finishing.next = self.has_beat.val() && self.has_room.val() && self.beat.val().last;
        for i in 0..self.headers.len() {
            self.headers[i].ready.next =
                self.finishing.val() && (self.winner.q.val() == self.numbers[i].val());
        }
        self.to_wire.valid.next = self.has_beat.val() && !self.is_own.q.val();
        self.to_wire.item.next = self.beat.val();
        self.to_header_parser.valid.next = self.has_beat.val() && self.is_own.q.val();
        self.to_header_parser.item.next = self.beat.val();

        match self.state.q.val() {
            Granting::Idle => {
                self.winner.d.next = self.chosen.val();
                if self.wanted.val() {
                    self.state.d.next = Granting::Plan;
                }
            }
            Granting::Plan => {
                self.is_own.d.next = self.header.q.val().node == self.node.val();
                self.has_payload.d.next = self.measure.has_payload.val();
                self.left.d.next = self.measure.words.val();
                if self.winner.q.val() >= self.last_but_one.val() {
                    self.lasts_turn.d.next = self.winner.q.val() != self.last_sender.val();
                }
                self.state.d.next = Granting::Header;
            }
            Granting::Header => {
                if self.has_room.val() {
                    self.state.d.next = Granting::Payload;
                }
            }
            Granting::Payload => {
                if self.has_beat.val() && self.has_room.val() {
                    self.left.d.next = self.left.q.val() - 1;
                }
                if self.finishing.val() {
                    self.state.d.next = Granting::Idle;
                }
            }
        }
    }
}
