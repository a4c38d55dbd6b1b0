//! What passes between the front and the controllers, and the ports that describe the flash.

use moneta_abi::nand::Fault;
use moneta_abi::registers::nand_geometry;

use crate::prelude::*;
use crate::wire::{wire_enum, wire_struct};

pub type PageNumber = Bits<PAGE_NUMBER_BITS>;
pub type PageWord = Bits<PAGE_WORD_BITS>;
pub type Sector = Bits<SECTOR_NUMBER_BITS>;
pub type Erases = Bits<ERASES_BITS>;
/// A word behind a memory port.
pub type PortWord = Bits<32>;
pub type Cycles = Bits<24>;

wire_struct! {
    /// It must not change after reset.
    Geometry {
        dies: Bits<4> = nand_geometry::DIES,
        planes: Bits<3> = nand_geometry::PLANES,
        blocks: Bits<21> = nand_geometry::BLOCKS,
        pages: PageNumber = nand_geometry::PAGES,
        data_words: PageWord = nand_geometry::DATA_WORDS,
        spare_words: Bits<8> = nand_geometry::SPARE_WORDS,
    }
}

/// As `moneta_abi::nand::aging::Aging`.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Aging {
    pub seed: Bits<32>,
    pub worn_from: Erases,
    pub program_failure: Bits<32>,
    pub erase_failure: Bits<32>,
    pub wear_shift: Bits<4>,
    pub error_base: Bits<32>,
    pub error_slope: Bits<32>,
}

/// What a controller needs of the geometry and the settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct ChannelSettings {
    pub data_words: PageWord,
    /// With the spare area.
    pub page_words: PageWord,
    pub sector_cycles: Bits<16>,
    pub multi_plane: bool,
    pub suspend: bool,
}

wire_enum! {
    FlashOperation {
        Read,
        State,
        Program,
        Erase,
        Assign,
    }
}

wire_enum! {
    /// A `Reason`, by name.
    FlashFault {
        None,
        NotErased = Fault::NotErased,
        OutOfOrder = Fault::OutOfOrder,
        Unaligned = Fault::Unaligned,
        BadBlock = Fault::BadBlock,
        Uncorrectable = Fault::Uncorrectable,
        ProgramFailed = Fault::ProgramFailed,
        EraseFailed = Fault::EraseFailed,
    }
}

wire_struct! {
    /// A message to a controller.
    FlashCommand {
        /// The page's first word, or that of the block's first page.
        seal_at: PortWord,
        state_at: Bits<23>,
        array_cycles: Cycles,
        /// Of an `Assign`, the owner.
        page: PageNumber,
        first_sector: Sector,
        last_sector: Sector,
        bus_sectors: Sector,
        tag: PhysicalTag,
        die: Bits<3>,
        plane: Bits<2>,
        operation: FlashOperation,
        has_spare: bool,
        /// This is no command. It says that the move that the controller asked for has ended, and how.
        has_moved: bool,
        move_failed: bool,
    }
}

wire_struct! {
    /// A message from a controller: a command has ended, or it needs its data moved.
    Report {
        tag: PhysicalTag,
        status: Status,
        fault: FlashFault,
        wants_move: bool,
    }
}

/// A command's data, in its channel's buffer and in its page.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct PageRange {
    pub window: Window,
    pub first: Bits<BUFFER_OFFSET_BITS>,
    pub column: Bits<PAGE_COLUMN_BITS>,
    pub length: Bits<PAGE_COLUMN_BITS>,
    pub controller: ControllerIndex,
    pub tag: PhysicalTag,
    pub is_write: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, LogicState)]
pub enum Point {
    EntersArray,
    TakesBus,
    /// It is for the command that has the bus, whatever the tag.
    LeavesBus,
    /// The engine has done a part of it, and has these figures.
    Served,
}

/// For the probes: a command passes a point in its controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
pub struct Milestone {
    pub tag: PhysicalTag,
    pub point: Point,
    pub erases: Erases,
    pub corrected: Bits<9>,
}
