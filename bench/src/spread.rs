//! How a workload is spread over the nodes of a cluster.

use std::str::FromStr;

use moneta_abi::network::MAX_NODES;
use moneta_config::parse_choice;
use serde::Serialize;

use crate::Error;

/// Whose data a node's requests go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Placement {
    Local,
    /// Every other node's, equally.
    Remote,
    /// Every node's, its own included.
    Uniform,
}

impl FromStr for Placement {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let placements =
            [("local", Self::Local), ("remote", Self::Remote), ("uniform", Self::Uniform)];
        parse_choice(name, "placements", &placements)
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Spread {
    pub nodes: usize,
    pub placement: Placement,
    pub mirror: bool,
    pub mtu: u64,
    /// The share of frames that the switch loses.
    pub loss: f64,
}

impl Spread {
    pub fn new(nodes: usize, placement: Placement) -> Self {
        Self { nodes, placement, mirror: false, mtu: 1500, loss: 0.0 }
    }

    /// The regions that each node uses.
    pub(crate) fn targets(self) -> Result<Vec<Vec<u64>>, Error> {
        let (nodes, least) = (
            self.nodes as u64,
            1 + usize::from(self.mirror || self.placement == Placement::Remote),
        );
        if !(least..=MAX_NODES).contains(&self.nodes) {
            return Err(Error::Workload(format!(
                "this load cannot run on {nodes} nodes. Give {least} to {MAX_NODES}"
            )));
        }
        let steps = match self.placement {
            Placement::Local => 0..1,
            Placement::Remote => 1..nodes,
            Placement::Uniform => 0..nodes,
        };
        Ok((0..nodes)
            .map(|node| steps.clone().map(|step| (node + step) % nodes).collect())
            .collect())
    }
}
