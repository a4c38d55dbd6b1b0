//! The initiator's reads. A fragment has its slot before it is asked for, so its answer is never held back. Slots go
//! to the host in order. One whose fragment has failed goes as zeros, never as what it held before.
//!
//! Latency: 3 cycles from a fragment's last answer to its delivery.

use moneta_abi::network::READ_SLOTS;

use super::fragmenter::Fragmenter;
use super::retransmit_queue::RetransmitQueue;
use crate::network::packets::*;
use crate::pcie::Delivery;
use crate::prelude::*;
use crate::scheduler::Transfer;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Emptying {
    Idle,
    Announce,
    Words,
}

block! {
    pub struct InitiatorReads(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub station: Signal<In, Station>,
        pub node_config: Signal<In, NodeConfig>,
        pub rerouting: Listen<Rerouting>,
        pub transfer: Sink<Transfer>,
        pub issued: Source<Channel>,
        pub queued: Signal<Out, bool>,
        pub packet: Source<Header>,
        pub opened: Signal<In, Header>,
        pub content: Listen<Content>,
        pub delivery: Source<Delivery>,
        pub words: Source<Word>,
        pub failure: Notify<PhysicalTag>,
        pub gives_up: Signal<Out, bool>,
        pub repeats: Signal<Out, bool>,
        fragmenter: Fragmenter = Fragmenter::new(config),
        retransmit_queue: RetransmitQueue = RetransmitQueue::new(READ_SLOTS, Origin::Reads),
        /// An entry for each slot in use.
        shares: Fifo<Delivery> = Fifo::new(READ_SLOTS),
        slots: Buffer = Buffer::new(READ_SLOTS * SLOT_WORDS),
        state: Reg<Emptying>,
        oldest: Reg<Bits<9>>,
        failed: DFF<bool>,
        index: DFF<Bits<7>>,
        last_byte: DFF<Bits<14>>,
    }
}

impl Logic for InitiatorReads {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, oldest, failed, index, last_byte);
        clock!(self, clock, fragmenter, retransmit_queue, shares, slots);
        self.fragmenter.reset.next = self.reset.val();
        self.retransmit_queue.reset.next = self.reset.val();
        self.shares.reset.next = self.reset.val();
        self.slots.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.oldest.reset.next = self.reset.val();
        Sink::<Transfer>::link(&mut self.transfer, &mut self.fragmenter.transfer);
        Source::<Channel>::link(&mut self.issued, &mut self.fragmenter.issued);
        Listen::<Rerouting>::link(&mut self.rerouting, &mut self.retransmit_queue.rerouting);
        Source::<Header>::link(&mut self.packet, &mut self.retransmit_queue.packet);
        self.fragmenter.jumbo.next = self.node_config.val().jumbo;
        self.queued.next = self.fragmenter.queued.val();
        self.retransmit_queue.station.next = self.station.val();
        self.retransmit_queue.node_config.next = self.node_config.val();
        self.gives_up.next = self.retransmit_queue.gives_up.val();
        self.repeats.next = self.retransmit_queue.repeats.val();

        self.shares.push.valid.next = self.fragmenter.fragment.valid.val();
        self.shares.push.item.next = self.fragmenter.share.val();
        self.fragmenter.fragment.ready.next = self.shares.push.ready.val();
        self.retransmit_queue.fragment.valid.next =
            self.fragmenter.fragment.valid.val() && self.shares.push.ready.val();
        self.retransmit_queue.fragment.item.next = self.fragmenter.fragment.item.val();

        self.retransmit_queue.opened.next = self.opened.val();
        self.retransmit_queue.closing.next =
            self.content.valid.val() && self.content.item.val().last;
        self.slots.write_enable.next = self.content.valid.val()
            && self.retransmit_queue.awaited.val()
            && (self.opened.val().kind == Kind::Data);
        self.slots.write_address.next = (bit_cast::<16, 6>(self.opened.val().token >> 1)
            << SLOT_WORDS_SHIFT)
            | bit_cast::<16, 7>(self.content.item.val().index);
        self.slots.write_data.next = self.content.item.val().data;

        self.retransmit_queue.retired.ready.next = self.state.q.val() == Emptying::Idle;
        self.delivery.valid.next = self.state.q.val() == Emptying::Announce;
        self.delivery.item.next = self.shares.pop.item.val();
        self.failure.valid.next = self.delivery.valid.val() && self.failed.q.val();
        self.failure.item.next = self.shares.pop.item.val().tag;
        self.slots.pick.valid.next = self.state.q.val() == Emptying::Words;
        self.slots.pick.item.next.address = (bit_cast::<16, 9>(self.oldest.q.val())
            << SLOT_WORDS_SHIFT)
            | bit_cast::<16, 7>(self.index.q.val());
        self.slots.pick.item.next.failed = self.failed.q.val();
        self.slots.words.ready.next = self.words.ready.val();
        self.words.valid.next = self.slots.words.valid.val();
        self.words.item.next = self.slots.words.item.val().data;
        if self.slots.words.item.val().failed {
            self.words.item.next = 0.into();
        }

        self.shares.pop.ready.next = false;
        match self.state.q.val() {
            Emptying::Idle => {
                self.failed.d.next = self.retransmit_queue.retired.item.val();
                if self.retransmit_queue.retired.valid.val() {
                    self.state.d.next = Emptying::Announce;
                }
            }
            Emptying::Announce => {
                self.index.d.next = 0.into();
                self.last_byte.d.next =
                    bit_cast::<14, BUFFER_OFFSET_BITS>(self.shares.pop.item.val().first & 15)
                        + self.shares.pop.item.val().length
                        - 1;
                if self.delivery.ready.val() {
                    self.state.d.next = Emptying::Words;
                }
            }
            _ => {
                if self.slots.pick.ready.val() {
                    self.index.d.next = self.index.q.val() + 1;
                    if self.index.q.val() == bit_cast::<7, 14>(self.last_byte.q.val() >> WORD_SHIFT)
                    {
                        self.shares.pop.ready.next = true;
                        self.oldest.d.next = self.oldest.q.val() + 1;
                        self.state.d.next = Emptying::Idle;
                    }
                }
            }
        }
    }
}
