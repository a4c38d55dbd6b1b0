//! Tracks the write segments that the controllers hold: grants credit for more, and finishes a
//! request when its last segment is on the media.
//!
//! Segments retire in the order sent, so a request's last is retired after all its others.
//!
//! Latency: `has_credit` follows `sent.item` by 1 cycle. A request finishes 3 cycles after its ack.

use crate::controller::{QUEUED_WORDS, QUEUED_WRITES};
use crate::prelude::*;
use crate::ring::{Flit, FlitKind};

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Sent {
    /// A zero sends none, but is charged for them: it takes the controller as long as a write.
    pub words: Bits<10>,
    pub controller: ControllerIndex,
    pub tag: PhysicalTag,
    pub finishes: bool,
    pub is_for_target: bool,
    pub failed: bool,
}

block! {
    pub struct Scoreboard(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub sent: Listen<Sent>,
        /// There is room for the segment on `sent.item`, valid or not.
        pub has_credit: Signal<Out, bool>,
        pub from_ring: Listen<Flit>,
        pub finished: Source<Finished>,
        /// The oldest segment from the network is on the media.
        pub stored: Signal<Out, bool>,
        capacity: Constant<Bits<11>> = constant(QUEUED_WORDS),
        /// No deeper than one controller's queue of headers, so that cannot overflow.
        unretired: Fifo<Sent> = Fifo::new(QUEUED_WRITES),
        held_words: Vec<Gauge<10>> = several(config.controllers),
        acks: Vec<Gauge<5>> = several(config.controllers),
        credit: DFF<bool>,
        /// The physical tags that have had a segment fail.
        failed: Reg<Bits<64>>,
        /// Decided a cycle ahead: the oldest segment retires, and its request has had one fail.
        retiring: Reg<bool>,
        has_failed: DFF<bool>,
        ends: Stage<Finished>,
        oldest: Signal<Local, Sent>,
        acked: Signal<Local, bool>,
        held: Signal<Local, Bits<10>>,
        wanted: Signal<Local, Bits<11>>,
        tag_bit: Signal<Local, Bits<64>>,
    }
}

impl Logic for Scoreboard {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, failed);
        clock!(self, clock, unretired, credit, ends, retiring, has_failed);
        self.retiring.reset.next = self.reset.val();
        self.unretired.reset.next = self.reset.val();
        self.failed.reset.next = self.reset.val();
        self.ends.reset.next = self.reset.val();
        Source::<Finished>::link(&mut self.finished, &mut self.ends.leave);
        self.unretired.push.valid.next = self.sent.valid.val();
        self.unretired.push.item.next = self.sent.item.val();

        self.oldest.next = self.unretired.pop.item.val();
        self.acked.next = false;
        self.held.next = 0.into();
        for i in 0..self.acks.len() {
            if self.oldest.val().controller.index() == i {
                self.acked.next = self.acks[i].level.val().any();
            }
            if self.sent.item.val().controller.index() == i {
                self.held.next = self.held_words[i].level.val();
            }
        }
        self.wanted.next =
            bit_cast::<11, 10>(self.held.val()) + bit_cast::<11, 10>(self.sent.item.val().words);
        self.credit.d.next =
            self.unretired.push.ready.val() && (self.wanted.val() <= self.capacity.val());
        self.has_credit.next = self.credit.q.val();
        self.retiring.d.next = !self.retiring.q.val()
            && self.unretired.pop.valid.val()
            && self.acked.val()
            && !self.finished.valid.val();
        self.unretired.pop.ready.next = self.retiring.q.val();
        self.stored.next = self.retiring.q.val() && self.oldest.val().is_for_target;

        for i in 0..self.acks.len() {
            self.acks[i].clock.next = self.clock.val();
            self.acks[i].reset.next = self.reset.val();
            self.acks[i].rise.next = 0.into();
            self.acks[i].fall.next = 0.into();
            self.held_words[i].clock.next = self.clock.val();
            self.held_words[i].reset.next = self.reset.val();
            self.held_words[i].rise.next = 0.into();
            self.held_words[i].fall.next = 0.into();
            if self.sent.valid.val() && (self.sent.item.val().controller.index() == i) {
                self.held_words[i].rise.next = self.sent.item.val().words;
            }
            if self.from_ring.valid.val()
                && (self.from_ring.item.val().kind == FlitKind::Ack)
                && (self.from_ring.item.val().slot.index() == i)
            {
                self.acks[i].rise.next = 1.into();
            }
            if self.retiring.q.val() && (self.oldest.val().controller.index() == i) {
                self.acks[i].fall.next = 1.into();
                self.held_words[i].fall.next = self.oldest.val().words;
            }
        }

        self.tag_bit.next = bits::<64>(1) << self.oldest.val().tag;
        self.ends.enter.valid.next = self.retiring.q.val() && self.oldest.val().finishes;
        self.ends.enter.item.next.tag = self.oldest.val().tag;
        self.ends.enter.item.next.scheduled = true;
        self.ends.enter.item.next.reason = 0.into();
        self.ends.enter.item.next.status = Status::Ok;
        self.has_failed.d.next = (self.failed.q.val() & self.tag_bit.val()).any();
        if self.oldest.val().failed || self.has_failed.q.val() {
            self.ends.enter.item.next.status = Status::DmaError;
        }
        if self.retiring.q.val() && self.oldest.val().finishes {
            self.failed.d.next = self.failed.q.val() & !self.tag_bit.val();
        } else if self.retiring.q.val() && self.oldest.val().failed {
            self.failed.d.next = self.failed.q.val() | self.tag_bit.val();
        }
    }
}
