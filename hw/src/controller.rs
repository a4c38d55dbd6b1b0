//! The contract between the scheduler and a controller, whatever its media.
//!
//! - A command arrives on the ring as a header. A write's words follow it.
//! - A controller takes every flit at once. The scheduler sends it no more writes than its credits,
//!   `QUEUED_WRITES` and `QUEUED_WORDS`, and no more reads than there are read buffers.
//! - It returns a read's words, and acknowledges writes in order, which returns their credits.
//! - Its storage is behind a memory port.

use moneta_abi::media;
pub use moneta_abi::media::{QUEUED_WORDS, QUEUED_WRITES};

use crate::prelude::*;
use crate::wire::{wire_enum, wire_struct};

wire_struct! {
    /// Bytes `first..=last` of one of a controller's lines.
    CommandHeader {
        line: Line,
        first: Column,
        last: Column,
    }
}

wire_enum! {
    PortOperation {
        Read = media::PortOperation::Read,
        Write = media::PortOperation::Write,
        Fence = media::PortOperation::Fence,
    }
}

/// A request on a memory port.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct PortRequest {
    pub data: Word,
    /// In words.
    pub address: Bits<PORT_ADDRESS_BITS>,
    pub enables: Bits<16>,
    pub operation: PortOperation,
    /// The write is its access's last. An access stays within one line.
    pub closes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct PortResponse {
    pub data: Word,
}
