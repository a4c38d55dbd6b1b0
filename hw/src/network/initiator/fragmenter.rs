//! Queues remote requests, which take turns stripe by stripe, and cuts each stripe into fragments.
//!
//! A fragment ends where the channel's buffer reaches a multiple of the fragment size. It travels in the
//! host's alignment, and the serving node shifts it.
//!
//! Latency: 5 cycles.

use moneta_abi::network::{FRAGMENT_BYTES, JUMBO_FRAGMENT_BYTES};

use super::fragment::Fragment;
use crate::network::packets::*;
use crate::pcie::Delivery;
use crate::prelude::*;
use crate::scheduler::{Segmenter, Transfer};

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Fragmenting {
    Idle,
    Plan,
    Offer,
}

block! {
    pub struct Fragmenter(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub jumbo: Signal<In, bool>,
        pub transfer: Sink<Transfer>,
        pub issued: Source<Channel>,
        pub queued: Signal<Out, bool>,
        pub fragment: Source<Fragment>,
        /// The fragment's place in its channel's buffer.
        pub share: Signal<Out, Delivery>,
        plain_mask: Constant<Bits<SEGMENT_LENGTH_BITS>> = constant(FRAGMENT_BYTES - 1),
        jumbo_mask: Constant<Bits<SEGMENT_LENGTH_BITS>> = constant(JUMBO_FRAGMENT_BYTES - 1),
        segmenter: Segmenter = Segmenter::new(config),
        state: Reg<Fragmenting>,
        rest: DFF<Transfer>,
        size: DFF<Bits<SEGMENT_LENGTH_BITS>>,
        mask: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        room: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
        length: Signal<Local, Bits<SEGMENT_LENGTH_BITS>>,
    }
}

impl Logic for Fragmenter {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, rest, size);
        clock!(self, clock, segmenter);
        self.segmenter.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.segmenter.controllers.next = 1.into();
        Sink::<Transfer>::link(&mut self.transfer, &mut self.segmenter.transfer);
        Source::<Channel>::link(&mut self.issued, &mut self.segmenter.issued);
        self.queued.next = !self.segmenter.empty.val();
        self.segmenter.segment.ready.next = self.state.q.val() == Fragmenting::Idle;

        self.mask.next = self.plain_mask.val();
        if self.jumbo.val() {
            self.mask.next = self.jumbo_mask.val();
        }
        self.length.next = bit_cast::<SEGMENT_LENGTH_BITS, LENGTH_BITS>(self.rest.q.val().length);
        self.room.next = self.mask.val() + 1
            - (bit_cast::<SEGMENT_LENGTH_BITS, BUFFER_OFFSET_BITS>(self.rest.q.val().first)
                & self.mask.val());

        self.fragment.valid.next = self.state.q.val() == Fragmenting::Offer;
        self.fragment.item.next.line = self.rest.q.val().line;
        self.fragment.item.next.column = self.rest.q.val().column;
        self.fragment.item.next.length_less_one =
            bit_cast::<COLUMN_BITS, SEGMENT_LENGTH_BITS>(self.size.q.val()) - 1;
        self.fragment.item.next.skew = bit_cast::<4, BUFFER_OFFSET_BITS>(self.rest.q.val().first);
        self.fragment.item.next.region = self.rest.q.val().region;
        self.fragment.item.next.repair = self.rest.q.val().role == Role::Repair;
        self.fragment.item.next.failed = false;
        match self.rest.q.val().action {
            Action::Read => self.fragment.item.next.kind = Kind::Read,
            Action::Write => self.fragment.item.next.kind = Kind::Write,
            _ => self.fragment.item.next.kind = Kind::Zero,
        }
        self.share.next.window = self.rest.q.val().window;
        self.share.next.first = self.rest.q.val().first;
        self.share.next.length = self.size.q.val();
        self.share.next.tag = self.rest.q.val().tag;
        self.share.next.finishes =
            self.rest.q.val().last && (self.size.q.val() == self.length.val());

        match self.state.q.val() {
            Fragmenting::Idle => {
                self.rest.d.next = self.segmenter.segment.item.val();
                if self.segmenter.segment.valid.val() {
                    self.state.d.next = Fragmenting::Plan;
                }
            }
            Fragmenting::Plan => {
                self.size.d.next = self.length.val();
                if (self.rest.q.val().action != Action::Zero)
                    && (self.room.val() < self.length.val())
                {
                    self.size.d.next = self.room.val();
                }
                self.state.d.next = Fragmenting::Offer;
            }
            Fragmenting::Offer => {
                if self.fragment.ready.val() {
                    self.rest.d.next.length = self.rest.q.val().length
                        - bit_cast::<LENGTH_BITS, SEGMENT_LENGTH_BITS>(self.size.q.val());
                    self.rest.d.next.first = self.rest.q.val().first
                        + bit_cast::<BUFFER_OFFSET_BITS, SEGMENT_LENGTH_BITS>(self.size.q.val());
                    self.rest.d.next.column = self.rest.q.val().column
                        + bit_cast::<COLUMN_BITS, SEGMENT_LENGTH_BITS>(self.size.q.val());
                    self.state.d.next = Fragmenting::Plan;
                    if self.size.q.val() == self.length.val() {
                        self.state.d.next = Fragmenting::Idle;
                    }
                }
            }
        }
    }
}
