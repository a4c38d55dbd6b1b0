//! Commands, judged as the gateware's decoder judges them, and cut into stripes.

use moneta_abi::command::{self, Control};
use moneta_abi::media::{LINE_BYTES, Shape};
use moneta_abi::table::{ENTRY_BYTES, MAX_BATCH};
use moneta_abi::{Command, Operation, Status, Tag, memory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    Zero,
    Control(Control),
}

/// Which way a request goes: to this array, to its region's copies, or only to the one that is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Local,
    Initiator,
    Repair,
}

/// The array's capacity, or `None` in a cluster, where the node table bounds each region.
pub type Bounds = Option<u64>;

/// What a command asks for, or why it is refused before any permission check.
pub fn decode(
    command: Command,
    tag: Tag,
    privileged: bool,
    bounds: Bounds,
) -> Result<Action, Status> {
    command.completion().ok_or(Status::BadCommand)?;
    let (address, length) = (command.address(), command.length());
    let action = match command.operation() {
        Operation::Read => Action::Read,
        Operation::Write => Action::Write,
        Operation::Zero => Action::Zero,
        Operation::Control => {
            let is_batch = length.is_multiple_of(ENTRY_BYTES as u64)
                && length <= (MAX_BATCH * ENTRY_BYTES) as u64;
            let is_allowed = |control: &Control| match control {
                Control::Barrier => true,
                Control::Drain => privileged,
                Control::UpdateTable => privileged && is_batch,
            };
            return Control::from_code(address)
                .filter(is_allowed)
                .map(Action::Control)
                .ok_or(Status::BadCommand);
        }
    };
    if address + length > bounds.unwrap_or(command::MAX_CAPACITY)
        || bounds.is_some() && command::NODE.get(command.0) != 0
    {
        Err(Status::OutOfRange)
    } else if action != Action::Zero && memory::slice(tag) + length as usize > memory::BUFFER_BYTES
    {
        Err(Status::BufferOverrun)
    } else {
        Ok(action)
    }
}

/// The part of a request that lies in one line.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub action: Action,
    pub controller: usize,
    pub line: u32,
    pub column: u64,
    pub length: u64,
    /// Its first byte's place in the channel's buffer.
    pub offset: usize,
    /// It is its request's last.
    pub last: bool,
}

impl Segment {
    /// The one that starts `done` bytes into a command.
    pub fn of(command: Command, tag: Tag, action: Action, done: u64, shape: Shape) -> Self {
        let (address, rest) = (command.address() + done, command.length() - done);
        let ((controller, line), column) = (shape.stripe(address), address % LINE_BYTES);
        let length = rest.min(LINE_BYTES - column);
        Self {
            action,
            controller,
            line,
            column,
            length,
            offset: memory::slice(tag) + done as usize,
            last: length == rest,
        }
    }
}

/// How many pieces a range is cut into, at multiples of `size`.
pub fn pieces(start: u64, length: u64, size: u64) -> u64 {
    (start % size + length).div_ceil(size)
}
