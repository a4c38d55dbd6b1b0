//! Where a cluster's regions lie.
//!
//! Each node with media has a region, numbered in the nodes' order, and keeps its last line for its
//! label. With mirroring, its region takes the first half of the rest, and the second half mirrors the
//! region of the node with media before it.

use std::ops::Range;
use std::time::Duration;

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::media::LINE_BYTES;
use moneta_abi::network::{Replica, Route, Standing};

use crate::nodes::Nodes;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    /// Its array's capacity. 0 for a network card.
    pub bytes: u64,
}

/// What all the hosts of a cluster must agree on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cluster {
    /// Tells it from others on the same network. It is never 0.
    pub number: u16,
    /// Up to 16. Mirroring needs two with media.
    pub nodes: Vec<Member>,
    pub mirror: bool,
    pub jumbo: bool,
    /// How long an answer may take. By default it suits the back end's clock and the media.
    pub timeout: Option<Duration>,
}

/// A run of addresses that commands can name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    pub addresses: Range<u64>,
    /// The nodes that have a copy, each with where it starts in that node's array. The home is first.
    pub copies: Vec<(usize, u64)>,
}

impl Cluster {
    pub fn new(number: u16, nodes: Vec<Member>) -> Self {
        Self { number, nodes, mirror: false, jumbo: false, timeout: None }
    }

    pub fn regions(&self) -> Vec<Region> {
        let start = |copy: &Replica| (copy.node, u64::from(copy.line) * LINE_BYTES);
        let region = |(first, route): (u64, Route)| Region {
            addresses: first..first + u64::from(route.lines) * LINE_BYTES,
            copies: route.copies[..self.copies()].iter().map(start).collect(),
        };
        (0..).step_by(MAX_CAPACITY as usize).zip(self.routes()).map(region).collect()
    }

    /// Where a node with media keeps its label.
    pub fn label_address(&self, node: usize) -> u64 {
        self.nodes[node].bytes - LINE_BYTES
    }

    pub(crate) fn copies(&self) -> usize {
        1 + usize::from(self.mirror)
    }

    pub(crate) fn all(&self) -> Nodes {
        (0..self.nodes.len()).collect()
    }

    pub(crate) fn with_media(&self) -> Nodes {
        self.all().filter(|node| self.nodes[node].bytes > 0)
    }

    /// Each region's place, with every copy absent.
    pub(crate) fn routes(&self) -> Vec<Route> {
        let share =
            |node: usize| (self.label_address(node) / LINE_BYTES) as u32 / self.copies() as u32;
        let holders: Vec<usize> = self.with_media().iter().collect();
        let route = |(&home, &mirror): (&usize, &usize)| Route {
            lines: if self.mirror { share(home).min(share(mirror)) } else { share(home) },
            copies: [(home, 0), (mirror, share(mirror))].map(|(node, line)| Replica {
                node,
                line,
                standing: Standing::Absent,
            }),
        };
        holders.iter().zip(holders.iter().cycle().skip(1)).map(route).collect()
    }

    /// Changes with anything that moves data.
    pub(crate) fn fingerprint(&self) -> u32 {
        let sizes = self.nodes.iter().map(|node| node.bytes);
        crc32fast::hash(
            &sizes.chain([self.mirror.into()]).flat_map(u64::to_le_bytes).collect::<Vec<_>>(),
        )
    }

    /// More than half of the nodes, or half with the first. Any two quorums share a node.
    pub(crate) fn is_quorum(&self, nodes: Nodes) -> bool {
        2 * nodes.len() + usize::from(nodes.has(0)) > self.nodes.len()
    }

    pub(crate) fn names(&self, nodes: Nodes) -> String {
        nodes.iter().map(|node| &*self.nodes[node].name).collect::<Vec<_>>().join(", ")
    }
}
