//! Writes a stream of words to host memory.
//!
//! The words are aligned to host addresses. Packets are split at multiples of the payload size, so
//! none crosses 4 KiB. A first word that starts unaligned gets a packet to itself, which keeps every
//! other packet's payload aligned. A packet is offered once all its words are here.
//!
//! The next packet is planned while one is sent.
//!
//! Latency: 3 cycles after a packet's last word.

use super::tlp::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Delivery {
    pub window: Window,
    /// The first byte's place in the channel's buffer. It has no bits that could leave the buffer.
    pub first: Bits<BUFFER_OFFSET_BITS>,
    pub length: Bits<SEGMENT_LENGTH_BITS>,
    pub tag: PhysicalTag,
    /// The request is finished once these bytes are sent.
    pub finishes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Delivering {
    Idle,
    Plan,
    Measure,
    Offer,
    Finish,
}

/// Two packets of the largest size, so that one gathers while the other is sent.
const GATHER_WORDS: usize = 64;

block! {
    pub struct DmaWrite(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub link: Signal<In, Link>,
        pub delivery: Sink<Delivery>,
        pub words: Sink<Word>,
        pub request: Source<DmaTransfer>,
        pub payload: Source<Word>,
        pub finished: Source<Finished>,
        /// For the probes: a packet of this request is taken.
        pub started: Notify<PhysicalTag>,
        deliveries: Fifo<Delivery> = Fifo::new(config.buffers),
        gathered: Fifo<Word> = Fifo::new(GATHER_WORDS),
        next_word: Stage<Word>,
        state: Reg<Delivering>,
        rest: DFF<Delivery>,
        payload_mask: DFF<Bits<10>>,
        /// The planned packet's bytes, its last byte counted from the start of its first word, and
        /// whether its words are all here, with no others in front.
        size: DFF<Bits<10>>,
        last: DFF<Bits<10>>,
        is_gathered: Reg<bool>,
        dwords: DFF<Bits<8>>,
        /// The packet being sent: its words still to go, and the bits in front of its first DW.
        unsent: Reg<Bits<6>>,
        sending: Reg<bool>,
        skipped_bits: DFF<Bits<7>>,
        first: Signal<Local, Bits<BUFFER_OFFSET_BITS>>,
        size_mask: Signal<Local, Bits<10>>,
        room: Signal<Local, Bits<10>>,
        last_word: Signal<Local, Bits<6>>,
        last_dword: Signal<Local, Bits<8>>,
        first_dword: Signal<Local, Bits<8>>,
        head_enables: Signal<Local, Bits<4>>,
        tail_enables: Signal<Local, Bits<4>>,
        tail_gap: Signal<Local, Bits<2>>,
    }
}

impl Logic for DmaWrite {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, rest, size, last, unsent, sending, skipped_bits, dwords);
        clock!(self, clock, deliveries, gathered, next_word, payload_mask, is_gathered);
        self.is_gathered.reset.next = self.reset.val();
        self.next_word.reset.next = self.reset.val();
        self.unsent.reset.next = self.reset.val();
        self.sending.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.deliveries.reset.next = self.reset.val();
        self.gathered.reset.next = self.reset.val();
        Sink::<Delivery>::link(&mut self.delivery, &mut self.deliveries.push);
        Sink::<Word>::link(&mut self.words, &mut self.gathered.push);

        self.payload_mask.d.next = 511.into();
        if self.link.val().max_payload < 2 {
            self.payload_mask.d.next = (bits::<10>(128) << self.link.val().max_payload) - 1;
        }
        self.first.next = self.rest.q.val().first;
        self.size_mask.next = self.payload_mask.q.val();
        if self.first.val().get_bits::<4>(0).any() {
            self.size_mask.next = 15.into();
        }
        self.room.next =
            self.size_mask.val() + 1 - (self.first.val().get_bits::<10>(0) & self.size_mask.val());

        self.last_word.next = self.last.q.val().get_bits::<6>(4);
        self.last_dword.next = self.last.q.val().get_bits::<8>(2);
        self.first_dword.next = bit_cast::<8, 2>(self.first.val().get_bits::<2>(2));
        self.head_enables.next = bits::<4>(15) << self.first.val().get_bits::<2>(0);
        self.tail_gap.next = !self.last.q.val().get_bits::<2>(0);
        self.tail_enables.next = bits::<4>(15) >> self.tail_gap.val();

        self.request.valid.next = self.is_gathered.q.val();
        self.request.item.next.offset =
            bit_cast::<WINDOW_BITS, BUFFER_OFFSET_BITS>(self.first.val());
        self.request.item.next.window = self.rest.q.val().window;
        self.request.item.next.tag = 0.into();
        self.request.item.next.dwords = self.dwords.q.val();
        self.request.item.next.first_enables = self.head_enables.val();
        self.request.item.next.last_enables = self.tail_enables.val();
        if self.dwords.q.val() == 1 {
            self.request.item.next.first_enables =
                self.head_enables.val() & self.tail_enables.val();
            self.request.item.next.last_enables = 0.into();
        }
        self.started.valid.next = self.request.valid.val() && self.request.ready.val();
        self.started.item.next = self.rest.q.val().tag;

        Source::<Word>::join(&mut self.gathered.pop, &mut self.next_word.enter);
        self.payload.valid.next = self.sending.q.val();
        self.payload.item.next = self.next_word.leave.item.val() >> self.skipped_bits.q.val();
        self.next_word.leave.ready.next = self.payload.valid.val() && self.payload.ready.val();
        if self.next_word.leave.ready.val() {
            self.unsent.d.next = self.unsent.q.val() - 1;
            self.sending.d.next = self.unsent.q.val() != 1;
        }

        self.is_gathered.d.next = false;
        self.deliveries.pop.ready.next = self.state.q.val() == Delivering::Idle;
        self.finished.valid.next =
            (self.state.q.val() == Delivering::Finish) && !self.sending.q.val();
        self.finished.item.next.tag = self.rest.q.val().tag;
        self.finished.item.next.status = Status::Ok;
        self.finished.item.next.scheduled = true;
        self.finished.item.next.reason = 0.into();

        match self.state.q.val() {
            Delivering::Idle => {
                self.rest.d.next = self.deliveries.pop.item.val();
                if self.deliveries.pop.valid.val() {
                    self.state.d.next = Delivering::Plan;
                }
            }
            Delivering::Plan => {
                self.size.d.next = self.room.val();
                if self.rest.q.val().length < bit_cast::<SEGMENT_LENGTH_BITS, 10>(self.room.val()) {
                    self.size.d.next =
                        bit_cast::<10, SEGMENT_LENGTH_BITS>(self.rest.q.val().length);
                }
                self.state.d.next = Delivering::Measure;
            }
            Delivering::Measure => {
                self.last.d.next =
                    bit_cast::<10, 20>(self.first.val() & 15) + self.size.q.val() - 1;
                self.rest.d.next.length = self.rest.q.val().length
                    - bit_cast::<SEGMENT_LENGTH_BITS, 10>(self.size.q.val());
                self.state.d.next = Delivering::Offer;
            }
            Delivering::Offer => {
                self.dwords.d.next = self.last_dword.val() + 1 - self.first_dword.val();
                self.is_gathered.d.next = self.next_word.leave.valid.val()
                    && (self.gathered.level.val() >= bit_cast::<16, 6>(self.last_word.val()));
                if self.sending.q.val() {
                    // Offered as the last word of the one before leaves, it follows without a bubble.
                    self.is_gathered.d.next = self.payload.ready.val()
                        && (self.unsent.q.val() == 1)
                        && (self.gathered.level.val() > bit_cast::<16, 6>(self.last_word.val()));
                }
                if self.started.valid.val() {
                    self.is_gathered.d.next = false;
                    self.sending.d.next = true;
                    self.unsent.d.next = self.last_word.val() + 1;
                    self.skipped_bits.d.next = bit_cast::<7, 8>(self.first_dword.val()) << 5;
                    self.rest.d.next.first =
                        self.first.val() + bit_cast::<20, 10>(self.size.q.val());
                    if self.rest.q.val().length.any() {
                        self.state.d.next = Delivering::Plan;
                    } else if self.rest.q.val().finishes {
                        self.state.d.next = Delivering::Finish;
                    } else {
                        self.state.d.next = Delivering::Idle;
                    }
                }
            }
            Delivering::Finish => {
                if self.finished.valid.val() && self.finished.ready.val() {
                    self.state.d.next = Delivering::Idle;
                }
            }
        }
    }
}
