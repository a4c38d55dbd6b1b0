//! QuickSAN: how nodes share one address space over Ethernet.
//!
//! A command's `NODE` names a *region*, and a [`route`] says which nodes hold its copies. A request
//! is cut into *fragments*, each one [`frame`] out and one back. All that a node is told of the cluster
//! comes in frames too, as [`Item`]s, so it needs no host.

pub mod frame;

use crate::field::codes;
use crate::{Field, Tag};

/// The most nodes in a cluster, and the most regions.
pub const MAX_NODES: usize = 16;
/// The data in one frame at an MTU of 1,500, and with jumbo frames. A longer frame would add more in
/// delay, wherever it is held whole, than it saved in headers.
pub const FRAGMENT_BYTES: u64 = 1024;
pub const JUMBO_FRAGMENT_BYTES: u64 = 2048;
/// The least MTU that carries a fragment of this size.
pub const fn mtu_for(fragment_bytes: u64) -> u64 {
    const ETHERNET_HEADER_BYTES: u64 = 14;
    fragment_bytes + frame::OVERHEAD_WORDS * crate::media::WORD_BYTES - ETHERNET_HEADER_BYTES
}
/// The fragments that a node has under way.
pub const READ_SLOTS: usize = 32;
pub const WRITE_SLOTS: usize = 16;
/// A node gives up after this many time-outs in a row. Each of the first few doubles the next.
pub const ATTEMPTS: u64 = 32;
pub const DOUBLINGS: u64 = 3;
/// Requests and acknowledgements that a node can queue: all that the others can have under way.
pub const QUEUED_PACKETS: usize = MAX_NODES * READ_SLOTS;
/// Packets in each direction of the host's mailbox.
pub const MAILBOX_PACKETS: usize = 32;
/// From this tag on, the driver's commands go only to a region's copy that is `Behind`.
pub const REPAIR_TAG: Tag = Tag::new(48).expect("there are 64");

codes! {
    /// What a `Get` or a `Set` names in its address. A `Set` may also name a setting's register.
    Item {
        /// Get only: the node's `state`. It is also the answer to every `Set`.
        State = 0,
        /// Set only, with no value: the node enters the frame's epoch if that is later than its own, and stops serving.
        Epoch = 1,
        /// A word that the node keeps for the hosts.
        Memo = 2,
        /// Set only, once in an epoch: a `service` word, on which the node starts to serve.
        Service = 3,
        /// Set only, with no value, in any epoch: answered once the node's completed writes are stable.
        Flush = 4,
        /// Set only: the `route` of region 0. Those of the others follow.
        Route = 16,
    }
}

codes! {
    /// What a copy of a region is good for.
    Standing {
        /// There is none, or it cannot be reached.
        Absent = 0,
        /// It has every completed write.
        Current = 1,
        /// It is being brought up to date. It is written after the other copy, and never read.
        Behind = 2,
    }
}

/// An entry of the node table.
pub mod route {
    crate::field::fields! {
        /// The region's size in 8 KiB lines. 0 if there is no such region.
        LINES: 0, 24;
        /// The line at which the mirror starts in its node's array. The home copy starts at 0.
        MIRROR_LINE: 24, 24;
        /// The node with the home copy.
        HOME: 48, 4;
        /// The node with the mirror.
        MIRROR: 52, 4;
        /// A `Standing` code.
        HOME_STANDING: 56, 2;
        /// A `Standing` code.
        MIRROR_STANDING: 58, 2;
    }
}

pub mod service {
    crate::field::fields! {
        /// The node's own host may read and write. Otherwise it is fenced off.
        HOSTING: 0, 1;
        /// Use jumbo frames.
        JUMBO: 1, 1;
        /// Clear `GAVE_UP`.
        FORGIVE: 2, 1;
        /// Microseconds without an answer after which fragments are sent again.
        TIMEOUT_US: 3, 20;
    }
}

pub mod state {
    crate::field::fields! {
        /// The node's epoch. It is 0 after a reset.
        EPOCH: 0, 28;
        /// It has had this epoch's `service` word.
        SERVING: 28, 1;
        /// That word let its host read and write.
        HOSTING: 29, 1;
        /// It has failed a request for want of an answer, and fails all until it is forgiven.
        GAVE_UP: 30, 1;
        /// Nothing that it took on before is still on its way to the media.
        QUIET: 31, 1;
        /// Its host has stored to `CLAIM`, and is still a bus master.
        CLAIMED: 32, 1;
        /// Its array's size in 8 KiB lines.
        LINES: 33, 24;
        /// The frequency of its clock, which its settings go by.
        CLOCK_MHZ: 57, 10;
    }
}

/// The epoch that `author` starts after `previous`. No two nodes start the same one.
pub const fn next_epoch(previous: u32, author: usize) -> u32 {
    (previous / MAX_NODES as u32 + 1) * MAX_NODES as u32 + author as u32
}

pub const fn author(epoch: u32) -> usize {
    epoch as usize % MAX_NODES
}

/// An entry of the node table, unpacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub lines: u32,
    /// The home copy, and the mirror.
    pub copies: [Replica; 2],
}

/// One copy of a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replica {
    pub node: usize,
    /// Where it starts in that node's array.
    pub line: u32,
    pub standing: Standing,
}

impl Route {
    pub const fn encode(self) -> u64 {
        let [home, mirror] = self.copies;
        route::LINES.put(self.lines as u64)
            | route::MIRROR_LINE.put(mirror.line as u64)
            | route::HOME.put(home.node as u64)
            | route::MIRROR.put(mirror.node as u64)
            | route::HOME_STANDING.put(home.standing as u64)
            | route::MIRROR_STANDING.put(mirror.standing as u64)
    }

    pub fn decode(word: u64) -> Self {
        let copy = |node: Field, line, standing: Field| Replica {
            node: node.get(word) as usize,
            line,
            standing: Standing::from_code(standing.get(word)).unwrap_or(Standing::Absent),
        };
        let mirror =
            copy(route::MIRROR, route::MIRROR_LINE.get(word) as u32, route::MIRROR_STANDING);
        Self {
            lines: route::LINES.get(word) as u32,
            copies: [copy(route::HOME, 0, route::HOME_STANDING), mirror],
        }
    }
}
