//! The network's registers, through which the driver sends and receives packets of one word. They take
//! no tag and no slot, so they get through when every request is stuck behind a dead node.
//!
//! Latency: `value` follows `query.item` by 1 cycle.

use moneta_abi::network::MAILBOX_PACKETS;
use moneta_abi::registers::{CLAIM, MAIL_IN, MAIL_NEXT, MAIL_OUT, STATION, station};

use crate::network::packets::*;
use crate::prelude::*;

block! {
    pub struct Mailbox() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub station: Signal<In, Station>,
        pub store: Listen<Store>,
        pub query: Listen<Query>,
        pub value: Signal<Out, Bits<64>>,
        pub claimed: Signal<Out, bool>,
        pub packet: Source<Header>,
        pub words: Source<Word>,
        pub opened: Signal<In, Header>,
        pub content: Listen<Content>,
        pub busy: Signal<Out, bool>,
        station_at: Constant<RegisterOffset> = constant(STATION.offset),
        claim_at: Constant<RegisterOffset> = constant(CLAIM.offset),
        out_at: Constant<RegisterOffset> = constant(MAIL_OUT.offset),
        next_at: Constant<RegisterOffset> = constant(MAIL_NEXT.offset),
        in_at: Constant<RegisterOffset> = constant(MAIL_IN.offset),
        node_offset: Constant<Bits<6>> = constant(station::NODE.offset),
        outgoing: Fifo<ControlPacket> = Fifo::new(MAILBOX_PACKETS),
        incoming: Fifo<ControlPacket> = Fifo::new(MAILBOX_PACKETS),
        claim: Reg<bool>,
        /// The last three stores to `MAIL_OUT`, the latest on top.
        draft: DFF<Bits<192>>,
        had_reply: Reg<bool>,
        reply: Reg<ControlPacket>,
        offset: DFF<RegisterOffset>,
        storing: Signal<Local, bool>,
        drafted: Signal<Local, Bits<192>>,
        half: Signal<Local, Word>,
    }
}

impl Logic for Mailbox {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, claim, draft, had_reply, reply, offset);
        clock!(self, clock, outgoing, incoming);
        self.outgoing.reset.next = self.reset.val();
        self.incoming.reset.next = self.reset.val();
        self.claim.reset.next = self.reset.val();
        self.had_reply.reset.next = self.reset.val();
        self.reply.reset.next = self.reset.val();
        self.claimed.next = self.claim.q.val();
        self.busy.next = !self.outgoing.empty.val();

        self.storing.next = self.store.valid.val() && (self.store.item.val().page == 0);
        if self.storing.val() && (self.store.item.val().offset == self.claim_at.val()) {
            self.claim.d.next = (self.store.item.val().value & 1).any();
        }
        self.drafted.next = self.draft.q.val();
        self.outgoing.push.valid.next = false;
        self.outgoing.push.item.next.header = self.drafted.val().get_bits::<128>(0).into();
        self.outgoing.push.item.next.data = (bit_cast::<128, 64>(self.store.item.val().value)
            << 64)
            | bit_cast::<128, 64>(self.drafted.val().get_bits::<64>(128));
        if self.storing.val() && ((self.store.item.val().offset & 0xfe0) == self.out_at.val()) {
            self.draft.d.next = (bit_cast::<192, 64>(self.store.item.val().value) << 128)
                | (self.drafted.val() >> 64);
            self.outgoing.push.valid.next = (self.store.item.val().offset & 0x18) == 0x18;
        }
        self.packet.valid.next = self.outgoing.pop.valid.val();
        self.packet.item.next = self.outgoing.pop.item.val().header;
        self.outgoing.pop.ready.next = self.packet.ready.val();
        self.words.valid.next = true;
        self.words.item.next = self.outgoing.pop.item.val().data;

        self.incoming.push.valid.next = self.content.valid.val()
            && (self.content.item.val().index == 0)
            && (self.opened.val().origin == Origin::Mailbox)
            && ((self.opened.val().kind == Kind::Data) || (self.opened.val().kind == Kind::Done));
        self.incoming.push.item.next.header = self.opened.val();
        self.incoming.push.item.next.data = self.content.item.val().data;
        self.incoming.pop.ready.next = self.query.valid.val()
            && self.query.item.val().whole
            && (self.query.item.val().page == 0)
            && (self.query.item.val().offset == self.next_at.val());
        if self.incoming.pop.ready.val() {
            self.had_reply.d.next = self.incoming.pop.valid.val();
            if self.incoming.pop.valid.val() {
                self.reply.d.next = self.incoming.pop.item.val();
            }
        }

        self.offset.d.next = self.query.item.val().offset;
        self.half.next = self.reply.q.val().header.into();
        if (self.offset.q.val() & 16).any() {
            self.half.next = self.reply.q.val().data;
        }
        self.value.next = 0.into();
        if self.offset.q.val() == self.station_at.val() {
            self.value.next = bit_cast::<64, 16>(self.station.val().cluster)
                | (bit_cast::<64, 4>(self.station.val().node) << self.node_offset.val());
        } else if self.offset.q.val() == self.next_at.val() {
            self.value.next = bits::<64>(0) + self.had_reply.q.val();
        } else if (self.offset.q.val() & 0xfe0) == self.in_at.val() {
            self.value.next = self.half.val().get_bits::<64>(0);
            if (self.offset.q.val() & 8).any() {
                self.value.next = self.half.val().get_bits::<64>(64);
            }
        }
    }
}
