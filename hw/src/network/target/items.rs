//! Keeps what the node is told of the cluster, and answers `Get` and `Set`.
//!
//! Epochs only rise, and a `Set` counts only in its own. So whoever has raised a node's epoch knows
//! that nothing from before, however late, can change it or its data.
//!
//! Latency: 5 cycles.

use moneta_abi::network::{Item, MAX_NODES, service, state};

use crate::network::packets::*;
use crate::prelude::*;
use crate::wire::wire_struct;

wire_struct! {
    Service {
        hosting: bool = service::HOSTING,
        jumbo: bool = service::JUMBO,
        forgive: bool = service::FORGIVE,
        timeout_us: Bits<20> = service::TIMEOUT_US,
    }
}

wire_struct! {
    Report {
        epoch: Epoch = state::EPOCH,
        serving: bool = state::SERVING,
        hosting: bool = state::HOSTING,
        gave_up: bool = state::GAVE_UP,
        quiet: bool = state::QUIET,
        claimed: bool = state::CLAIMED,
        lines: Line = state::LINES,
        clock_mhz: Bits<10> = state::CLOCK_MHZ,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Answering {
    Idle,
    Apply,
    Flush,
    Forward,
    Compose,
    Offer,
}

fn item(item: Item) -> Constant<RegisterOffset> {
    constant(item as u64)
}

block! {
    pub struct Items(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        /// The core is out of reset. Requests wait for that.
        pub ready: Signal<In, bool>,
        pub capacity: Signal<In, Bits<CAPACITY_BITS>>,
        pub claimed: Signal<In, bool>,
        pub quiet: Signal<In, bool>,
        pub gives_up: Signal<In, bool>,
        pub asked: Listen<ControlPacket>,
        pub packet: Source<Header>,
        pub words: Source<Word>,
        pub node_config: Signal<Out, NodeConfig>,
        pub rerouting: Notify<Rerouting>,
        pub setting: Source<Store>,
        pub flush_valid: Signal<Out, bool>,
        pub flush_ready: Signal<In, bool>,
        pub overflowed: Signal<Out, bool>,
        pub busy: Signal<Out, bool>,
        epoch_item: Constant<RegisterOffset> = item(Item::Epoch),
        memo_item: Constant<RegisterOffset> = item(Item::Memo),
        service_item: Constant<RegisterOffset> = item(Item::Service),
        flush_item: Constant<RegisterOffset> = item(Item::Flush),
        route_item: Constant<RegisterOffset> = item(Item::Route),
        clock_mhz: Constant<Bits<10>> = constant(config.clock_mhz),
        queue: Fifo<ControlPacket> = Fifo::new(MAX_NODES),
        state: Reg<Answering>,
        held: Reg<NodeConfig> = Reg::resetting_to(NodeConfig { timeout_us: bits(service::TIMEOUT_US.max()), ..NodeConfig::default() }),
        memo: Reg<Word>,
        header: DFF<Header>,
        /// The request's word, and then the answer's.
        data: DFF<Word>,
        item: Signal<Local, RegisterOffset>,
        service: Signal<Local, Service>,
        report: Signal<Local, Report>,
    }
}

impl Logic for Items {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, held, memo, header, data);
        clock!(self, clock, queue);
        self.queue.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.held.reset.next = self.reset.val();
        self.memo.reset.next = self.reset.val();
        self.node_config.next = self.held.q.val();
        self.busy.next = !self.queue.empty.val() || (self.state.q.val() != Answering::Idle);
        self.queue.push.valid.next = self.asked.valid.val();
        self.queue.push.item.next = self.asked.item.val();
        self.overflowed.next = self.asked.valid.val() && !self.queue.push.ready.val();
        self.queue.pop.ready.next = (self.state.q.val() == Answering::Idle) && self.ready.val();

        self.item.next = bit_cast::<12, ADDRESS_BITS>(self.header.q.val().address);
        self.service.next = self.data.q.val().into();
        self.report.next.epoch = self.held.q.val().epoch;
        self.report.next.serving = self.held.q.val().serving;
        self.report.next.hosting = self.held.q.val().hosting;
        self.report.next.gave_up = self.held.q.val().gave_up;
        self.report.next.quiet = self.quiet.val();
        self.report.next.claimed = self.claimed.val();
        self.report.next.clock_mhz = self.clock_mhz.val();
        self.report.next.lines = self.capacity.val().get_bits::<24>(13);

        self.rerouting.valid.next = false;
        self.rerouting.item.next.region = self.item.val().get_bits::<4>(0);
        self.rerouting.item.next.route = self.data.q.val().into();
        self.setting.valid.next = self.state.q.val() == Answering::Forward;
        self.setting.item.next.page = 0.into();
        self.setting.item.next.offset = self.item.val();
        self.setting.item.next.value = bit_cast::<64, 128>(self.data.q.val());
        self.flush_valid.next = self.state.q.val() == Answering::Flush;
        self.packet.valid.next = self.state.q.val() == Answering::Offer;
        self.packet.item.next = self.header.q.val();
        self.packet.item.next.kind = Kind::Data;
        self.packet.item.next.length_less_one = 15.into();
        self.packet.item.next.skew = 0.into();
        self.words.valid.next = true;
        self.words.item.next = self.data.q.val();

        match self.state.q.val() {
            Answering::Idle => {
                self.header.d.next = self.queue.pop.item.val().header;
                self.data.d.next = self.queue.pop.item.val().data;
                if self.queue.pop.valid.val() && self.ready.val() {
                    self.state.d.next = Answering::Apply;
                }
            }
            Answering::Apply => {
                self.state.d.next = Answering::Compose;
                if self.header.q.val().kind == Kind::Set {
                    if self.item.val() == self.flush_item.val() {
                        self.state.d.next = Answering::Flush;
                    } else if self.item.val() == self.epoch_item.val() {
                        if self.header.q.val().epoch > self.held.q.val().epoch {
                            self.held.d.next.epoch = self.header.q.val().epoch;
                            self.held.d.next.serving = false;
                            self.held.d.next.hosting = false;
                        }
                    } else if self.header.q.val().epoch == self.held.q.val().epoch {
                        if self.item.val() == self.memo_item.val() {
                            self.memo.d.next = self.data.q.val();
                        } else if (self.item.val() & 0xff0) == self.route_item.val() {
                            self.rerouting.valid.next = true;
                        } else if self.item.val() != self.service_item.val() {
                            self.state.d.next = Answering::Forward;
                        } else if !self.held.q.val().serving {
                            self.held.d.next.serving = true;
                            self.held.d.next.hosting = self.service.val().hosting;
                            self.held.d.next.jumbo = self.service.val().jumbo;
                            self.held.d.next.timeout_us = self.service.val().timeout_us;
                            self.held.d.next.gave_up =
                                self.held.q.val().gave_up && !self.service.val().forgive;
                        }
                    }
                }
            }
            Answering::Flush => {
                if self.flush_ready.val() {
                    self.state.d.next = Answering::Compose;
                }
            }
            Answering::Forward => {
                if self.setting.ready.val() {
                    self.state.d.next = Answering::Compose;
                }
            }
            Answering::Compose => {
                self.data.d.next = bit_cast::<128, { Report::BITS }>(self.report.val().into());
                if (self.header.q.val().kind == Kind::Get)
                    && (self.item.val() == self.memo_item.val())
                {
                    self.data.d.next = self.memo.q.val();
                }
                self.state.d.next = Answering::Offer;
            }
            _ => {
                if self.packet.ready.val() {
                    self.state.d.next = Answering::Idle;
                }
            }
        }
        if self.gives_up.val() {
            self.held.d.next.gave_up = true;
        }
    }
}
