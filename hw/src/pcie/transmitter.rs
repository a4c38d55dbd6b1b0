//! Builds packets and sends them one at a time.
//!
//! The small ones go first, since something waits on each: replies to register reads, then DMA read
//! requests. Status words and data alternate, so that refused commands cannot starve reads. Packets
//! leave in the order in which they are taken, so a status taken after a write's payload reaches the host after it.
//!
//! Once a write is taken, `payload` must give its words without a pause: a packet has no gaps.
//!
//! Latency: 2 cycles. One cycle passes between packets.

use super::tlp::*;
use crate::prelude::*;

block! {
    pub struct Transmitter() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub link: Signal<In, Link>,
        /// Start no new packet.
        pub hold: Signal<In, bool>,
        pub sending: Signal<Out, bool>,
        pub reply: Sink<Reply>,
        pub read: Sink<DmaTransfer>,
        pub status: Sink<StatusWrite>,
        pub write: Sink<DmaTransfer>,
        pub payload: Sink<Word>,
        pub tx: Source<TxBeat>,
        type_completion: Constant<Bits<5>> = constant(TYPE_COMPLETION),
        active: Reg<bool>,
        /// The header, and later what did not fit into the previous beat.
        pending: DFF<Word>,
        long: DFF<bool>,
        at_header: DFF<bool>,
        /// The payload of a reply or a status, which does not come from `payload`.
        inline: DFF<Bits<64>>,
        /// DWs still to take from `payload`, and still to send apart from a long header's fourth.
        to_take: DFF<Bits<8>>,
        to_send: DFF<Bits<8>>,
        datas_turn: Reg<bool>,
        beats: Stage<TxBeat>,
        has_status: Signal<Local, bool>,
        free: Signal<Local, bool>,
        may_dma: Signal<Local, bool>,
        /// The address is above 4 GiB. Each source is tested before one is chosen, which is quicker.
        is_high: Signal<Local, bool>,
        load: Signal<Local, Load>,
        transfer: Signal<Local, DmaTransfer>,
        address: Signal<Local, Bits<64>>,
        request: Signal<Local, RequestHeader>,
        answer: Signal<Local, CompletionHeader>,
        word: Signal<Local, Word>,
        unsent: Signal<Local, Bits<8>>,
    }
}

impl Logic for Transmitter {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, active, pending, long, at_header, inline, to_take, to_send);
        clock!(self, clock, beats, datas_turn);
        self.datas_turn.reset.next = self.reset.val();
        self.active.reset.next = self.reset.val();
        self.beats.reset.next = self.reset.val();
        Source::<TxBeat>::link(&mut self.tx, &mut self.beats.leave);
        self.sending.next = self.active.q.val();

        self.has_status.next =
            self.status.valid.val() && !(self.datas_turn.q.val() && self.write.valid.val());
        self.free.next = !self.active.q.val() && !self.hold.val();
        self.may_dma.next =
            self.free.val() && self.link.val().bus_master && !self.reply.valid.val();
        self.reply.ready.next = self.free.val();
        self.read.ready.next = self.may_dma.val();
        self.status.ready.next =
            self.may_dma.val() && !self.read.valid.val() && self.has_status.val();
        self.write.ready.next =
            self.may_dma.val() && !self.read.valid.val() && !self.has_status.val();
        self.datas_turn.d.next =
            self.status.ready.val() || (self.datas_turn.q.val() && !self.write.ready.val());

        self.transfer.next = self.write.item.val();
        self.is_high.next = (self.write.item.val().window >> SHORT_ADDRESS_WINDOWS_SHIFT).any();
        if self.read.valid.val() {
            self.transfer.next = self.read.item.val();
            self.is_high.next = (self.read.item.val().window >> SHORT_ADDRESS_WINDOWS_SHIFT).any();
        } else if self.has_status.val() {
            self.is_high.next =
                (self.status.item.val().window >> SHORT_ADDRESS_WINDOWS_SHIFT).any();
            self.transfer.next.offset = self.status.item.val().offset;
            self.transfer.next.window = self.status.item.val().window;
            self.transfer.next.dwords = 2.into();
            self.transfer.next.first_enables = 15.into();
            self.transfer.next.last_enables = 15.into();
        }
        self.address.next = (bit_cast::<64, WINDOW_NUMBER_BITS>(self.transfer.val().window)
            << WINDOW_SHIFT)
            | bit_cast::<64, WINDOW_BITS>(self.transfer.val().offset & 0x1f_fffc);

        self.request.next = bits::<128>(0).into();
        self.request.next.dwords = bit_cast::<10, 8>(self.transfer.val().dwords);
        self.request.next.has_data = !self.read.valid.val();
        self.request.next.first_enables = self.transfer.val().first_enables;
        self.request.next.last_enables = self.transfer.val().last_enables;
        self.request.next.tag = bit_cast::<8, 5>(self.transfer.val().tag);
        self.request.next.requester = self.link.val().id;
        self.request.next.third = self.address.val().get_bits::<32>(0);
        if self.is_high.val() {
            self.request.next.long = true;
            self.request.next.third = self.address.val().get_bits::<32>(32);
            self.request.next.fourth = self.address.val().get_bits::<32>(0);
        }

        self.load.next = self.reply.item.val().load;
        self.answer.next = bits::<128>(0).into();
        self.answer.next.kind = self.type_completion.val();
        self.answer.next.attributes = self.load.val().attributes;
        self.answer.next.traffic_class = self.load.val().traffic_class;
        self.answer.next.completer = self.link.val().id;
        self.answer.next.tag = self.load.val().tag;
        self.answer.next.requester = self.load.val().requester;
        self.answer.next.lower_address = bit_cast::<8, 12>(self.load.val().offset & 0x7f);
        self.answer.next.has_data = self.load.val().supported;
        self.answer.next.byte_count = 4.into();
        if !self.load.val().supported {
            self.answer.next.status = 1.into();
        } else if self.load.val().whole {
            self.answer.next.dwords = 2.into();
            self.answer.next.byte_count = 8.into();
        } else {
            self.answer.next.dwords = 1.into();
            if self.load.val().empty {
                self.answer.next.byte_count = 1.into();
            }
        }

        self.word.next = bit_cast::<128, 64>(self.inline.q.val());
        if self.to_take.q.val().any() {
            self.word.next = self.payload.item.val();
        }
        self.unsent.next = self.to_send.q.val() + self.long.q.val();
        self.payload.ready.next = false;
        self.beats.enter.valid.next = self.active.q.val();
        self.beats.enter.item.next.last = self.unsent.val() <= 4;
        self.beats.enter.item.next.keep = 15.into();
        if self.unsent.val() < 4 {
            self.beats.enter.item.next.keep =
                !(bits::<4>(15) << self.unsent.val().get_bits::<2>(0));
        }
        if !self.long.q.val() {
            self.beats.enter.item.next.data = (self.word.val() << 96)
                | bit_cast::<128, 96>(self.pending.q.val().get_bits::<96>(0));
        } else if self.at_header.q.val() {
            self.beats.enter.item.next.data = self.pending.q.val();
        } else {
            self.beats.enter.item.next.data = self.word.val();
        }

        if !self.active.q.val() {
            self.at_header.d.next = true;
            self.to_take.d.next = 0.into();
            if self.reply.valid.val() {
                self.active.d.next = self.free.val();
                self.pending.d.next = bit_cast::<128, 96>(self.answer.val().into());
                self.long.d.next = false;
                self.inline.d.next = self.reply.item.val().value;
                self.to_send.d.next = bit_cast::<8, 10>(self.answer.val().dwords) + 3;
            } else if self.read.valid.val() || self.has_status.val() || self.write.valid.val() {
                self.active.d.next = self.may_dma.val();
                self.pending.d.next = self.request.val().into();
                self.long.d.next = self.request.val().long;
                self.inline.d.next = bit_cast::<64, 3>(self.status.item.val().status)
                    | (bit_cast::<64, REASON_BITS>(self.status.item.val().reason) << REASON_SHIFT);
                self.to_send.d.next = self.transfer.val().dwords + 3;
                if self.read.valid.val() {
                    self.to_send.d.next = 3.into();
                } else if !self.has_status.val() {
                    self.to_take.d.next = self.transfer.val().dwords;
                }
            }
        } else if self.beats.enter.ready.val() {
            self.active.d.next = self.unsent.val() > 4;
            self.to_send.d.next = self.to_send.q.val() - 4;
            self.at_header.d.next = false;
            self.pending.d.next = self.word.val() >> 32;
            if !(self.long.q.val() && self.at_header.q.val()) {
                self.payload.ready.next = self.to_take.q.val().any();
                self.to_take.d.next = 0.into();
                if self.to_take.q.val() > 4 {
                    self.to_take.d.next = self.to_take.q.val() - 4;
                }
            }
        }
    }
}
