//! Turns packets into frames, and does 802.3x flow control in both directions.
//!
//! A frame leaves with no gap, provided that its packet comes with none after its eighth word.
//!
//! Latency: 3 cycles from a packet's eighth or last word to its frame's first.

use moneta_abi::network::frame::{envelope, pause_envelope};

use super::envelope::{Envelope, fixed};
use crate::network::packets::*;
use crate::prelude::*;

/// A pause is short, and renewed at half time, so that little is lost if its end is.
const PAUSE_QUANTA: u16 = 0x400;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Framing {
    Idle,
    Header,
    Payload,
    Trailer,
    Quanta,
    Padding,
    LastPadding,
}

block! {
    pub struct Egress() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// Start no frame.
        pub hold: Signal<In, bool>,
        pub sending: Signal<Out, bool>,
        pub station: Signal<In, Station>,
        pub packets: Sink<Beat>,
        pub tx: Source<Beat>,
        /// More is queued than it takes to have the next packet ready.
        pub backlogged: Signal<Out, bool>,
        pub congested: Signal<In, bool>,
        /// The other end asks for a pause of this many quanta.
        pub pause: Listen<Bits<16>>,
        pub sent: Signal<Out, bool>,
        pub sent_pause: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        ours: Constant<Envelope> = fixed(envelope(0, 0, 0)),
        pausing: Constant<Envelope> = fixed(pause_envelope(0, 0)),
        quanta: Constant<Word> = constant(PAUSE_QUANTA.swap_bytes()),
        half_time: Constant<Bits<16>> = constant(PAUSE_QUANTA / 2),
        queue: Fifo<Beat> = Fifo::new(2 * SLOT_WORDS),
        whole_packets: Gauge<8>,
        crc: Crc = Crc::new(),
        out: Stage<Beat>,
        state: Reg<Framing>,
        /// Cycles into this quantum; quanta until this node may send, and until it renews its pause.
        cycles: Reg<Bits<8>>,
        paused: Reg<Bits<16>>,
        renewal: Reg<Bits<16>>,
        announced: Reg<bool>,
        header: Signal<Local, Header>,
        envelope: Signal<Local, Envelope>,
        must_announce: Signal<Local, bool>,
        passing: Signal<Local, bool>,
    }
}

impl Logic for Egress {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, cycles, paused, renewal, announced);
        clock!(self, clock, queue, whole_packets, crc, out);
        self.queue.reset.next = self.reset.val();
        self.whole_packets.reset.next = self.reset.val();
        self.out.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.cycles.reset.next = self.reset.val();
        self.paused.reset.next = self.reset.val();
        self.renewal.reset.next = self.reset.val();
        self.announced.reset.next = self.reset.val();
        Sink::<Beat>::link(&mut self.packets, &mut self.queue.push);
        Source::<Beat>::link(&mut self.tx, &mut self.out.leave);
        self.sending.next = (self.state.q.val() != Framing::Idle) || self.tx.valid.val();
        self.busy.next = self.sending.val()
            || !self.queue.empty.val()
            || self.paused.q.val().any()
            || self.announced.q.val();

        self.backlogged.next = self.queue.level.val() >= 16;

        self.cycles.d.next = self.cycles.q.val() + 1;
        if self.cycles.q.val() >= self.station.val().pause_quantum {
            self.cycles.d.next = 1.into();
            if self.paused.q.val().any() {
                self.paused.d.next = self.paused.q.val() - 1;
            }
            if self.renewal.q.val().any() {
                self.renewal.d.next = self.renewal.q.val() - 1;
            }
        }
        if self.pause.valid.val() {
            self.paused.d.next = self.pause.item.val();
        }
        self.must_announce.next = (self.congested.val() != self.announced.q.val())
            || (self.congested.val() && (self.renewal.q.val() == 0));

        self.header.next = self.queue.pop.item.val().data.into();
        self.envelope.next = self.pausing.val();
        if !self.must_announce.val() {
            self.envelope.next = self.ours.val();
            self.envelope.next.to_cluster = self.station.val().cluster;
            self.envelope.next.to_node = bit_cast::<8, 4>(self.header.val().node);
        }
        self.envelope.next.from_cluster = self.station.val().cluster;
        self.envelope.next.from_node = bit_cast::<8, 4>(self.station.val().node);
        self.header.next.node = self.station.val().node;

        self.out.enter.valid.next = true;
        self.out.enter.item.next.data = 0.into();
        self.out.enter.item.next.last = false;
        self.queue.pop.ready.next = false;
        match self.state.q.val() {
            Framing::Idle => {
                self.out.enter.valid.next = !self.hold.val()
                    && (self.must_announce.val()
                        || (self.queue.pop.valid.val()
                            && (self.paused.q.val() == 0)
                            && (self.whole_packets.level.val().any()
                                || (self.queue.level.val() >= 8))));
                self.out.enter.item.next.data = self.envelope.val().into();
            }
            Framing::Header => {
                self.out.enter.item.next.data = self.header.val().into();
                self.queue.pop.ready.next = self.out.enter.ready.val();
            }
            Framing::Payload => {
                self.out.enter.valid.next = self.queue.pop.valid.val();
                self.out.enter.item.next.data = self.queue.pop.item.val().data;
                self.queue.pop.ready.next = self.out.enter.ready.val();
            }
            Framing::Trailer => {
                self.out.enter.item.next.data = bit_cast::<128, 32>(self.crc.value.val());
                self.out.enter.item.next.last = true;
            }
            Framing::Quanta => {
                if self.announced.q.val() {
                    self.out.enter.item.next.data = self.quanta.val();
                }
            }
            _ => self.out.enter.item.next.last = self.state.q.val() == Framing::LastPadding,
        }

        self.passing.next = self.out.enter.valid.val() && self.out.enter.ready.val();
        self.crc.word.valid.next = self.passing.val();
        self.crc.word.item.next = self.out.enter.item.val().data;
        self.crc.first.next = self.state.q.val() == Framing::Idle;
        self.sent.next = self.passing.val() && (self.state.q.val() == Framing::Trailer);
        self.sent_pause.next = self.passing.val() && (self.state.q.val() == Framing::Quanta);
        self.whole_packets.fall.next = bits::<8>(0) + self.sent.val();
        self.whole_packets.rise.next = 0.into();
        if self.packets.valid.val() && self.packets.ready.val() && self.packets.item.val().last {
            self.whole_packets.rise.next = 1.into();
        }

        if self.passing.val() {
            match self.state.q.val() {
                Framing::Idle => {
                    self.state.d.next = Framing::Header;
                    if self.must_announce.val() {
                        self.state.d.next = Framing::Quanta;
                        self.announced.d.next = self.congested.val();
                        self.renewal.d.next = self.half_time.val();
                    }
                }
                Framing::Header => self.state.d.next = Framing::Payload,
                Framing::Payload => {
                    if self.queue.pop.item.val().last {
                        self.state.d.next = Framing::Trailer;
                    }
                }
                Framing::Quanta => self.state.d.next = Framing::Padding,
                Framing::Padding => self.state.d.next = Framing::LastPadding,
                _ => self.state.d.next = Framing::Idle,
            }
        }
    }
}
