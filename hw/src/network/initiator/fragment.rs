use crate::network::packets::*;
use crate::prelude::*;

/// As much of a request as one frame carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Fragment {
    /// Its place in its region.
    pub line: Line,
    pub column: Column,
    pub length_less_one: Column,
    pub skew: Bits<4>,
    pub region: ClusterNode,
    pub kind: Kind,
    pub repair: bool,
    /// The host did not deliver its data.
    pub failed: bool,
}
