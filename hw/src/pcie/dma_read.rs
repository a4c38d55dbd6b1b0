//! Reads runs of aligned words from host memory, and streams them out in order.
//!
//! A run is split at multiples of the read request size, so no request crosses 4 KiB.
//!
//! Latency: 2 cycles from a fetch to its first request, and one request every 2 cycles.

use super::reorder::Reorder;
use super::tlp::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Fetch {
    pub window: Window,
    /// The first word's place in the channel's buffer. It has no bits that could leave the buffer.
    pub first: Bits<16>,
    pub words: Bits<10>,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Fetching {
    Idle,
    Plan,
    Ask,
}

block! {
    pub struct DmaRead() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub link: Signal<In, Link>,
        pub timeout: Signal<In, Bits<24>>,
        pub fetch: Sink<Fetch>,
        pub request: Source<DmaTransfer>,
        pub completion: Listen<CompletionWord>,
        pub words: Source<Payload>,
        /// A completion came for a tag that is not in use.
        pub unexpected: Signal<Out, bool>,
        reorder: Reorder = Reorder::new(),
        state: Reg<Fetching>,
        rest: DFF<Fetch>,
        size: DFF<Bits<6>>,
        size_mask: DFF<Bits<10>>,
        room: Signal<Local, Bits<10>>,
        asking: Signal<Local, bool>,
    }
}

impl Logic for DmaRead {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, rest, size);
        clock!(self, clock, reorder, size_mask);
        self.state.reset.next = self.reset.val();
        self.reorder.reset.next = self.reset.val();
        self.reorder.timeout.next = self.timeout.val();
        self.unexpected.next = self.reorder.unexpected.val();
        Listen::<CompletionWord>::link(&mut self.completion, &mut self.reorder.completion);
        Source::<Payload>::link(&mut self.words, &mut self.reorder.words);

        self.size_mask.d.next = 31.into();
        if self.link.val().max_read_request < 2 {
            self.size_mask.d.next = (bits::<10>(8) << self.link.val().max_read_request) - 1;
        }
        self.room.next = self.size_mask.q.val() + 1
            - (bit_cast::<10, 16>(self.rest.q.val().first) & self.size_mask.q.val());

        self.fetch.ready.next = self.state.q.val() == Fetching::Idle;
        self.asking.next =
            (self.state.q.val() == Fetching::Ask) && self.reorder.reserve.ready.val();
        self.request.valid.next = self.asking.val() && !self.reorder.exhausted.val();
        self.request.item.next.offset =
            bit_cast::<WINDOW_BITS, 16>(self.rest.q.val().first) << WORD_SHIFT;
        self.request.item.next.window = self.rest.q.val().window;
        self.request.item.next.dwords = bit_cast::<8, 6>(self.size.q.val()) << 2;
        self.request.item.next.first_enables = 15.into();
        self.request.item.next.last_enables = 15.into();
        self.request.item.next.tag = self.reorder.next_tag.val();
        self.reorder.reserve.valid.next =
            self.asking.val() && (self.request.ready.val() || self.reorder.exhausted.val());
        self.reorder.reserve.item.next = self.size.q.val();

        match self.state.q.val() {
            Fetching::Idle => {
                self.rest.d.next = self.fetch.item.val();
                if self.fetch.valid.val() {
                    self.state.d.next = Fetching::Plan;
                }
            }
            Fetching::Plan => {
                self.size.d.next = bit_cast::<6, 10>(self.room.val());
                if self.rest.q.val().words < self.room.val() {
                    self.size.d.next = bit_cast::<6, 10>(self.rest.q.val().words);
                }
                self.state.d.next = Fetching::Ask;
            }
            Fetching::Ask => {
                if self.reorder.reserve.valid.val() {
                    self.rest.d.next.first =
                        self.rest.q.val().first + bit_cast::<16, 6>(self.size.q.val());
                    self.rest.d.next.words =
                        self.rest.q.val().words - bit_cast::<10, 6>(self.size.q.val());
                    self.state.d.next = Fetching::Plan;
                    if self.rest.q.val().words == bit_cast::<10, 6>(self.size.q.val()) {
                        self.state.d.next = Fetching::Idle;
                    }
                }
            }
        }
    }
}
