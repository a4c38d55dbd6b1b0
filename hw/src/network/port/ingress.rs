//! Turns frames into packets. Only a frame that is for this node, whole and unharmed gets any
//! further. Any bytes can arrive here, and none is ever held back.
//!
//! Latency: 2 cycles from a frame's last word to its packet's first.

use moneta_abi::network::MAX_NODES;
use moneta_abi::network::frame::{envelope, pause_envelope};

use super::envelope::{Envelope, fixed};
use super::rx_buffer::RxBuffer;
use crate::network::packets::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum FrameStatus {
    Sound,
    Foreign,
    Malformed,
    Overflow,
    Pause,
}

block! {
    pub struct Ingress() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub station: Signal<In, Station>,
        pub rx: Listen<RxFrame>,
        pub packets: Source<Beat>,
        pub congested: Signal<Out, bool>,
        /// How each frame ends, and for a pause frame its quanta.
        pub ended: Notify<FrameStatus>,
        pub quanta: Signal<Out, Bits<16>>,
        pub busy: Signal<Out, bool>,
        ours: Constant<Envelope> = fixed(envelope(0, 0, 0)),
        pause: Constant<Envelope> = fixed(pause_envelope(0, 0)),
        nodes: Constant<Bits<8>> = constant(MAX_NODES),
        max_words: Constant<Span> = constant(SLOT_WORDS),
        crc: Crc = Crc::new(),
        measure: Measure,
        rx_buffer: RxBuffer = RxBuffer::new(),
        arrived: Reg<bool>,
        beat: DFF<RxFrame>,
        /// The word's place in its frame: 0, 1, or 2 for any later one.
        index: Reg<Bits<2>>,
        frame_status: DFF<FrameStatus>,
        sender: DFF<Bits<8>>,
        /// Words of payload still to come.
        left: DFF<Bits<8>>,
        heard: DFF<Bits<16>>,
        data: Signal<Local, Word>,
        envelope: Signal<Local, Envelope>,
        verdict: Signal<Local, FrameStatus>,
        is_trailer: Signal<Local, bool>,
    }
}

impl Logic for Ingress {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, arrived, beat, index, frame_status, sender, left, heard);
        clock!(self, clock, crc, rx_buffer);
        self.arrived.reset.next = self.reset.val();
        self.index.reset.next = self.reset.val();
        self.rx_buffer.reset.next = self.reset.val();
        Source::<Beat>::link(&mut self.packets, &mut self.rx_buffer.pop);
        self.congested.next = self.rx_buffer.congested.val();
        self.busy.next = self.arrived.q.val() || self.packets.valid.val();
        self.arrived.d.next = self.rx.valid.val();
        self.beat.d.next = self.rx.item.val();

        self.data.next = self.beat.q.val().data;
        self.envelope.next = self.data.val().into();
        self.measure.header.next = self.data.val().into();
        self.crc.word.valid.next = self.arrived.q.val();
        self.crc.word.item.next = self.data.val();
        self.crc.first.next = self.index.q.val() == 0;
        self.is_trailer.next = (self.index.q.val() > 1) && (self.left.q.val() == 0);

        self.verdict.next = self.frame_status.q.val();
        if self.index.q.val() == 0 {
            self.verdict.next = FrameStatus::Foreign;
            if (self.envelope.val().to_prefix == self.pause.val().to_prefix)
                && (self.envelope.val().to_cluster == self.pause.val().to_cluster)
                && (self.envelope.val().to_node == self.pause.val().to_node)
                && (self.envelope.val().ether_type == self.pause.val().ether_type)
                && (self.envelope.val().version == self.pause.val().version)
            {
                self.verdict.next = FrameStatus::Pause;
            } else if self.station.val().cluster.any()
                && (self.envelope.val().to_prefix == self.ours.val().to_prefix)
                && (self.envelope.val().to_cluster == self.station.val().cluster)
                && (self.envelope.val().to_node == bit_cast::<8, 4>(self.station.val().node))
                && (self.envelope.val().from_prefix == self.ours.val().from_prefix)
                && (self.envelope.val().from_cluster == self.station.val().cluster)
                && (self.envelope.val().from_node < self.nodes.val())
                && (self.envelope.val().ether_type == self.ours.val().ether_type)
            {
                self.verdict.next = FrameStatus::Sound;
                if self.envelope.val().version != self.ours.val().version {
                    self.verdict.next = FrameStatus::Malformed;
                }
            }
        } else if self.frame_status.q.val() == FrameStatus::Sound {
            if self.index.q.val() == 1 {
                if (bit_cast::<8, 4>(self.measure.header.val().node) != self.sender.q.val())
                    || (self.measure.header.val().origin == Origin::Unknown)
                    || (self.measure.words.val() > self.max_words.val())
                {
                    self.verdict.next = FrameStatus::Malformed;
                }
            } else if self.is_trailer.val()
                && (!self.beat.q.val().last
                    || (self.data.val().get_bits::<32>(0) != self.crc.value.val()))
            {
                self.verdict.next = FrameStatus::Malformed;
            }
        }

        self.rx_buffer.push.valid.next = self.arrived.q.val()
            && self.index.q.val().any()
            && !self.is_trailer.val()
            && (self.frame_status.q.val() == FrameStatus::Sound);
        self.rx_buffer.push.item.next.data = self.data.val();
        self.rx_buffer.push.item.next.last = (self.index.q.val() > 1) && (self.left.q.val() == 1);
        if self.rx_buffer.push.valid.val() && !self.rx_buffer.push.ready.val() {
            self.verdict.next = FrameStatus::Overflow;
        }
        if self.beat.q.val().last
            && (self.beat.q.val().error
                || ((self.verdict.val() == FrameStatus::Sound) && !self.is_trailer.val())
                || ((self.verdict.val() == FrameStatus::Pause) && (self.index.q.val() < 2)))
        {
            self.verdict.next = FrameStatus::Malformed;
        }

        self.ended.valid.next = self.arrived.q.val() && self.beat.q.val().last;
        self.ended.item.next = self.verdict.val();
        self.quanta.next = self.heard.q.val();
        self.rx_buffer.keep.next =
            self.ended.valid.val() && (self.verdict.val() == FrameStatus::Sound);
        self.rx_buffer.discard.next = self.ended.valid.val();
        if self.arrived.q.val() {
            self.frame_status.d.next = self.verdict.val();
            self.sender.d.next = self.envelope.val().from_node;
            self.left.d.next = self.left.q.val() - 1;
            if self.index.q.val() == 1 {
                self.left.d.next = bit_cast::<8, 10>(self.measure.words.val());
                self.heard.d.next = (bit_cast::<16, 8>(self.data.val().get_bits::<8>(0)) << 8)
                    | bit_cast::<16, 8>(self.data.val().get_bits::<8>(8));
            }
            if self.beat.q.val().last {
                self.index.d.next = 0.into();
            } else if self.index.q.val() < 2 {
                self.index.d.next = self.index.q.val() + 1;
            }
        }
    }
}
