//! Sorts received packets into stores, register reads and the data of DMA reads.
//!
//! It takes a beat in every cycle, and so does everything behind it. A completion cannot pass a
//! posted write, so holding back a doorbell could hold back the data that would make room for it.
//!
//! Latency: 2 cycles.

use super::tlp::*;
use crate::prelude::*;

block! {
    pub struct Receiver(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub id: Signal<In, Bits<16>>,
        pub rx: Listen<RxBeat>,
        pub store: Notify<Store>,
        pub load: Notify<Load>,
        pub completion: Notify<CompletionWord>,
        pub ignored: Signal<Out, bool>,
        /// The bits of an address above these are the BAR's base.
        last_page: Constant<Channel> = constant(config.channels - 1),
        type_memory: Constant<Bits<5>> = constant(TYPE_MEMORY),
        type_completion: Constant<Bits<5>> = constant(TYPE_COMPLETION),
        valid: Reg<bool>,
        beat: DFF<Word>,
        last: DFF<bool>,
        /// What the rest of the current packet is.
        body: Reg<Body>,
        /// The previous beat's top DW: a 3-DW header leaves the payload that far out of step.
        carry: DFF<Bits<32>>,
        /// What the header said about the payload, in the form in which it is passed on.
        storing: DFF<Store>,
        completing: DFF<CompletionWord>,
        stores: Delay<Store>,
        loads: Delay<Load>,
        words: Delay<CompletionWord>,
        request: Signal<Local, RequestHeader>,
        answer: Signal<Local, CompletionHeader>,
        address: Signal<Local, Bits<32>>,
        is_memory: Signal<Local, bool>,
        is_whole: Signal<Local, bool>,
        is_half: Signal<Local, bool>,
        in_step: Signal<Local, Word>,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Body {
    Header,
    ShortStore,
    LongStore,
    Completion,
    Ignored,
}

impl Logic for Receiver {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, valid, beat, last, body, carry, storing, completing);
        clock!(self, clock, stores, loads, words);
        self.stores.reset.next = self.reset.val();
        self.loads.reset.next = self.reset.val();
        self.words.reset.next = self.reset.val();
        self.valid.reset.next = self.reset.val();
        self.body.reset.next = self.reset.val();
        Notify::<Store>::link(&mut self.store, &mut self.stores.leave);
        Notify::<Load>::link(&mut self.load, &mut self.loads.leave);
        Notify::<CompletionWord>::link(&mut self.completion, &mut self.words.leave);
        self.valid.d.next = self.rx.valid.val();
        self.beat.d.next = self.rx.item.val().data;
        self.last.d.next = self.rx.item.val().last;

        self.request.next = self.beat.q.val().into();
        self.answer.next = self.beat.q.val().into();
        self.address.next = self.request.val().third;
        if self.request.val().long {
            self.address.next = self.request.val().fourth;
        }
        self.is_memory.next = self.request.val().kind == self.type_memory.val();
        self.is_half.next =
            (self.request.val().dwords == 1) && self.request.val().first_enables.all();
        self.is_whole.next = (self.request.val().dwords == 2)
            && self.request.val().first_enables.all()
            && self.request.val().last_enables.all()
            && !self.address.val().get_bit(2);
        self.in_step.next = (self.beat.q.val() << 32) | bit_cast::<128, 32>(self.carry.q.val());

        self.loads.enter.valid.next = false;
        self.loads.enter.item.next.requester = self.request.val().requester;
        self.loads.enter.item.next.tag = self.request.val().tag;
        self.loads.enter.item.next.traffic_class = self.request.val().traffic_class;
        self.loads.enter.item.next.attributes = self.request.val().attributes;
        self.loads.enter.item.next.offset = self.address.val().get_bits::<12>(0) & 0xffc;
        self.loads.enter.item.next.page =
            self.address.val().get_bits::<10>(12) & self.last_page.val();
        self.loads.enter.item.next.empty =
            (self.request.val().dwords == 1) && (self.request.val().first_enables == 0);
        self.loads.enter.item.next.whole = self.is_whole.val();
        self.loads.enter.item.next.supported = self.is_memory.val()
            && (self.is_whole.val() || self.is_half.val() || self.loads.enter.item.val().empty);

        self.stores.enter.valid.next = false;
        self.stores.enter.item.next = self.storing.q.val();
        self.stores.enter.item.next.value = self.in_step.val().get_bits::<64>(0);
        self.words.enter.valid.next = false;
        self.words.enter.item.next = self.completing.q.val();
        self.words.enter.item.next.data = self.in_step.val();
        self.ignored.next = false;

        if self.valid.q.val() {
            self.carry.d.next = self.beat.q.val().get_bits::<32>(96);
            match self.body.q.val() {
                Body::Header => {
                    self.body.d.next = Body::Ignored;
                    self.storing.d.next.offset = self.loads.enter.item.val().offset;
                    self.storing.d.next.page = self.loads.enter.item.val().page;
                    self.completing.d.next.tag = bit_cast::<5, 8>(self.answer.val().tag);
                    self.completing.d.next.remaining =
                        bit_cast::<8, 12>(self.answer.val().byte_count >> WORD_SHIFT);
                    // Our reads are whole aligned words, and so must their completions be.
                    self.completing.d.next.failed = self.answer.val().poisoned
                        || self.answer.val().status.any()
                        || (self.answer.val().dwords & 3).any()
                        || (self.answer.val().byte_count & 15).any();

                    if (self.answer.val().kind & 0b11110) == self.type_completion.val() {
                        if (self.answer.val().tag >= 32)
                            || (self.answer.val().requester != self.id.val())
                            || (self.answer.val().kind != self.type_completion.val())
                        {
                            self.ignored.next = true;
                        } else if self.answer.val().has_data {
                            self.body.d.next = Body::Completion;
                        } else {
                            // An error status ends the read: nothing more comes for this tag.
                            self.words.enter.valid.next = true;
                            self.words.enter.item.next.tag =
                                bit_cast::<5, 8>(self.answer.val().tag);
                            self.words.enter.item.next.remaining = 1.into();
                            self.words.enter.item.next.failed = true;
                        }
                    } else if self.is_memory.val() && self.request.val().has_data {
                        if !self.is_whole.val() || self.request.val().poisoned {
                            self.ignored.next = true;
                        } else if self.request.val().long {
                            self.body.d.next = Body::LongStore;
                        } else {
                            self.body.d.next = Body::ShortStore;
                        }
                    } else if self.request.val().kind >= 0b10000 {
                        // Messages are posted, and none is for us.
                        self.ignored.next = true;
                    } else {
                        self.loads.enter.valid.next = true;
                    }
                }
                Body::ShortStore => {
                    self.stores.enter.valid.next = true;
                    self.body.d.next = Body::Ignored;
                }
                Body::LongStore => {
                    self.stores.enter.valid.next = true;
                    self.stores.enter.item.next.value = self.beat.q.val().get_bits::<64>(0);
                    self.body.d.next = Body::Ignored;
                }
                Body::Completion => {
                    self.words.enter.valid.next = true;
                    self.completing.d.next.remaining = self.completing.q.val().remaining - 1;
                }
                Body::Ignored => self.body.d.next = Body::Ignored,
            }
            if self.last.q.val() {
                self.body.d.next = Body::Header;
            }
        }
        // Stores fan out widely, so their wires stay still while other packets pass.
        if (self.body.q.val() != Body::ShortStore) && (self.body.q.val() != Body::LongStore) {
            self.stores.enter.item.next = self.store.item.val();
        }
    }
}
