//! NBD's transmission phase: requests, and simple and structured replies. Numbers are big-endian.

use std::io::{self, Read, Write};

use crate::Operation;
use crate::raw::Disk;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_REPLY_MAGIC: u32 = 0x668e_33ef;

// "Request types" and "Command flags".
const CMD_READ: u16 = 0;
const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;
const CMD_FLUSH: u16 = 3;
const CMD_TRIM: u16 = 4;
const CMD_WRITE_ZEROES: u16 = 6;
const CMD_BLOCK_STATUS: u16 = 7;
const FLAG_FUA: u16 = 1;
const FLAG_NO_HOLE: u16 = 1 << 1;
const FLAG_DF: u16 = 1 << 2;
const FLAG_REQ_ONE: u16 = 1 << 3;

// "Structured reply flags" and "Structured reply types".
const REPLY_FLAG_DONE: u16 = 1;
const REPLY_TYPE_NONE: u16 = 0;
const REPLY_TYPE_OFFSET_DATA: u16 = 1;
const REPLY_TYPE_BLOCK_STATUS: u16 = 5;
const REPLY_TYPE_ERROR: u16 = 1 << 15 | 1;

// The flags of the `base:allocation` context, and our number for it.
const STATE_HOLE: u32 = 1;
const STATE_ZERO: u32 = 1 << 1;
pub const ALLOCATION_CONTEXT: u32 = 1;

/// The most data in a read or a write: what clients assume if they do not ask.
pub const MAX_PAYLOAD_BYTES: u32 = 32 << 20;

/// "Error values".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    Shutdown = 108,
}

/// What a client has negotiated.
#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    pub structured_replies: bool,
    pub block_status: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Io(Operation),
    BlockStatus,
}

#[derive(Clone, Copy, Debug)]
pub struct RequestHeader {
    flags: u16,
    command: u16,
    cookie: u64,
    pub offset: u64,
    pub length: u32,
}

/// What a request that has succeeded returns.
#[derive(Debug)]
pub enum Payload {
    /// A read's. Any other request's is empty.
    Data(Vec<u8>),
    /// Lengths from the request's offset on, and whether each is a hole.
    Extents(Vec<(u32, bool)>),
}

pub fn read_bytes<const N: usize>(from: &mut (impl Read + ?Sized)) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

/// Fails if a stream has broken the protocol. It is then of no further use.
pub fn require(holds: bool) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
}

impl RequestHeader {
    pub fn read(from: &mut (impl Read + ?Sized)) -> io::Result<Self> {
        require(u32::from_be_bytes(read_bytes(from)?) == REQUEST_MAGIC)?;
        Ok(Self {
            flags: u16::from_be_bytes(read_bytes(from)?),
            command: u16::from_be_bytes(read_bytes(from)?),
            cookie: u64::from_be_bytes(read_bytes(from)?),
            offset: u64::from_be_bytes(read_bytes(from)?),
            length: u32::from_be_bytes(read_bytes(from)?),
        })
    }

    /// The bytes that follow it, whether or not it is refused.
    pub fn payload_bytes(&self) -> u32 {
        if self.command == CMD_WRITE { self.length } else { 0 }
    }

    pub fn is_disconnect(&self) -> bool {
        self.command == CMD_DISC
    }

    pub fn forces_unit_access(&self) -> bool {
        self.flags & FLAG_FUA != 0
    }

    pub fn wants_one_extent(&self) -> bool {
        self.flags & FLAG_REQ_ONE != 0
    }

    pub fn check(&self, disk: &Disk, features: Features) -> Result<Command, Refusal> {
        use Operation::{Discard, Flush, Read, Write, Zero};

        // A read is never fragmented, so a client that may ask for that gets it anyway.
        let read_flags = if features.structured_replies { FLAG_DF } else { 0 };
        let (command, flags, max_length) = match self.command {
            CMD_READ => (Command::Io(Read), read_flags, MAX_PAYLOAD_BYTES),
            CMD_WRITE => (Command::Io(Write), 0, MAX_PAYLOAD_BYTES),
            CMD_FLUSH => (Command::Io(Flush), 0, 0),
            CMD_WRITE_ZEROES if self.flags & FLAG_NO_HOLE != 0 => {
                (Command::Io(Zero), FLAG_NO_HOLE, u32::MAX)
            }
            CMD_TRIM | CMD_WRITE_ZEROES => (Command::Io(Discard), 0, u32::MAX),
            CMD_BLOCK_STATUS if features.block_status && self.length > 0 => {
                (Command::BlockStatus, FLAG_REQ_ONE, u32::MAX)
            }
            _ => return Err(Refusal::Invalid),
        };
        if self.flags & !(flags | FLAG_FUA) != 0 || self.length > max_length {
            Err(Refusal::Invalid)
        } else if disk.read_only && matches!(command, Command::Io(Write | Zero | Discard)) {
            Err(Refusal::NotPermitted)
        } else if self.offset.saturating_add(self.length.into()) <= disk.size() {
            Ok(command)
        } else if matches!(self.command, CMD_WRITE | CMD_WRITE_ZEROES) {
            Err(Refusal::NoSpace)
        } else {
            Err(Refusal::Invalid)
        }
    }

    /// A structured reply is always one chunk.
    pub fn write_reply(
        &self,
        to: &mut impl Write,
        features: Features,
        outcome: &Result<Payload, Refusal>,
    ) -> io::Result<()> {
        let cookie = self.cookie.to_be_bytes();
        let code = outcome.as_ref().map_or_else(|&refusal| refusal as u32, |_| 0).to_be_bytes();
        let data: &[u8] = if let Ok(Payload::Data(data)) = outcome { data } else { &[] };
        if !features.structured_replies || !matches!(self.command, CMD_READ | CMD_BLOCK_STATUS) {
            to.write_all(&[&SIMPLE_REPLY_MAGIC.to_be_bytes()[..], &code, &cookie].concat())?;
            return to.write_all(data);
        }
        let (kind, fields) = match outcome {
            // The message is empty.
            Err(_) => (REPLY_TYPE_ERROR, [&code[..], &[0; 2]].concat()),
            Ok(Payload::Data(_)) if data.is_empty() => (REPLY_TYPE_NONE, Vec::new()),
            Ok(Payload::Data(_)) => (REPLY_TYPE_OFFSET_DATA, self.offset.to_be_bytes().into()),
            Ok(Payload::Extents(extents)) => {
                let describe = |&(length, is_hole): &(u32, bool)| {
                    [length, if is_hole { STATE_HOLE | STATE_ZERO } else { 0 }]
                };
                let words =
                    [ALLOCATION_CONTEXT].into_iter().chain(extents.iter().flat_map(describe));
                (REPLY_TYPE_BLOCK_STATUS, words.flat_map(u32::to_be_bytes).collect())
            }
        };
        let header = [
            &STRUCTURED_REPLY_MAGIC.to_be_bytes()[..],
            &REPLY_FLAG_DONE.to_be_bytes(),
            &kind.to_be_bytes(),
            &cookie,
            &((fields.len() + data.len()) as u32).to_be_bytes(),
            &fields,
        ];
        to.write_all(&header.concat())?;
        to.write_all(data)
    }
}
