//! A raw cluster, for a privileged program that lays its own data out.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use moneta_abi::control::{MESSAGE_BYTES, RawAnswer, RawRequest};
use moneta_abi::{Command, Operation, SharedMemory, Status};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, SendFlags, SocketAddrUnix};

use crate::Waiting;
use crate::channel::{Tags, Wake};
use crate::daemon::{connect, receive};
use crate::mapping::Mapping;

/// The part of a raw cluster that one node is the home of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RawRange {
    /// They are the same on every node.
    pub addresses: Range<u64>,
    /// This node is its home. Each range has one.
    pub is_home: bool,
    /// This node has a copy, so reads do not cross the network.
    pub is_local: bool,
}

/// A hardware channel on one node of a raw cluster. Any number of threads may use it.
pub struct RawClient {
    socket: Mutex<OwnedFd>,
    mapping: Mapping,
    tags: Tags,
}

impl Wake for &RawClient {
    fn wake(self) -> rustix::io::Result<()> {
        self.ask(RawRequest::Wake).map(drop)
    }
}

impl RawClient {
    /// Takes a channel through the socket of `moneta cluster serve --clients`.
    pub fn attach(socket: impl AsRef<Path>) -> io::Result<Self> {
        let (socket, mut reply) =
            (connect(&SocketAddrUnix::new(socket.as_ref())?)?, [0; MESSAGE_BYTES]);
        let (_, [memory, _]) = receive(&socket, &mut reply)?;
        let memory = memory
            .filter(|_| RawAnswer::decode(&reply) == Some(RawAnswer::Attached))
            .ok_or(Errno::PROTO)?;
        Ok(Self {
            socket: Mutex::new(socket),
            mapping: Mapping::new(&memory, None)?,
            tags: Tags::default(),
        })
    }

    /// `EIO` once the daemon has gone.
    fn ask(&self, request: RawRequest) -> rustix::io::Result<RawAnswer> {
        let (socket, mut reply) =
            (self.socket.lock().unwrap_or_else(PoisonError::into_inner), [0; MESSAGE_BYTES]);
        let sent = retry_on_intr(|| net::send(&*socket, &request.encode(), SendFlags::NOSIGNAL));
        sent.and_then(|_| receive(&socket, &mut reply))
            .ok()
            .and_then(|_| RawAnswer::decode(&reply))
            .ok_or(Errno::IO)
    }

    /// The whole cluster, in the order of its block export.
    pub fn ranges(&self) -> io::Result<Vec<RawRange>> {
        let mut ranges = Vec::new();
        while let RawAnswer::Range { address, length, is_home, is_local } =
            self.ask(RawRequest::Range { index: ranges.len() as u64 })?
        {
            ranges.push(RawRange { addresses: address..address + length, is_home, is_local });
        }
        Ok(ranges)
    }

    /// Lets the channel read, or also write, the 4 KiB blocks around some addresses of one range. It
    /// replaces whatever rights the channel had there.
    pub fn grant(&self, addresses: Range<u64>, write: bool) -> io::Result<()> {
        let length = addresses.end.saturating_sub(addresses.start);
        match self.ask(RawRequest::Grant { address: addresses.start, length, write })? {
            RawAnswer::Done => Ok(()),
            _ => Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "the addresses are not all in one of the cluster's ranges",
            )),
        }
    }

    /// Makes every completed write survive a crash of the nodes' hosts.
    pub fn flush(&self) -> io::Result<()> {
        Ok((self.ask(RawRequest::Flush)? == RawAnswer::Done).then_some(()).ok_or(Errno::IO)?)
    }

    /// Any length and alignment, inside one grant. It fails with `EACCES` outside one.
    pub fn read_at(&self, into: &mut [u8], address: u64) -> io::Result<()> {
        let length = into.len();
        self.transfer(Operation::Read, address, length, |memory, offset, part| {
            memory.read(offset, &mut into[part])
        })
    }

    /// As `read_at`. It returns once every copy has the data.
    pub fn write_at(&self, data: &[u8], address: u64) -> io::Result<()> {
        self.transfer(Operation::Write, address, data.len(), |memory, offset, part| {
            memory.write(offset, &data[part])
        })
    }

    fn transfer(
        &self,
        operation: Operation,
        address: u64,
        length: usize,
        mut copy: impl FnMut(&SharedMemory, usize, Range<usize>),
    ) -> io::Result<()> {
        let (memory, mut done) = (self.mapping.shared().ok_or(Errno::BADF)?, 0);
        while done < length {
            let Some(mut slot) = self.tags.take(memory, length - done) else {
                // Other threads have every tag, and each of their commands ends.
                self.wake()?;
                continue;
            };
            let part = done..length.min(done + slot.capacity());
            let command =
                Command::global(operation, address.saturating_add(done as u64), part.len() as u64)
                    .ok_or(Errno::ACCESS)?;
            if operation == Operation::Write {
                copy(memory, slot.offset(), part.clone());
            }
            match slot.execute(
                self,
                command.completing_by(Waiting::Auto.completion(memory, operation, part.len())),
                || (),
            )? {
                Status::Ok if operation == Operation::Read => {
                    copy(memory, slot.offset(), part.clone())
                }
                Status::Ok => {}
                Status::DmaError => return Err(Errno::IO.into()),
                _ => return Err(Errno::ACCESS.into()),
            }
            done = part.end;
        }
        Ok(())
    }
}
