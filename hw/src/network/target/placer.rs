//! Turns another node's request into a segment for the scheduler.
//!
//! Latency: the locator's.

use crate::network::packets::*;
use crate::prelude::*;
use crate::scheduler::{Locator, Transfer};

block! {
    pub struct Placer() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub controllers: Signal<In, Bits<4>>,
        pub header: Sink<Header>,
        pub segment: Source<Transfer>,
        blank: Constant<TaggedCommand> = Constant::new(TaggedCommand::default()),
        locator: Locator = Locator::new(),
    }
}

impl Logic for Placer {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, locator);
        self.locator.reset.next = self.reset.val();
        self.locator.controllers.next = self.controllers.val();

        self.header.ready.next = self.locator.request.ready.val();
        self.locator.request.valid.next = self.header.valid.val();
        self.locator.request.item.next = self.blank.val();
        self.locator.request.item.next.address =
            bit_cast::<GLOBAL_ADDRESS_BITS, ADDRESS_BITS>(self.header.item.val().address);
        self.locator.request.item.next.length =
            bit_cast::<LENGTH_BITS, COLUMN_BITS>(self.header.item.val().length_less_one) + 1;
        self.locator.request.item.next.role = Role::Target;
        // It has no tag, so the skew rides there.
        self.locator.request.item.next.tag = bit_cast::<6, 4>(self.header.item.val().skew);
        match self.header.item.val().kind {
            Kind::Read => self.locator.request.item.next.action = Action::Read,
            Kind::Write => self.locator.request.item.next.action = Action::Write,
            _ => self.locator.request.item.next.action = Action::Zero,
        }

        self.locator.transfer.ready.next = self.segment.ready.val();
        self.segment.valid.next = self.locator.transfer.valid.val();
        self.segment.item.next = self.locator.transfer.item.val();
        self.segment.item.next.first =
            bit_cast::<BUFFER_OFFSET_BITS, 6>(self.locator.transfer.item.val().tag);
        self.segment.item.next.last = false;
    }
}
