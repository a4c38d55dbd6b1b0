//! The controller's side of its memory port, which its blocks use one at a time.
//!
//! Latency: 1 cycle each way.

use crate::controller::{PortOperation, PortRequest, PortResponse};
use crate::prelude::*;

/// A port may owe 32 reads, and two more may be on their way to it.
const MAX_OWED: usize = 30;

block! {
    pub struct Port(users: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// Only this makes it forget the reads that the port owes.
        pub hard_reset: Signal<In, bool>,
        pub enter: Vec<Sink<PortRequest>> = several(users),
        pub request: Source<PortRequest>,
        pub response: Listen<PortResponse>,
        pub returned: Notify<PortResponse>,
        pub may_read: Signal<Out, bool>,
        pub owes: Signal<Out, bool>,
        /// It has not yet taken a request that some block has made.
        pub busy: Signal<Out, bool>,
        max_owed: Constant<Bits<6>> = constant(MAX_OWED),
        users: Merge<PortRequest> = Merge::new(users),
        requests: Stage<PortRequest>,
        responses: Delay<PortResponse>,
        owed: Gauge<6>,
    }
}

impl Logic for Port {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, requests, responses, owed);
        self.responses.reset.next = self.reset.val();
        Listen::<PortResponse>::link(&mut self.response, &mut self.responses.enter);
        Notify::<PortResponse>::link(&mut self.returned, &mut self.responses.leave);
        self.requests.reset.next = self.reset.val();
        self.owed.reset.next = self.hard_reset.val();
        for i in 0..self.enter.len() {
            Sink::<PortRequest>::link(&mut self.enter[i], &mut self.users.enter[i]);
        }
        Source::<PortRequest>::join(&mut self.users.leave, &mut self.requests.enter);
        Source::<PortRequest>::link(&mut self.request, &mut self.requests.leave);
        self.busy.next = self.users.leave.valid.val() || self.request.valid.val();

        self.owed.fall.next = bits::<6>(0) + self.response.valid.val();
        self.owed.rise.next = 0.into();
        if self.request.valid.val()
            && self.request.ready.val()
            && (self.request.item.val().operation == PortOperation::Read)
        {
            self.owed.rise.next = 1.into();
        }
        self.owes.next = self.owed.level.val().any();
        self.may_read.next = self.owed.level.val() < self.max_owed.val();
    }
}
