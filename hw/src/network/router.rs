//! Looks a checked request's region up in the node table. It stays local only if this node has the one
//! copy in use, and may use it. All else goes through the initiator, even to this node's own array.
//!
//! Latency: 2 cycles.

use moneta_abi::network::{MAX_NODES, REPAIR_TAG};

use crate::network::packets::*;
use crate::prelude::*;

block! {
    pub struct Router() {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub station: Signal<In, Station>,
        pub node_config: Signal<In, NodeConfig>,
        pub rerouting: Listen<Rerouting>,
        pub checked: Sink<TaggedCommand>,
        pub routed: Source<TaggedCommand>,
        pub ended: Listen<Finished>,
        /// No local request is running. Those do not stop for a new epoch.
        pub quiet: Signal<Out, bool>,
        repair_tag: Constant<VirtualTag> = constant(REPAIR_TAG.index()),
        routes: Table<Route> = Table::new(MAX_NODES),
        full: Reg<bool>,
        held: DFF<TaggedCommand>,
        decided: Stage<TaggedCommand>,
        local_tags: Reg<Bits<64>>,
        route: Signal<Local, Route>,
        still_local: Signal<Local, Bits<64>>,
    }
}

impl Logic for Router {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, full, held);
        clock!(self, clock, routes, decided, local_tags);
        self.routes.reset.next = self.reset.val();
        self.full.reset.next = self.reset.val();
        self.decided.reset.next = self.reset.val();
        self.local_tags.reset.next = self.reset.val();
        Source::<TaggedCommand>::link(&mut self.routed, &mut self.decided.leave);
        self.routes.write_enable.next = self.rerouting.valid.val();
        self.routes.write_address.next = bit_cast::<16, 4>(self.rerouting.item.val().region);
        self.routes.write_data.next = self.rerouting.item.val().route;

        self.checked.ready.next = !self.full.q.val();
        self.routes.read_address.next =
            bit_cast::<16, GLOBAL_ADDRESS_BITS>(self.held.q.val().address >> REGION_SHIFT);
        if !self.full.q.val() {
            self.full.d.next = self.checked.valid.val();
            self.held.d.next = self.checked.item.val();
            self.routes.read_address.next = bit_cast::<16, GLOBAL_ADDRESS_BITS>(
                self.checked.item.val().address >> REGION_SHIFT,
            );
        } else if self.decided.enter.ready.val() {
            self.full.d.next = false;
        }

        self.still_local.next = self.local_tags.q.val();
        if self.ended.valid.val() {
            self.still_local.next =
                self.local_tags.q.val() & !(bits::<64>(1) << self.ended.item.val().tag);
        }
        self.local_tags.d.next = self.still_local.val();
        self.quiet.next = self.local_tags.q.val() == 0;

        self.route.next = self.routes.read_data.val();
        self.decided.enter.valid.next = self.full.q.val();
        self.decided.enter.item.next = self.held.q.val();
        if self.station.val().cluster.any()
            && (self.held.q.val().status == Status::Ok)
            && ((self.held.q.val().action == Action::Read)
                || (self.held.q.val().action == Action::Write)
                || (self.held.q.val().action == Action::Zero))
        {
            if (bit_cast::<LINE_NUMBER_BITS, BLOCK_NUMBER_BITS>(self.held.q.val().last_block)
                >> LINE_BLOCKS_SHIFT)
                >= self.route.val().lines
            {
                self.decided.enter.item.next.status = Status::OutOfRange;
            } else if (self.held.q.val().channel == 0)
                && (self.held.q.val().slice >= self.repair_tag.val())
            {
                self.decided.enter.item.next.role = Role::Repair;
            } else if !self.node_config.val().hosting
                || self.node_config.val().gave_up
                || (self.route.val().home != self.station.val().node)
                || (self.route.val().home_standing != Standing::Current)
                || (self.route.val().mirror_standing != Standing::Absent)
            {
                self.decided.enter.item.next.role = Role::Initiator;
            } else if self.full.q.val() && self.decided.enter.ready.val() {
                self.local_tags.d.next =
                    self.still_local.val() | (bits::<64>(1) << self.held.q.val().tag);
            }
        }
    }
}
