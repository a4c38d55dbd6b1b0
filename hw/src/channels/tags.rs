//! Lends each command a physical tag, and gives the virtual tag back when the request finishes.
//!
//! Latency: none on the way in, 1 cycle on the way out.

use super::messages::Dispatch;
use crate::prelude::*;

/// Whom a physical tag stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Owner {
    pub window: Window,
    pub channel: Channel,
    pub tag: VirtualTag,
    pub mode: Mode,
}

block! {
    pub struct Tags(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub enter: Sink<Dispatch>,
        pub leave: Source<Dispatch>,
        /// The physical tag of the command on `leave`.
        pub assigned: Signal<Out, PhysicalTag>,
        pub finished: Sink<Finished>,
        pub completed: Source<Completed>,
        pub busy: Signal<Out, bool>,
        pub exhausted: Signal<Out, bool>,
        /// With NAND, one of these.
        pub free: Vec<Signal<Out, Bits<9>>> = several(config.nand.into()),
        count: Constant<Bits<7>> = constant(config.tags),
        owners: Ram<Owner> = Ram::new(config.tags),
        /// Tags from this one up have not been used since reset. The other free ones are `returned`.
        unused: Reg<Bits<7>>,
        returned: Fifo<PhysicalTag> = Fifo::new(config.tags),
        ending: Stage<Finished>,
        command: Signal<Local, Command>,
        available: Signal<Local, bool>,
        lending: Signal<Local, bool>,
    }
}

impl Logic for Tags {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, unused);
        clock!(self, clock, owners, returned, ending);
        self.unused.reset.next = self.reset.val();
        self.returned.reset.next = self.reset.val();
        self.ending.reset.next = self.reset.val();

        self.available.next =
            self.returned.pop.valid.val() || (self.unused.q.val() != self.count.val());
        self.leave.valid.next = self.enter.valid.val() && self.available.val();
        self.leave.item.next = self.enter.item.val();
        self.enter.ready.next = self.leave.ready.val() && self.available.val();
        self.lending.next = self.leave.valid.val() && self.leave.ready.val();
        self.returned.pop.ready.next = self.lending.val();
        self.assigned.next = self.returned.pop.item.val();
        if !self.returned.pop.valid.val() {
            self.assigned.next = bit_cast::<6, 7>(self.unused.q.val());
            self.unused.d.next = self.unused.q.val() + self.lending.val();
        }

        self.command.next = self.enter.item.val().command;
        self.owners.write_enable.next = self.lending.val();
        self.owners.write_address.next = bit_cast::<16, 6>(self.assigned.val());
        self.owners.write_data.next.window = self.enter.item.val().window;
        self.owners.write_data.next.channel = self.enter.item.val().channel;
        self.owners.write_data.next.tag = self.enter.item.val().tag;
        self.owners.write_data.next.mode = self.command.val().mode;

        self.ending.enter.valid.next = self.finished.valid.val();
        self.ending.enter.item.next = self.finished.item.val();
        self.finished.ready.next = self.ending.enter.ready.val();
        self.owners.read_address.next = bit_cast::<16, 6>(self.ending.leave.item.val().tag);
        if self.ending.enter.ready.val() {
            self.owners.read_address.next = bit_cast::<16, 6>(self.finished.item.val().tag);
        }

        self.completed.valid.next = self.ending.leave.valid.val();
        self.completed.item.next.window = self.owners.read_data.val().window;
        self.completed.item.next.channel = self.owners.read_data.val().channel;
        self.completed.item.next.tag = self.owners.read_data.val().tag;
        self.completed.item.next.mode = self.owners.read_data.val().mode;
        self.completed.item.next.status = self.ending.leave.item.val().status;
        self.completed.item.next.reason = self.ending.leave.item.val().reason;
        self.completed.item.next.scheduled = self.ending.leave.item.val().scheduled;
        self.ending.leave.ready.next = self.completed.ready.val();
        self.returned.push.valid.next = self.completed.valid.val() && self.completed.ready.val();
        self.returned.push.item.next = self.ending.leave.item.val().tag;

        self.busy.next = self.returned.level.val() != bit_cast::<16, 7>(self.unused.q.val());
        for i in 0..self.free.len() {
            self.free[i].next = bit_cast::<9, 7>(self.count.val())
                - bit_cast::<9, 7>(self.unused.q.val())
                + bit_cast::<9, 16>(self.returned.level.val());
        }
        self.exhausted.next = self.enter.valid.val() && !self.available.val();
    }
}
