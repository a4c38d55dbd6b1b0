use crate::prelude::*;

/// What is left of a request, or one stripe of it: a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Transfer {
    pub window: Window,
    pub length: Bits<LENGTH_BITS>,
    /// The first byte's place in the channel's buffer.
    pub first: Bits<BUFFER_OFFSET_BITS>,
    pub line: Line,
    pub column: Column,
    pub controller: ControllerIndex,
    pub channel: Channel,
    pub tag: PhysicalTag,
    pub action: Action,
    pub status: Status,
    /// It ends in this stripe, so its segment is the request's last.
    pub last: bool,
    pub region: ClusterNode,
    pub role: Role,
}
