//! What passes between the stages. Types that stay inside one stage are in its folder.

use moneta_abi as abi;
use moneta_abi::widths::*;
use rust_hdl_core::prelude::*;

use crate::wire::{wire_enum, wire_struct};

/// The width of the data path.
pub type Word = Bits<WORD_BITS>;
pub type Channel = Bits<CHANNEL_BITS>;
pub type VirtualTag = Bits<TAG_BITS>;
pub type PhysicalTag = Bits<6>;
/// The high bits of the bus address of a channel's memory.
pub type Window = Bits<WINDOW_NUMBER_BITS>;
/// A byte's place in a channel's memory: the low bits of its bus address.
pub type WindowOffset = Bits<WINDOW_BITS>;
/// A byte's place in a page of the BAR.
pub type RegisterOffset = Bits<REGISTER_OFFSET_BITS>;
pub type ControllerIndex = Bits<CONTROLLER_BITS>;
/// An 8 KiB line of one controller.
pub type Line = Bits<LINE_NUMBER_BITS>;
/// A byte's place in a line.
pub type Column = Bits<COLUMN_BITS>;
/// A node of a cluster, or a region.
pub type ClusterNode = Bits<REGION_BITS>;
/// One of the read buffers.
pub type BufferIndex = Bits<3>;
/// Why the media failed a request, or 0. It follows the status in the status word.
pub type Reason = Bits<REASON_BITS>;

wire_enum! {
    Status {
        Pending = abi::Status::Pending,
        Ok = abi::Status::Ok,
        Miss = abi::Status::Miss,
        Denied = abi::Status::Denied,
        BadCommand = abi::Status::BadCommand,
        OutOfRange = abi::Status::OutOfRange,
        BufferOverrun = abi::Status::BufferOverrun,
        DmaError = abi::Status::DmaError,
    }
}

wire_enum! {
    Operation {
        Read = abi::Operation::Read,
        Write = abi::Operation::Write,
        Zero = abi::Operation::Zero,
        Control = abi::Operation::Control,
    }
}

wire_enum! {
    Mode {
        Invalid,
        Dma = abi::Completion::Dma,
        Forward = abi::Completion::Forward,
        Sleep = abi::Completion::Sleep,
    }
}

wire_struct! {
    Command {
        address: Bits<ADDRESS_BITS> = abi::command::ADDRESS,
        node: Bits<4> = abi::command::NODE,
        length_less_one: Bits<20> = abi::command::LENGTH,
        operation: Operation = abi::command::OPERATION,
        mode: Mode = abi::command::COMPLETION,
    }
}

/// A 64-bit store from the host to the BAR.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Store {
    pub value: Bits<64>,
    pub offset: RegisterOffset,
    pub page: Channel,
}

/// A command with its operation and control codes decoded.
#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Action {
    Read,
    Write,
    Zero,
    Barrier,
    UpdateTable,
    Drain,
}

/// Which way a request goes.
#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Role {
    /// From this host to this array.
    Local,
    /// From this host to a region's copies, or only to the one that is behind.
    Initiator,
    Repair,
    /// From the network to this array.
    Target,
}

/// A command that holds a physical tag. One that has failed travels on with its `status`.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct TaggedCommand {
    /// The top four bits are the region.
    pub address: Bits<GLOBAL_ADDRESS_BITS>,
    pub last_block: Bits<BLOCK_NUMBER_BITS>,
    pub window: Window,
    pub length: Bits<LENGTH_BITS>,
    pub channel: Channel,
    pub slice: VirtualTag,
    pub tag: PhysicalTag,
    pub action: Action,
    pub status: Status,
    pub role: Role,
}

/// The end of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Finished {
    pub tag: PhysicalTag,
    pub status: Status,
    pub reason: Reason,
    /// It went through the scheduler's queues, which have already returned its channel's quota.
    pub scheduled: bool,
}

/// A finished request, with its virtual tag back.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Completed {
    pub window: Window,
    pub channel: Channel,
    pub tag: VirtualTag,
    pub mode: Mode,
    pub status: Status,
    pub reason: Reason,
    pub scheduled: bool,
}

/// A request whose end has been reported to the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Retired {
    pub channel: Channel,
    pub scheduled: bool,
}

/// A word of data. If the DMA that should have brought it failed, `data` must go nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Payload {
    pub data: Word,
    pub failed: bool,
}

/// One entry of a batch for the permission table.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct TableWord {
    pub data: Word,
    pub failed: bool,
    pub last: bool,
    pub tag: PhysicalTag,
}

/// A register read, for the block that keeps the register.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Query {
    pub offset: RegisterOffset,
    pub page: Channel,
    /// The read takes the whole register, so it may clear it.
    pub whole: bool,
}

/// The size of the array.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Layout {
    /// Lines of capacity behind each controller.
    pub lines: Line,
    /// Ones in all the bits that line numbers use.
    pub line_mask: Line,
    pub controllers: Bits<4>,
}
