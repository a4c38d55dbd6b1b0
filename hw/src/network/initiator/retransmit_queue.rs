//! Sees fragments through the network, and retires them in order.
//!
//! Each fragment has a slot with two legs. A cursor passes over the legs and sends those that are not
//! yet *settled*. A time-out takes it back to the oldest. A leg keeps the number that it first left
//! with, so a write is applied once. In a new epoch every leg starts afresh, by the new routes.
//!
//! Latency: 6 cycles from a fragment to its first packet, and 1 from its last answer to its retirement.

use moneta_abi::network::MAX_NODES;

use super::fragment::Fragment;
use super::planner::{Leg, Planner, Step};
use super::timer::Timer;
use crate::network::packets::*;
use crate::prelude::*;

/// Tells a leg's answer from any other that has its token.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Stamp {
    pub number: Bits<32>,
    pub node: ClusterNode,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Carrying {
    Idle,
    Load,
    Route,
    Plan,
    Decide,
    Number,
    Offer,
}

block! {
    pub struct RetransmitQueue(slots: usize, origin: Origin) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub station: Signal<In, Station>,
        pub node_config: Signal<In, NodeConfig>,
        pub rerouting: Listen<Rerouting>,
        /// The sender keeps to `slots` unretired fragments.
        pub fragment: Listen<Fragment>,
        pub packet: Source<Header>,
        /// The packet that is open, whether it is an answer that is still due, and its last word.
        pub opened: Signal<In, Header>,
        pub awaited: Signal<Out, bool>,
        pub closing: Signal<In, bool>,
        /// Whether the oldest fragment has failed.
        pub retired: Source<bool>,
        pub gives_up: Signal<Out, bool>,
        pub repeats: Signal<Out, bool>,
        origin: Constant<Origin> = Constant::new(origin),
        last_token: Constant<Bits<6>> = constant(2 * slots - 1),
        fragments: Ram<Fragment> = Ram::new(slots),
        routes: Table<Route> = Table::new(MAX_NODES),
        next_numbers: Table<Bits<32>> = Table::new(MAX_NODES),
        /// Each leg's number for sending it again, and its stamp for knowing its answer.
        numbers: Ram<Bits<32>> = Ram::new(2 * slots),
        stamps: Table<Stamp> = Table::new(2 * slots),
        planner: Planner,
        timer: Timer = Timer::new(),
        state: Reg<Carrying>,
        epoch: Reg<Epoch>,
        /// These count legs, and wrap.
        head: Reg<Bits<8>>,
        cursor: Reg<Bits<8>>,
        tail: Reg<Bits<8>>,
        /// Sets of tokens.
        numbered: Reg<Bits<64>>,
        settled: Reg<Bits<64>>,
        failed: Reg<Bits<64>>,
        rewinding: Reg<bool>,
        current: DFF<Fragment>,
        route: DFF<Route>,
        leg: DFF<Leg>,
        line: DFF<Line>,
        number: DFF<Bits<32>>,
        token: Signal<Local, Bits<6>>,
        token_bit: Signal<Local, Bits<64>>,
        answer_bit: Signal<Local, Bits<64>>,
        head_token: Signal<Local, Bits<6>>,
        head_bits: Signal<Local, Bits<64>>,
        passed: Signal<Local, Bits<8>>,
        outdated: Signal<Local, bool>,
        restarting: Signal<Local, bool>,
        is_new: Signal<Local, bool>,
        answered: Signal<Local, bool>,
        /// Bits that are set in this cycle, and those that are not cleared.
        settling: Signal<Local, Bits<64>>,
        failing: Signal<Local, Bits<64>>,
        numbering: Signal<Local, Bits<64>>,
        staying: Signal<Local, Bits<64>>,
    }
}

impl Logic for RetransmitQueue {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(
            self, clock, state, epoch, head, cursor, tail, rewinding, current, route, leg, line,
            number
        );
        clock!(
            self,
            clock,
            fragments,
            routes,
            next_numbers,
            numbers,
            stamps,
            timer,
            numbered,
            settled,
            failed
        );
        self.outdated.next = self.epoch.q.val() != self.node_config.val().epoch;
        self.restarting.next = self.outdated.val() && (self.state.q.val() == Carrying::Idle);
        self.routes.reset.next = self.reset.val();
        self.next_numbers.reset.next = self.reset.val() || self.restarting.val();
        self.stamps.reset.next = self.reset.val();
        self.timer.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.epoch.reset.next = self.reset.val();
        self.head.reset.next = self.reset.val();
        self.cursor.reset.next = self.reset.val();
        self.tail.reset.next = self.reset.val();
        self.numbered.reset.next = self.reset.val() || self.restarting.val();
        self.settled.reset.next = self.reset.val() || self.restarting.val();
        self.failed.reset.next = self.reset.val() || self.restarting.val();
        self.rewinding.reset.next = self.reset.val();

        self.routes.write_enable.next = self.rerouting.valid.val();
        self.routes.write_address.next = bit_cast::<16, 4>(self.rerouting.item.val().region);
        self.routes.write_data.next = self.rerouting.item.val().route;
        self.fragments.write_enable.next = self.fragment.valid.val();
        self.fragments.write_address.next = bit_cast::<16, 8>(self.tail.q.val() >> 1);
        self.fragments.write_data.next = self.fragment.item.val();
        if self.fragment.valid.val() {
            self.tail.d.next = self.tail.q.val() + 2;
        }

        // Answers.
        self.stamps.read_address.next = bit_cast::<16, 6>(self.opened.val().token);
        self.answer_bit.next = bits::<64>(1) << self.opened.val().token;
        self.awaited.next = ((self.opened.val().kind == Kind::Data)
            || (self.opened.val().kind == Kind::Done))
            && (self.opened.val().origin == self.origin.val())
            && (self.opened.val().epoch == self.epoch.q.val())
            && (self.opened.val().number == self.stamps.read_data.val().number)
            && (self.opened.val().node == self.stamps.read_data.val().node)
            && (self.numbered.q.val() & !self.settled.q.val() & self.answer_bit.val()).any();
        self.answered.next = self.awaited.val() && self.closing.val();
        self.settling.next = 0.into();
        if self.answered.val() {
            self.settling.next = self.answer_bit.val();
        }

        // Retirement, which waits for the cursor: a packet may still be reading the slot.
        self.head_token.next = bit_cast::<6, 8>(self.head.q.val()) & self.last_token.val();
        self.head_bits.next = bits::<64>(3) << self.head_token.val();
        self.passed.next = self.cursor.q.val() - self.head.q.val();
        self.retired.valid.next = (self.passed.val() > 1)
            && ((self.settled.q.val() & self.head_bits.val()) == self.head_bits.val())
            && !self.outdated.val()
            && !self.rewinding.q.val();
        self.retired.item.next = (self.failed.q.val() & self.head_bits.val()).any();
        self.staying.next = !bits::<64>(0);
        if self.retired.valid.val() && self.retired.ready.val() {
            self.head.d.next = self.head.q.val() + 2;
            self.staying.next = !self.head_bits.val();
        }

        // The leg at the cursor.
        self.token.next = bit_cast::<6, 8>(self.cursor.q.val()) & self.last_token.val();
        self.token_bit.next = bits::<64>(1) << self.token.val();
        self.is_new.next = (self.numbered.q.val() & self.token_bit.val()) == 0;
        self.fragments.read_address.next = bit_cast::<16, 6>(self.token.val() >> 1);
        self.routes.read_address.next = bit_cast::<16, 4>(self.fragments.read_data.val().region);
        self.planner.node.next = self.station.val().node;
        self.planner.node_config.next = self.node_config.val();
        self.planner.route.next = self.route.q.val();
        self.planner.fragment.next = self.current.q.val();
        self.planner.second.next = self.token.val().get_bit(0);

        self.numbers.write_enable.next =
            (self.state.q.val() == Carrying::Number) && self.is_new.val();
        self.numbers.read_address.next = bit_cast::<16, 6>(self.token.val());
        self.numbers.write_address.next = bit_cast::<16, 6>(self.token.val());
        self.numbers.write_data.next = self.next_numbers.read_data.val();
        self.stamps.write_enable.next = self.numbers.write_enable.val();
        self.stamps.write_address.next = bit_cast::<16, 6>(self.token.val());
        self.stamps.write_data.next.number = self.next_numbers.read_data.val();
        self.stamps.write_data.next.node = self.leg.q.val().node;
        self.next_numbers.write_enable.next = self.numbers.write_enable.val();
        self.next_numbers.read_address.next = bit_cast::<16, 4>(self.leg.q.val().node);
        self.next_numbers.write_address.next = bit_cast::<16, 4>(self.leg.q.val().node);
        self.next_numbers.write_data.next = self.next_numbers.read_data.val() + 1;
        self.repeats.next = (self.state.q.val() == Carrying::Number) && !self.is_new.val();

        self.packet.valid.next = self.state.q.val() == Carrying::Offer;
        self.packet.item.next.address =
            (bit_cast::<ADDRESS_BITS, LINE_NUMBER_BITS>(self.line.q.val()) << LINE_SHIFT)
                | bit_cast::<ADDRESS_BITS, COLUMN_BITS>(self.current.q.val().column);
        self.packet.item.next.length_less_one = self.current.q.val().length_less_one;
        self.packet.item.next.skew = self.current.q.val().skew;
        self.packet.item.next.token = self.token.val();
        self.packet.item.next.origin = self.origin.val();
        self.packet.item.next.kind = self.leg.q.val().kind;
        self.packet.item.next.number = self.number.q.val();
        self.packet.item.next.epoch = self.epoch.q.val();
        self.packet.item.next.node = self.leg.q.val().node;

        self.timer.microseconds.next = self.station.val().microseconds;
        self.timer.timeout_us.next = self.node_config.val().timeout_us;
        self.timer.content.next = self.answered.val()
            || self.outdated.val()
            || self.retired.valid.val()
            || (self.head.q.val() == self.tail.q.val());
        self.timer.sent.next = self.packet.valid.val();
        self.gives_up.next = self.timer.exhausted.val();

        self.failing.next = 0.into();
        self.numbering.next = 0.into();
        match self.state.q.val() {
            Carrying::Idle => {
                if self.outdated.val() || self.rewinding.q.val() {
                    self.epoch.d.next = self.node_config.val().epoch;
                    self.cursor.d.next = self.head.q.val();
                    self.rewinding.d.next = false;
                } else if (self.cursor.q.val() != self.tail.q.val())
                    && (self.node_config.val().serving || self.node_config.val().gave_up)
                {
                    self.state.d.next = Carrying::Load;
                }
            }
            Carrying::Load => {
                self.current.d.next = self.fragments.read_data.val();
                self.state.d.next = Carrying::Route;
            }
            Carrying::Route => {
                self.route.d.next = self.routes.read_data.val();
                self.state.d.next = Carrying::Plan;
            }
            Carrying::Plan => {
                self.leg.d.next = self.planner.leg.val();
                self.state.d.next = Carrying::Decide;
            }
            Carrying::Decide => {
                self.line.d.next = self.current.q.val().line + self.leg.q.val().base;
                self.state.d.next = Carrying::Idle;
                if (self.settled.q.val() & self.token_bit.val()).any()
                    || (self.leg.q.val().step == Step::Skip)
                {
                    self.settling.next = self.settling.val() | self.token_bit.val();
                    self.cursor.d.next = self.cursor.q.val() + 1;
                } else if self.leg.q.val().step == Step::Fail {
                    self.failing.next = self.token_bit.val();
                    self.cursor.d.next = self.cursor.q.val() + 1;
                } else if (self.leg.q.val().step == Step::Send)
                    || (self.settled.q.val() & (self.token_bit.val() >> 1)).any()
                {
                    self.state.d.next = Carrying::Number;
                }
            }
            Carrying::Number => {
                self.numbering.next = self.token_bit.val();
                self.number.d.next = self.numbers.read_data.val();
                if self.is_new.val() {
                    self.number.d.next = self.next_numbers.read_data.val();
                }
                self.state.d.next = Carrying::Offer;
            }
            _ => {
                if self.packet.ready.val() {
                    self.cursor.d.next = self.cursor.q.val() + 1;
                    self.state.d.next = Carrying::Idle;
                }
            }
        }
        if self.timer.expired.val() {
            self.rewinding.d.next = true;
        }
        self.numbered.d.next = (self.numbered.q.val() | self.numbering.val()) & self.staying.val();
        self.failed.d.next = (self.failed.q.val() | self.failing.val()) & self.staying.val();
        self.settled.d.next =
            (self.settled.q.val() | self.settling.val() | self.failing.val()) & self.staying.val();
    }
}
