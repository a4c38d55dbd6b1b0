//! Commands for flash, and how they end.

use core::fmt;

use super::{BlockState, Geometry, Owner};
use crate::field::codes;
use crate::status_word::{REASON, STATUS};
use crate::{Command, Operation, Status};

codes! {
    /// Why flash failed a command: the `REASON` in its status word.
    #[non_exhaustive]
    Fault {
        /// The page has been programmed, or an erase of its block was cut short. Erase the block.
        NotErased = 1,
        /// An earlier page of the block has not been programmed. Program its pages in order.
        OutOfOrder = 2,
        /// A program is not one whole page, with all or none of its spare area, or an erase is not at the start of a block.
        Unaligned = 3,
        /// The block is marked bad. Pages that were programmed before that can still be read.
        BadBlock = 4,
        /// The page has more bit errors than the ECC corrects, or was torn by a power cut or a failed program.
        Uncorrectable = 5,
        /// The program failed, and the block is now marked bad.
        ProgramFailed = 6,
        /// The erase failed, and the block is now marked bad.
        EraseFailed = 7,
    }
}

impl Fault {
    /// The status that comes with it.
    pub const fn status(self) -> Status {
        match self {
            Self::Uncorrectable | Self::ProgramFailed | Self::EraseFailed => Status::DmaError,
            _ => Status::BadCommand,
        }
    }
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Ok,
    /// For a reason that any media can have, such as a missing grant.
    Failed(Status),
    Fault(Fault),
}

impl Outcome {
    /// From a status word. `None` while the command is pending.
    pub const fn decode(word: u64) -> Option<Self> {
        match (Status::from_code(STATUS.get(word)), Fault::from_code(REASON.get(word))) {
            (None | Some(Status::Pending), _) => None,
            (_, Some(fault)) => Some(Self::Fault(fault)),
            (Some(Status::Ok), None) => Some(Self::Ok),
            (Some(status), None) => Some(Self::Failed(status)),
        }
    }

    pub const fn status(self) -> Status {
        match self {
            Self::Ok => Status::Ok,
            Self::Failed(status) => status,
            Self::Fault(fault) => fault.status(),
        }
    }

    pub const fn encode(self) -> u64 {
        let reason = if let Self::Fault(fault) = self { fault as u64 } else { 0 };
        STATUS.put(self.status() as u64) | REASON.put(reason)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, self.status()) {
            (Self::Fault(fault), _) => write!(f, "{fault:?}. {}", fault.meaning()),
            (_, status) => write!(f, "{status:?}. {}", status.meaning()),
        }
    }
}

/// What a channel may do to some blocks. With any right, it may read their states.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rights {
    pub read: bool,
    pub program: bool,
    pub erase: bool,
}

impl Rights {
    pub const READ: Self = Self { read: true, program: false, erase: false };
    pub const ALL: Self = Self { read: true, program: true, erase: true };
}

/// One command. Blocks are numbered as in [`Geometry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Any bytes of a page and its spare area. An erased page reads as `0xff`.
    Read {
        block: u32,
        page: u32,
        column: u32,
        length: u32,
    },
    /// A page's data, or its data and spare area. A spare area that is left out becomes `0xff`.
    Program {
        block: u32,
        page: u32,
        length: u32,
    },
    Erase {
        block: u32,
    },
    /// Reads a [`BlockState`].
    State {
        block: u32,
    },
    /// Only for the driver. It erases a block, unless that is erased already, and records its new owner.
    Assign {
        block: u32,
        owner: Option<Owner>,
    },
}

impl Request {
    /// `None` for a block, page or column that does not exist, or a length that no command can have.
    pub fn command(self, geometry: Geometry) -> Option<Command> {
        let in_page = |operation, block, page, column: u32, length: u32| {
            let exists = page < geometry.pages && column < geometry.raw_page_bytes();
            let address = exists.then(|| geometry.address(block, page) + u64::from(column))?;
            Command::global(operation, address, length.into())
        };
        let of_block = |operation, block, offset, length: usize| {
            Command::global(operation, geometry.state_address(block) + offset, length as u64)
        };
        match self {
            _ if self.block() >= geometry.all_blocks() => None,
            Self::Read { block, page, column, length } => {
                in_page(Operation::Read, block, page, column, length)
            }
            Self::Program { block, page, length } => {
                in_page(Operation::Write, block, page, 0, length)
            }
            Self::Erase { block } => of_block(Operation::Zero, block, 0, 1),
            Self::State { block } => of_block(Operation::Read, block, 0, BlockState::BYTES),
            Self::Assign { block, owner } => {
                of_block(Operation::Write, block, owner.map_or(0, Owner::number), 1)
            }
        }
    }

    pub const fn block(self) -> u32 {
        match self {
            Self::Read { block, .. }
            | Self::Program { block, .. }
            | Self::Erase { block }
            | Self::State { block }
            | Self::Assign { block, .. } => block,
        }
    }

    /// The bytes that it takes from the channel's buffer.
    pub const fn given_bytes(self) -> usize {
        if let Self::Program { length, .. } = self { length as usize } else { 0 }
    }

    /// The bytes that it puts in the channel's buffer if it succeeds.
    pub const fn returned_bytes(self) -> usize {
        match self {
            Self::Read { length, .. } => length as usize,
            Self::State { .. } => BlockState::BYTES,
            _ => 0,
        }
    }
}
