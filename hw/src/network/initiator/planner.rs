//! Decides where each of a fragment's two *legs* goes.
//!
//! A write goes to both copies, the one across the wire first. A read goes to one, this node's if it
//! can, and asks the other to confirm the epoch: that copy could not have gone on alone without
//! leaving it. So a node that is cut off never reads stale data, and no clock has to be trusted.
//!
//! A copy that is behind is written only after the other has answered. Whatever a repair overwrites
//! is then on the current copy, where the repair's second look finds it.
//!
//! Latency: none.

use super::fragment::Fragment;
use crate::network::packets::*;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Step {
    Send,
    /// Once the first leg has been answered.
    Follow,
    Skip,
    Fail,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Leg {
    /// The line at which the copy starts.
    pub base: Line,
    pub node: ClusterNode,
    pub kind: Kind,
    pub step: Step,
}

#[derive(Default, LogicBlock)]
pub struct Planner {
    pub node: Signal<In, ClusterNode>,
    pub node_config: Signal<In, NodeConfig>,
    pub route: Signal<In, Route>,
    pub fragment: Signal<In, Fragment>,
    pub second: Signal<In, bool>,
    pub leg: Signal<Out, Leg>,
    reading: Signal<Local, bool>,
    mirror_leads: Signal<Local, bool>,
    leader: Signal<Local, Standing>,
    follower: Signal<Local, Standing>,
}

impl Logic for Planner {
    #[hdl_gen]
    fn update(&mut self) {
        self.reading.next = self.fragment.val().kind == Kind::Read;
        self.mirror_leads.next = (self.route.val().home_standing != Standing::Current)
            || ((self.route.val().mirror_standing == Standing::Current)
                && ((self.reading.val() && (self.route.val().mirror == self.node.val()))
                    || (!self.reading.val() && (self.route.val().home == self.node.val()))));
        self.leader.next = self.route.val().home_standing;
        self.follower.next = self.route.val().mirror_standing;
        if self.mirror_leads.val() {
            self.leader.next = self.route.val().mirror_standing;
            self.follower.next = self.route.val().home_standing;
        }

        self.leg.next.node = self.route.val().home;
        self.leg.next.base = 0.into();
        if self.mirror_leads.val() != self.second.val() {
            self.leg.next.node = self.route.val().mirror;
            self.leg.next.base = self.route.val().mirror_line;
        }
        self.leg.next.kind = self.fragment.val().kind;
        self.leg.next.step = Step::Send;
        if self.fragment.val().failed
            || self.node_config.val().gave_up
            || (self.node_config.val().serving && !self.node_config.val().hosting)
            || (self.leader.val() != Standing::Current)
        {
            self.leg.next.step = Step::Fail;
        } else if self.fragment.val().repair {
            // Only the node that began the epoch repairs, so a deposed one cannot.
            if (self.follower.val() != Standing::Behind)
                || (bit_cast::<4, 28>(self.node_config.val().epoch) != self.node.val())
            {
                self.leg.next.step = Step::Fail;
            } else if !self.second.val() {
                self.leg.next.step = Step::Skip;
            }
        } else if self.second.val() {
            if self.follower.val() == Standing::Absent {
                self.leg.next.step = Step::Skip;
            } else if self.reading.val() {
                self.leg.next.kind = Kind::Confirm;
            } else if self.follower.val() == Standing::Behind {
                self.leg.next.step = Step::Follow;
            }
        }
    }
}
