use moneta_abi::link::Ticks;
use moneta_abi::network::{MAX_NODES, Route};

/// What the node has been told of the cluster.
pub struct NodeConfig {
    pub node: usize,
    pub epoch: u32,
    pub serving: bool,
    pub hosting: bool,
    pub gave_up: bool,
    pub jumbo: bool,
    pub timeout: Ticks,
    pub routes: [Route; MAX_NODES],
}
