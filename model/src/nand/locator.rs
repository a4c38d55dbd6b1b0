//! Commands for flash, judged as the gateware's locator judges them.

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::nand::{
    BlockState, Fault, Geometry, Outcome, Owner, Place, STATE_REGIONS, block_state,
};
use moneta_abi::{Command, Operation, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlashOperation {
    Read,
    State,
    Program,
    Erase,
    Assign(Option<Owner>),
}

impl FlashOperation {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::State)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Located {
    pub operation: FlashOperation,
    pub place: Place,
    pub page: u32,
    pub column: u32,
    pub length: u32,
}

pub fn locate(command: Command, is_drivers: bool, geometry: Geometry) -> Result<Located, Outcome> {
    let (address, length) = (command.global_address(), command.length() as u32);
    let (place, page, column) = geometry.split(address);
    let is_state = address / MAX_CAPACITY >= STATE_REGIONS;
    let exists = place.channel < geometry.channels
        && place.die < geometry.dies
        && place.block < geometry.die_blocks()
        && (is_state || page < geometry.pages);
    let (out_of_range, unaligned) =
        (Outcome::Failed(Status::OutOfRange), Outcome::Fault(Fault::Unaligned));
    let is_whole =
        column == 0 && [geometry.page_bytes, geometry.raw_page_bytes()].contains(&length);
    let operation = match (is_state, command.operation()) {
        _ if !exists => return Err(out_of_range),
        (false, Operation::Read) if column + length > geometry.raw_page_bytes() => {
            return Err(out_of_range);
        }
        (false, Operation::Read) => FlashOperation::Read,
        (false, Operation::Write) if !is_whole => return Err(unaligned),
        (false, Operation::Write) => FlashOperation::Program,
        (true, Operation::Write) if is_drivers => {
            FlashOperation::Assign(Owner::new(address & block_state::OWNER.max()))
        }
        (true, Operation::Read | Operation::Zero) if page != 0 || column != 0 => {
            return Err(unaligned);
        }
        (true, Operation::Read) if length as usize > BlockState::BYTES => return Err(out_of_range),
        (true, Operation::Read) => FlashOperation::State,
        (true, Operation::Zero) => FlashOperation::Erase,
        _ => return Err(Outcome::Failed(Status::BadCommand)),
    };
    Ok(Located { operation, place, page, column, length })
}
