pub type Result<T> = std::result::Result<T, ClusterError>;

/// Each `String` names nodes.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClusterError {
    #[error(transparent)]
    Device(#[from] moneta_driver::Error),
    #[error(
        "the device is not a node of cluster {0}. It needs a core with an Ethernet port, and that number"
    )]
    NotANode(u16),
    #[error("the cluster has not been formatted. Run `moneta cluster format` on its file")]
    Unformatted,
    #[error("formatting needs every node, and there is no answer from {0}. Start them first")]
    Missing(String),
    #[error(
        "there is no quorum without {0}. Bring them back. If they are gone for good, --force goes on without them, and loses whatever only they had"
    )]
    NoQuorum(String),
    #[error(
        "the cluster is in use on {0}. Stop it there first. If that host hangs, --force takes over and fences it off"
    )]
    InUse(String),
    #[error("the cluster has been taken over by {0}, and this node is fenced off")]
    TakenOver(String),
    #[error(
        "requests have had no answer; the nodes that are silent are [{0}]. Mount again once the network is whole"
    )]
    CutOff(String),
    #[error("the cluster could not store its metadata. Mount again once its nodes are back")]
    NotStored,
    #[error("node {name} cannot be used: {why}")]
    Unfit { node: usize, name: String, why: &'static str },
    #[error("the cluster is raw, with no file system. Serve it with --nbd or --clients")]
    Raw,
    #[error(
        "the cluster holds a file system. Serve it with --mount, or make a raw one with `moneta cluster format --raw`"
    )]
    NotRaw,
    #[error(
        "the nodes keep coming and going, or answer too slowly. Check the network, or raise `timeout` in the cluster's file"
    )]
    Unsettled,
    #[error("the cluster has used up its epochs. Copy its data to a new one")]
    OutOfEpochs,
}
