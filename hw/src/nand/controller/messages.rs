//! What passes between a NAND controller's blocks.

use moneta_abi::nand::block_state;

use crate::nand::messages::*;
use crate::prelude::*;
use crate::wire::wire_struct;

/// A die's number, or eight more for the lane of the reads that may suspend it.
pub type LaneIndex = Bits<4>;

wire_struct! {
    BlockState {
        write_pointer: PageNumber = block_state::WRITE_POINTER,
        after_pointer: Bits<4>,
        erases: Erases = block_state::ERASES,
        is_bad: bool = block_state::BAD,
        is_erasing: bool = block_state::ERASING,
        after_marks: Bits<6>,
        owner: PageNumber = block_state::OWNER,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Phase {
    Idle,
    /// More commands may join the group.
    Joining,
    /// The next to join is a program, which needs the bus.
    AwaitingBus,
    BusIn,
    /// The array is at work on the group. Once its timer is due, the members end one by one.
    Array,
    BusOut,
    /// A program or an erase now runs for as long as a read had suspended it.
    Resting,
}

/// A queue of commands, and the group at its head that the die is running: one, or one for each plane.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Lane {
    pub array_cycles: Cycles,
    pub page: PageNumber,
    pub head: Bits<7>,
    pub members: Bits<3>,
    pub planes: Bits<4>,
    pub operation: FlashOperation,
    /// Of the read that has the bus.
    pub fault: FlashFault,
    pub phase: Phase,
}

/// How the engine's part of a command ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Served {
    pub fault: FlashFault,
    pub move_failed: bool,
    /// The command has ended at its beginning, and needs no time in the array.
    pub is_over: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct BufferWrite {
    pub data: Word,
    pub word: PageWord,
}
