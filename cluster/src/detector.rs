//! The failure detector: which nodes answer their probes. A wrong guess here costs a needless change
//! of view, never any data.

use moneta_abi::network::MAX_NODES;

use crate::mailbox::{self, State};
use crate::nodes::Nodes;

pub const TIMEOUTS_IN_A_ROUND: u64 = 2;

const ROUNDS_UNTIL_GONE: u8 = (mailbox::ATTEMPTS / TIMEOUTS_IN_A_ROUND) as u8;

#[derive(Default)]
pub struct FailureDetector {
    /// As each node last reported.
    pub states: [State; MAX_NODES],
    /// They answer, but do not belong. They are tried again once they have been away.
    pub barred: Nodes,
    pub next_round_ns: u64,
    /// Rounds that each node may still miss.
    pub credit: [u8; MAX_NODES],
    /// Another host's latest epoch, and the rounds for which it has been that.
    pub foreign: (u32, u8),
}

impl FailureDetector {
    /// Expects every one of `nodes` to answer.
    pub fn new(nodes: Nodes) -> Self {
        Self { credit: std::array::from_fn(|node| nodes.has(node).into()), ..Self::default() }
    }

    /// Takes a node's answer, or that it has given none after all attempts.
    pub fn note(&mut self, node: usize, answer: Option<State>) {
        self.states[node] = answer.unwrap_or_default();
        self.credit[node] = if answer.is_some() { ROUNDS_UNTIL_GONE } else { 0 };
    }

    pub fn latest_epoch(&self, nodes: Nodes) -> u32 {
        nodes.iter().map(|node| self.states[node].epoch()).max().unwrap_or(0)
    }

    pub fn up(&self) -> Nodes {
        (0..MAX_NODES).filter(|&node| self.credit[node] > 0).collect()
    }
}
