//! A slotted ring that joins the scheduler and the controllers.
//!
//! It has a lane that leaves the scheduler and one that returns to it, so writes never hold up the
//! replies to reads. Senders hold credit for the room at the far end, so a flit is always taken, and
//! the ring cannot deadlock.
//!
//! Latency: 1 cycle a router.

use crate::prelude::*;

/// The scheduler's place on the ring. A controller's is its index.
pub const SCHEDULER: usize = moneta_abi::media::MAX_CONTROLLERS;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum FlitKind {
    /// These three carry a `CommandHeader`.
    Read,
    Write,
    Zero,
    /// The next word of the oldest unfinished write.
    Data,
    /// Stands in for a word that the host did not deliver.
    Skip,
    /// Word `index` of the read that has buffer `slot`.
    Reply,
    /// Controller `slot` has finished its oldest write or zero.
    Ack,
    /// For media that queues its own commands. The scheduler does not look at it.
    Message,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Flit {
    pub data: Word,
    pub index: Bits<9>,
    pub slot: Bits<3>,
    pub to: Bits<4>,
    pub kind: FlitKind,
}

block! {
    /// One controller's stop on both lanes.
    pub struct Router(place: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub outward_in: Listen<Flit>,
        pub outward_out: Notify<Flit>,
        pub inward_in: Listen<Flit>,
        pub inward_out: Notify<Flit>,
        pub send: Sink<Flit>,
        pub receive: Notify<Flit>,
        place: Constant<Bits<4>> = constant(place),
        outward: Delay<Flit>,
        inward: Delay<Flit>,
    }
}

impl Logic for Router {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, outward, inward);
        self.outward.reset.next = self.reset.val();
        self.inward.reset.next = self.reset.val();

        Listen::<Flit>::link(&mut self.outward_in, &mut self.outward.enter);
        self.receive.valid.next = self.outward.leave.valid.val()
            && (self.outward.leave.item.val().to == self.place.val());
        self.receive.item.next = self.outward.leave.item.val();
        self.outward_out.valid.next = self.outward.leave.valid.val() && !self.receive.valid.val();
        self.outward_out.item.next = self.outward.leave.item.val();

        Notify::<Flit>::link(&mut self.inward_out, &mut self.inward.leave);
        self.send.ready.next = !self.inward_in.valid.val();
        self.inward.enter.valid.next = self.inward_in.valid.val() || self.send.valid.val();
        self.inward.enter.item.next = self.send.item.val();
        if self.inward_in.valid.val() {
            self.inward.enter.item.next = self.inward_in.item.val();
        }
    }
}

block! {
    pub struct Ring(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub from_scheduler: Sink<Flit>,
        pub to_scheduler: Notify<Flit>,
        pub from_controller: Vec<Sink<Flit>> = several(config.controllers),
        pub to_controller: Vec<Notify<Flit>> = several(config.controllers),
        routers: Vec<Router> = (0..config.controllers).map(Router::new).collect(),
        /// Each lane, as it leaves the router before.
        outward_valid: Signal<Local, bool>,
        outward: Signal<Local, Flit>,
        inward_valid: Signal<Local, bool>,
        inward: Signal<Local, Flit>,
        nothing: Constant<Flit> = Constant::new(Flit::default()),
    }
}

impl Logic for Ring {
    #[hdl_gen]
    fn update(&mut self) {
        self.from_scheduler.ready.next = true;
        self.outward_valid.next = self.from_scheduler.valid.val();
        self.outward.next = self.from_scheduler.item.val();
        self.inward_valid.next = false;
        self.inward.next = self.nothing.val();
        for i in 0..self.routers.len() {
            self.routers[i].clock.next = self.clock.val();
            self.routers[i].reset.next = self.reset.val();
            Sink::<Flit>::link(&mut self.from_controller[i], &mut self.routers[i].send);
            Notify::<Flit>::link(&mut self.to_controller[i], &mut self.routers[i].receive);
            self.routers[i].outward_in.valid.next = self.outward_valid.val();
            self.routers[i].outward_in.item.next = self.outward.val();
            self.routers[i].inward_in.valid.next = self.inward_valid.val();
            self.routers[i].inward_in.item.next = self.inward.val();
            self.outward_valid.next = self.routers[i].outward_out.valid.val();
            self.outward.next = self.routers[i].outward_out.item.val();
            self.inward_valid.next = self.routers[i].inward_out.valid.val();
            self.inward.next = self.routers[i].inward_out.item.val();
        }
        self.to_scheduler.valid.next = self.inward_valid.val();
        self.to_scheduler.item.next = self.inward.val();
    }
}
