//! The initiator's writes. A fragment is fetched from the host once, into a slot, so both copies and every
//! retransmission get the same bytes, whatever the client does to its buffer.
//!
//! Latency: 7 cycles from a fragment's last word to its first packet.

use moneta_abi::network::WRITE_SLOTS;

use super::fragment::Fragment;
use super::fragmenter::Fragmenter;
use super::retransmit_queue::RetransmitQueue;
use crate::network::packets::*;
use crate::pcie::Fetch;
use crate::prelude::*;
use crate::scheduler::Transfer;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Owner {
    pub tag: PhysicalTag,
    pub finishes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Awaited {
    pub fragment: Fragment,
    pub last_word: Bits<7>,
}

block! {
    pub struct InitiatorWrites(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub station: Signal<In, Station>,
        pub node_config: Signal<In, NodeConfig>,
        pub rerouting: Listen<Rerouting>,
        pub transfer: Sink<Transfer>,
        pub issued: Source<Channel>,
        pub queued: Signal<Out, bool>,
        pub fetch: Source<Fetch>,
        pub fetched: Sink<Payload>,
        pub packet: Source<Header>,
        pub words: Source<Word>,
        pub opened: Signal<In, Header>,
        pub closing: Signal<In, bool>,
        /// A request's failure comes before its end.
        pub finished: Source<Finished>,
        pub failure: Notify<PhysicalTag>,
        pub gives_up: Signal<Out, bool>,
        pub repeats: Signal<Out, bool>,
        fragmenter: Fragmenter = Fragmenter::new(config),
        retransmit_queue: RetransmitQueue = RetransmitQueue::new(WRITE_SLOTS, Origin::Writes),
        /// An entry for each slot in use, and for each whose words have not all come.
        owners: Fifo<Owner> = Fifo::new(WRITE_SLOTS),
        awaited: Fifo<Awaited> = Fifo::new(WRITE_SLOTS),
        slots: Buffer = Buffer::new(WRITE_SLOTS * SLOT_WORDS),
        measure: Measure,
        ends: Stage<Finished>,
        filling: Reg<Bits<9>>,
        filled: Reg<Bits<7>>,
        spoilt: Reg<bool>,
        picked: Reg<Span>,
        last_byte: Signal<Local, Bits<14>>,
        has_data: Signal<Local, bool>,
        starting: Signal<Local, bool>,
        landing: Signal<Local, Fragment>,
        retiring: Signal<Local, bool>,
    }
}

impl Logic for InitiatorWrites {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, filling, filled, spoilt, picked);
        clock!(self, clock, fragmenter, retransmit_queue, owners, awaited, slots, ends);
        self.fragmenter.reset.next = self.reset.val();
        self.retransmit_queue.reset.next = self.reset.val();
        self.owners.reset.next = self.reset.val();
        self.awaited.reset.next = self.reset.val();
        self.slots.reset.next = self.reset.val();
        self.ends.reset.next = self.reset.val();
        self.filling.reset.next = self.reset.val();
        self.filled.reset.next = self.reset.val();
        self.spoilt.reset.next = self.reset.val();
        self.picked.reset.next = self.reset.val();
        Sink::<Transfer>::link(&mut self.transfer, &mut self.fragmenter.transfer);
        Source::<Channel>::link(&mut self.issued, &mut self.fragmenter.issued);
        Listen::<Rerouting>::link(&mut self.rerouting, &mut self.retransmit_queue.rerouting);
        Source::<Header>::link(&mut self.packet, &mut self.retransmit_queue.packet);
        Source::<Finished>::link(&mut self.finished, &mut self.ends.leave);
        self.fragmenter.jumbo.next = self.node_config.val().jumbo;
        self.queued.next = self.fragmenter.queued.val();
        self.retransmit_queue.station.next = self.station.val();
        self.retransmit_queue.node_config.next = self.node_config.val();
        self.retransmit_queue.opened.next = self.opened.val();
        self.retransmit_queue.closing.next = self.closing.val();
        self.gives_up.next = self.retransmit_queue.gives_up.val();
        self.repeats.next = self.retransmit_queue.repeats.val();

        // Take a slot, and ask the host for its words.
        self.has_data.next = self.fragmenter.fragment.item.val().kind == Kind::Write;
        self.last_byte.next = bit_cast::<14, 4>(self.fragmenter.fragment.item.val().skew)
            + self.fragmenter.share.val().length
            - 1;
        self.fetch.valid.next = self.fragmenter.fragment.valid.val()
            && self.owners.push.ready.val()
            && self.has_data.val();
        self.fetch.item.next.window = self.fragmenter.share.val().window;
        self.fetch.item.next.first =
            bit_cast::<16, BUFFER_OFFSET_BITS>(self.fragmenter.share.val().first >> WORD_SHIFT);
        self.fetch.item.next.words = self.last_byte.val().get_bits::<10>(4) + 1;
        self.starting.next = self.fragmenter.fragment.valid.val()
            && self.owners.push.ready.val()
            && (self.fetch.ready.val() || !self.has_data.val());
        self.fragmenter.fragment.ready.next = self.starting.val();
        self.owners.push.valid.next = self.starting.val();
        self.owners.push.item.next.tag = self.fragmenter.share.val().tag;
        self.owners.push.item.next.finishes = self.fragmenter.share.val().finishes;
        self.awaited.push.valid.next = self.starting.val();
        self.awaited.push.item.next.fragment = self.fragmenter.fragment.item.val();
        self.awaited.push.item.next.last_word = self.last_byte.val().get_bits::<7>(4);

        // Fill it, and hand it to the retransmit queue.
        self.landing.next = self.awaited.pop.item.val().fragment;
        self.fetched.ready.next =
            self.awaited.pop.valid.val() && (self.landing.val().kind == Kind::Write);
        self.slots.write_enable.next = self.fetched.valid.val() && self.fetched.ready.val();
        self.slots.write_address.next = (bit_cast::<16, 9>(self.filling.q.val())
            << SLOT_WORDS_SHIFT)
            | bit_cast::<16, 7>(self.filled.q.val());
        self.slots.write_data.next = self.fetched.item.val().data;
        self.landing.next.failed = self.spoilt.q.val()
            || (self.slots.write_enable.val() && self.fetched.item.val().failed);
        self.retransmit_queue.fragment.valid.next = (self.awaited.pop.valid.val()
            && (self.landing.val().kind != Kind::Write))
            || (self.slots.write_enable.val()
                && (self.filled.q.val() == self.awaited.pop.item.val().last_word));
        self.retransmit_queue.fragment.item.next = self.landing.val();
        self.awaited.pop.ready.next = self.retransmit_queue.fragment.valid.val();
        self.filled.d.next = self.filled.q.val() + self.slots.write_enable.val();
        self.spoilt.d.next = self.landing.val().failed;
        if self.retransmit_queue.fragment.valid.val() {
            self.filling.d.next = self.filling.q.val() + 1;
            self.filled.d.next = 0.into();
            self.spoilt.d.next = false;
        }

        // Read it out for each packet.
        self.measure.header.next = self.packet.item.val();
        self.slots.pick.valid.next = self.packet.valid.val()
            && self.measure.has_payload.val()
            && (self.picked.q.val() != self.measure.span.val());
        self.slots.pick.item.next.address = (bit_cast::<16, 6>(self.packet.item.val().token >> 1)
            << SLOT_WORDS_SHIFT)
            | bit_cast::<16, 10>(self.picked.q.val());
        self.slots.pick.item.next.failed = false;
        self.slots.words.ready.next = self.words.ready.val();
        self.words.valid.next = self.slots.words.valid.val();
        self.words.item.next = self.slots.words.item.val().data;
        if !self.packet.valid.val() {
            self.picked.d.next = 0.into();
        } else if self.slots.pick.valid.val() && self.slots.pick.ready.val() {
            self.picked.d.next = self.picked.q.val() + 1;
        }

        self.retransmit_queue.retired.ready.next = !self.finished.valid.val();
        self.retiring.next =
            self.retransmit_queue.retired.valid.val() && !self.finished.valid.val();
        self.owners.pop.ready.next = self.retiring.val();
        self.failure.valid.next = self.retiring.val() && self.retransmit_queue.retired.item.val();
        self.failure.item.next = self.owners.pop.item.val().tag;
        self.ends.enter.valid.next = self.retiring.val() && self.owners.pop.item.val().finishes;
        self.ends.enter.item.next.tag = self.owners.pop.item.val().tag;
        self.ends.enter.item.next.status = Status::Ok;
        self.ends.enter.item.next.scheduled = true;
        self.ends.enter.item.next.reason = 0.into();
    }
}
