//! A slotted ring that joins the scheduler and the controllers.
//!
//! A flit leaves the ring at its destination, which frees its slot for that router and those after
//! it, so writes going out and reads coming back share the ring at full rate. Senders hold credit
//! for the room at the far end, so a flit is always taken, never goes round twice, and the ring
//! cannot deadlock.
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
    pub struct Router(place: usize) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub upstream: Listen<Flit>,
        pub downstream: Notify<Flit>,
        pub send: Sink<Flit>,
        pub receive: Notify<Flit>,
        place: Constant<Bits<4>> = constant(place),
        occupied: Reg<bool>,
        flit: DFF<Flit>,
    }
}

impl Logic for Router {
    #[hdl_gen]
    fn update(&mut self) {
        clock!(self, clock, occupied, flit);
        self.occupied.reset.next = self.reset.val();
        self.downstream.valid.next = self.occupied.q.val();
        self.downstream.item.next = self.flit.q.val();

        self.receive.valid.next =
            self.upstream.valid.val() && (self.upstream.item.val().to == self.place.val());
        self.receive.item.next = self.upstream.item.val();
        self.send.ready.next = !self.upstream.valid.val() || self.receive.valid.val();
        if self.send.ready.val() {
            self.occupied.d.next = self.send.valid.val();
            self.flit.d.next = self.send.item.val();
        } else {
            self.occupied.d.next = true;
            self.flit.d.next = self.upstream.item.val();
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
        /// The scheduler's, then each controller's.
        routers: Vec<Router> =
            std::iter::once(SCHEDULER).chain(0..config.controllers).map(Router::new).collect(),
    }
}

impl Logic for Ring {
    #[hdl_gen]
    fn update(&mut self) {
        for i in 0..self.routers.len() {
            self.routers[i].clock.next = self.clock.val();
            self.routers[i].reset.next = self.reset.val();
        }
        Sink::<Flit>::link(&mut self.from_scheduler, &mut self.routers[0].send);
        Notify::<Flit>::link(&mut self.to_scheduler, &mut self.routers[0].receive);
        for i in 0..self.to_controller.len() {
            Sink::<Flit>::link(&mut self.from_controller[i], &mut self.routers[i + 1].send);
            Notify::<Flit>::link(&mut self.to_controller[i], &mut self.routers[i + 1].receive);
            self.routers[i + 1].upstream.valid.next = self.routers[i].downstream.valid.val();
            self.routers[i + 1].upstream.item.next = self.routers[i].downstream.item.val();
        }
        // A loop of one turn: an index must be a literal or a loop's variable.
        for last in self.to_controller.len()..self.routers.len() {
            self.routers[0].upstream.valid.next = self.routers[last].downstream.valid.val();
            self.routers[0].upstream.item.next = self.routers[last].downstream.item.val();
        }
    }
}
