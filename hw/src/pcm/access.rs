//! What passes between a PCM controller's blocks.

use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Work {
    Read,
    Write,
    Zero,
    /// Fill this line, the gap, from the line below it.
    Copy,
    /// Read the wear-levelling records, or write one.
    Load,
    Save,
    Fence,
}

/// Work on bytes `first..=last` of a line.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Access {
    pub line: Line,
    pub first: Column,
    pub last: Column,
    pub slot: BufferIndex,
    pub work: Work,
}

/// The part of an access that lies in one row, whose bank is reserved.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Row {
    pub access: Access,
    pub bank: Bits<3>,
    /// It is the access's last row.
    pub ends: bool,
}
