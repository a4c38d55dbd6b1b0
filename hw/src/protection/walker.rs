//! Walks a channel's tree to the extent that holds a request's first block, and passes the request
//! only if that extent also holds its last block and has the right that it needs.
//!
//! The driver's requests, barriers and requests that have already failed are passed on unchecked.
//! A walk longer than any red-black tree allows is a miss, so a corrupt table cannot hang it.
//!
//! Latency: 4 cycles, and 2 for each node visited.

use moneta_abi::table;

use super::entry::Entry;
use crate::prelude::*;
use crate::wire::wire_struct;

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Root {
    pub index: Bits<14>,
    pub present: bool,
}

wire_struct! {
    /// The part of an entry that the table keeps.
    Node {
        first: Bits<BLOCK_NUMBER_BITS> = table::FIRST,
        last: Bits<BLOCK_NUMBER_BITS> = table::LAST,
        left: Bits<14> = table::LEFT,
        has_left: bool = table::HAS_LEFT,
        right: Bits<14> = table::RIGHT,
        has_right: bool = table::HAS_RIGHT,
        readable: bool = table::READABLE,
        writable: bool = table::WRITABLE,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Walk {
    Idle,
    /// In this state and in `Fetch`, a RAM's output goes straight to a register.
    Start,
    Root,
    Fetch,
    Compare,
    Done,
}

block! {
    pub struct Walker(config: &Config) {
        pub clock: Signal<In, Clock>,
        pub reset: Signal<In, bool>,
        pub unchecked: Sink<TaggedCommand>,
        pub checked: Source<TaggedCommand>,
        /// Start no new walk.
        pub pause: Signal<In, bool>,
        pub entry: Listen<Entry>,
        pub ready: Signal<Out, bool>,
        pub started: Signal<Out, bool>,
        pub walking: Signal<Out, bool>,
        /// High for each cycle from taking a request that needs a walk to offering its verdict.
        pub checking: Signal<Out, bool>,
        was_walking: Reg<bool>,
        max_depth: Constant<Bits<5>> = constant(table::max_depth(config.nodes)),
        roots: Table<Root> = Table::new(config.channels),
        nodes: Ram<Node> = Ram::new(config.nodes),
        state: Reg<Walk>,
        request: DFF<TaggedCommand>,
        root: DFF<Root>,
        node: DFF<Node>,
        depth: DFF<Bits<5>>,
        first_block: Signal<Local, Bits<BLOCK_NUMBER_BITS>>,
        covered: Signal<Local, bool>,
        allowed: Signal<Local, bool>,
        child: Signal<Local, Root>,
    }
}

impl Logic for Walker {
    #[hdl_gen]
    fn update(&mut self) {
        dff_setup!(self, clock, state, request, root, node, depth);
        clock!(self, clock, roots, nodes, was_walking);
        self.was_walking.reset.next = self.reset.val();
        self.state.reset.next = self.reset.val();
        self.roots.reset.next = self.reset.val();
        self.ready.next = self.roots.ready.val();

        self.roots.write_enable.next = self.entry.valid.val() && self.entry.item.val().is_root;
        self.roots.write_address.next = bit_cast::<16, 14>(self.entry.item.val().index);
        self.roots.write_data.next.index = self.entry.item.val().left;
        self.roots.write_data.next.present = self.entry.item.val().has_left;
        self.nodes.write_enable.next = self.entry.valid.val() && !self.entry.item.val().is_root;
        self.nodes.write_address.next = bit_cast::<16, 14>(self.entry.item.val().index);
        self.nodes.write_data.next =
            bit_cast::<128, { Entry::BITS }>(self.entry.item.val().into()).into();

        self.first_block.next = bit_cast::<BLOCK_NUMBER_BITS, GLOBAL_ADDRESS_BITS>(
            self.request.q.val().address >> BLOCK_SHIFT,
        );
        self.covered.next = false;
        if self.state.q.val() == Walk::Root {
            self.child.next = self.root.q.val();
        } else if self.first_block.val() < self.node.q.val().first {
            self.child.next.index = self.node.q.val().left;
            self.child.next.present = self.node.q.val().has_left;
        } else {
            self.child.next.index = self.node.q.val().right;
            self.child.next.present =
                self.node.q.val().has_right && (self.first_block.val() > self.node.q.val().last);
            self.covered.next = self.request.q.val().last_block <= self.node.q.val().last;
        }
        self.allowed.next = self.node.q.val().writable;
        if self.request.q.val().action == Action::Read {
            self.allowed.next = self.node.q.val().readable;
        }
        self.roots.read_address.next =
            bit_cast::<16, CHANNEL_BITS>(self.unchecked.item.val().channel);
        self.nodes.read_address.next = bit_cast::<16, 14>(self.child.val().index);

        self.unchecked.ready.next = (self.state.q.val() == Walk::Idle) && !self.pause.val();
        self.checked.valid.next = self.state.q.val() == Walk::Done;
        self.checked.item.next = self.request.q.val();
        self.started.next = self.state.q.val() == Walk::Root;
        self.walking.next =
            (self.state.q.val() != Walk::Idle) && (self.state.q.val() != Walk::Done);

        self.was_walking.d.next = self.walking.val();
        self.checking.next = self.walking.val() || self.was_walking.q.val();

        match self.state.q.val() {
            Walk::Idle => {
                self.request.d.next = self.unchecked.item.val();
                self.depth.d.next = 0.into();
                if self.unchecked.valid.val() && !self.pause.val() {
                    self.state.d.next = Walk::Start;
                    if (self.unchecked.item.val().channel == 0)
                        || (self.unchecked.item.val().action == Action::Barrier)
                        || (self.unchecked.item.val().status != Status::Ok)
                    {
                        self.state.d.next = Walk::Done;
                    } else {
                        self.checking.next = true;
                    }
                }
            }
            Walk::Start => {
                self.root.d.next = self.roots.read_data.val();
                self.state.d.next = Walk::Root;
            }
            Walk::Fetch => {
                self.node.d.next = self.nodes.read_data.val();
                self.depth.d.next = self.depth.q.val() + 1;
                self.state.d.next = Walk::Compare;
            }
            Walk::Done => {
                if self.checked.ready.val() {
                    self.state.d.next = Walk::Idle;
                }
            }
            _ => {
                self.state.d.next = Walk::Done;
                if self.covered.val() {
                    if !self.allowed.val() {
                        self.request.d.next.status = Status::Denied;
                    }
                } else if self.child.val().present && (self.depth.q.val() != self.max_depth.val()) {
                    self.state.d.next = Walk::Fetch;
                } else {
                    self.request.d.next.status = Status::Miss;
                }
            }
        }
    }
}
