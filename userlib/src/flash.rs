//! Pages and blocks of NAND flash, on a channel of the program's own.

use std::hint::spin_loop;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use moneta_abi::control::{FlashAnswer, FlashRequest, MESSAGE_BYTES};
use moneta_abi::memory::{self, SLICE_BYTES};
use moneta_abi::nand::{Geometry, Outcome, Owner, Request, Rights};
use moneta_abi::{SharedMemory, Status, Tag};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, SendFlags, Shutdown, SocketAddrUnix};
use rustix::thread::futex;
use rustix::time::Timespec;

use crate::channel::{NAP_NS, Tags, is_untaken, needs_waking, ring};
use crate::daemon::{connect, receive};
use crate::mapping::Mapping;

/// The server may have to erase each block of a call, and must answer within the socket's time-out.
const BLOCKS_PER_CALL: u32 = 256;
/// A thread sleeps on its oldest command, and looks at the others this often.
const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000 };

/// A channel on the flash that `moneta flash serve` serves. Its commands run in the device while the thread
/// goes on, and make no system call while the device is busy. Each comes back with the caller's `T`.
///
/// Commands for one block start in the order given. If the flash can suspend, reads may pass the others.
///
/// ```no_run
/// use moneta_abi::nand::{Outcome, Owner, Request, Rights};
/// use moneta_userlib::FlashClient;
///
/// let mut flash = FlashClient::attach("flash.sock", Owner::new(1).unwrap())?;
/// flash.claim(0..1, Rights::ALL)?;
/// let length = flash.geometry().page_bytes;
/// flash.submit(Request::Erase { block: 0 }, &[], "erase")?;
/// flash.submit(Request::Program { block: 0, page: 0, length }, &vec![7; length as usize], "program")?;
/// while let Some(done) = flash.wait()? {
///     assert_eq!(done.outcome, Outcome::Ok, "{}", done.token);
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct FlashClient<T> {
    socket: OwnedFd,
    mapping: Mapping,
    geometry: Geometry,
    tags: Tags,
    /// Oldest first.
    in_flight: Vec<InFlight<T>>,
}

struct InFlight<T> {
    token: T,
    request: Request,
    tag: Tag,
    held: u64,
}

/// A command that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct FlashCompleted<T> {
    pub token: T,
    pub request: Request,
    pub outcome: Outcome,
    /// What a read returned.
    pub data: Vec<u8>,
}

fn gone() -> io::Error {
    io::Error::new(
        ErrorKind::ConnectionAborted,
        "the flash's server has stopped, or has no room for another program",
    )
}

fn ask(socket: &OwnedFd, request: FlashRequest) -> io::Result<(FlashAnswer, Option<OwnedFd>)> {
    let mut reply = [0; MESSAGE_BYTES];
    let sent = retry_on_intr(|| net::send(socket, &request.encode(), SendFlags::NOSIGNAL));
    let (_, [descriptor, _]) = sent.and_then(|_| receive(socket, &mut reply)).map_err(|_| {
        // An answer that came after a time-out would be taken for the next call's.
        net::shutdown(socket, Shutdown::Both).ok();
        gone()
    })?;
    match FlashAnswer::decode(&reply).ok_or(Errno::PROTO)? {
        FlashAnswer::Owned { block } => Err(io::Error::new(
            ErrorKind::PermissionDenied,
            format!("block {block} has another owner, who must release it first"),
        )),
        FlashAnswer::Refused => {
            Err(io::Error::other("the flash's server could not do that. Its log says why"))
        }
        FlashAnswer::Declined => {
            Err(io::Error::other(String::from_utf8_lossy(&contents(descriptor)?)))
        }
        answer => Ok((answer, descriptor)),
    }
}

/// Of the file that came with an answer, if one did.
fn contents(file: Option<OwnedFd>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.map(|file| std::fs::File::from(file).read_to_end(&mut bytes)).transpose()?;
    Ok(bytes)
}

/// Makes a request that needs no channel, and returns the file that comes with the answer.
pub fn ask_flash_server(socket: &Path, request: FlashRequest) -> io::Result<Vec<u8>> {
    contents(ask(&connect(&SocketAddrUnix::new(socket)?)?, request)?.1)
}

impl<T> FlashClient<T> {
    /// Takes a channel that works for `owner`. It can reach no block until it has claimed it.
    pub fn attach(socket: impl AsRef<Path>, owner: Owner) -> io::Result<Self> {
        Self::attach_by(socket.as_ref(), FlashRequest::Attach { owner: owner.number() })
    }

    /// This and the other hidden methods are for the flash library's tenants.
    #[doc(hidden)]
    pub fn attach_by(socket: &Path, attach: FlashRequest) -> io::Result<Self> {
        let socket = connect(&SocketAddrUnix::new(socket)?)?;
        let (FlashAnswer::Attached { channels, geometry }, Some(memory)) = ask(&socket, attach)?
        else {
            return Err(Errno::PROTO.into());
        };
        let geometry = Geometry::decode(channels as u32, geometry).map_err(io::Error::other)?;
        Ok(Self {
            socket,
            mapping: Mapping::new(&memory, None)?,
            geometry,
            tags: Tags::default(),
            in_flight: Vec::new(),
        })
    }

    /// Returns the file that comes with the answer.
    #[doc(hidden)]
    pub fn ask(&self, request: FlashRequest) -> io::Result<Vec<u8>> {
        contents(ask(&self.socket, request)?.1)
    }

    /// Whether the server has closed the channel. One that was killed has not.
    #[doc(hidden)]
    pub fn is_closed(&self) -> bool {
        self.mapping.shared().is_none_or(|memory| memory.word(memory::CLOSED).load(SeqCst) != 0)
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Gives the channel these rights on some blocks. Those that have no owner are erased and become this owner's,
    /// which they stay through restarts. It fails at a block of another owner, and may keep earlier ones.
    ///
    /// A full permission table can evict a grant. A command then ends with `Miss`, and needs the claim again.
    pub fn claim(&self, blocks: Range<u32>, rights: Rights) -> io::Result<()> {
        let Rights { read, program, erase } = rights;
        self.ask_in_parts(blocks, |first, end| FlashRequest::Claim {
            first,
            end,
            read,
            program,
            erase,
        })
    }

    /// Erases this owner's blocks in a range, and gives them up.
    pub fn release(&self, blocks: Range<u32>) -> io::Result<()> {
        self.ask_in_parts(blocks, |first, end| FlashRequest::Release { first, end })
    }

    fn ask_in_parts(
        &self,
        blocks: Range<u32>,
        request: impl Fn(u64, u64) -> FlashRequest,
    ) -> io::Result<()> {
        if blocks.end > self.geometry.all_blocks() {
            let problem = format!("the flash has only {} blocks", self.geometry.all_blocks());
            return Err(io::Error::new(ErrorKind::InvalidInput, problem));
        }
        let part =
            |first: u32| request(first.into(), blocks.end.min(first + BLOCKS_PER_CALL).into());
        blocks
            .clone()
            .step_by(BLOCKS_PER_CALL as usize)
            .try_for_each(|first| ask(&self.socket, part(first)).map(drop))
    }

    /// Makes every program and erase that has ended survive a crash of the host.
    pub fn flush(&self) -> io::Result<()> {
        ask(&self.socket, FlashRequest::Flush).map(drop)
    }

    fn memory(&self) -> io::Result<&SharedMemory> {
        Ok(self.mapping.shared().ok_or(Errno::BADF)?)
    }

    /// Starts a command. `data` is a program's, and otherwise empty. It fails with `WouldBlock` once 64 commands
    /// have not been returned, or 32 of over 16 KiB.
    pub fn submit(&mut self, request: Request, data: &[u8], token: T) -> io::Result<()> {
        let command = request
            .command(self.geometry)
            .filter(|_| data.len() == request.given_bytes())
            .ok_or_else(|| {
                io::Error::new(
                    ErrorKind::InvalidInput,
                    format!("{request:?} does not fit the flash's geometry, or its data"),
                )
            })?;
        // The relay takes doorbells in any order, and a block's pages must be programmed in theirs.
        let memory = self.memory()?;
        let is_ahead = |other: &InFlight<T>| {
            other.request.block() == request.block() && is_untaken(memory, other.tag)
        };
        self.wait_until(|| !self.in_flight.iter().any(is_ahead), std::thread::yield_now)?;

        let (tag, held) = self
            .tags
            .take_run((command.length() as usize).div_ceil(SLICE_BYTES))
            .ok_or(Errno::WOULDBLOCK)?;
        memory.write(memory::slice(tag), data);
        ring(memory, tag, command);
        let is_asleep = needs_waking(memory, None);
        self.in_flight.push(InFlight { token, request, tag, held });
        if is_asleep { ask(&self.socket, FlashRequest::Wake).map(drop) } else { Ok(()) }
    }

    /// The commands that have been submitted and not yet returned.
    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// The oldest command that has ended: its place in `in_flight`, and how.
    fn find_ended(&self) -> Option<(usize, Outcome)> {
        let memory = self.mapping.shared()?;
        let outcome =
            |it: &InFlight<T>| Outcome::decode(memory.word(memory::status(it.tag)).load(SeqCst));
        self.in_flight.iter().enumerate().find_map(|(index, it)| Some((index, outcome(it)?)))
    }

    /// A command that has ended, if there is one.
    pub fn poll(&mut self) -> Option<FlashCompleted<T>> {
        let (index, outcome) = self.find_ended()?;
        let InFlight { token, request, tag, held } = self.in_flight.remove(index);
        let mut data = vec![0; if outcome == Outcome::Ok { request.returned_bytes() } else { 0 }];
        self.mapping.shared()?.read(memory::slice(tag), &mut data);
        self.tags.give_back(held);
        Some(FlashCompleted { token, request, outcome, data })
    }

    /// Waits for a command to end. `None` if none is in flight. It fails if the server has gone.
    pub fn wait(&mut self) -> io::Result<Option<FlashCompleted<T>>> {
        let Some(oldest) = self.in_flight.first().map(|it| it.tag) else { return Ok(None) };
        let memory = self.memory()?;
        let sleep = || {
            let sleepers = memory.word(memory::SLEEPERS);
            sleepers.fetch_or(oldest.bit(), SeqCst);
            let word = memory.futex(memory::status(oldest));
            futex::wait(word, futex::Flags::empty(), Status::Pending as u32, Some(&PAUSE)).ok();
            sleepers.fetch_and(!oldest.bit(), Relaxed);
        };
        self.wait_until(|| self.find_ended().is_some(), sleep)?;
        Ok(self.poll())
    }

    /// Spins for as long as the server advises, and then pauses between looks. The server gives up on a device
    /// that does not answer, so this only has to notice that the server has gone.
    fn wait_until(&self, is_over: impl Fn() -> bool, pause: impl Fn()) -> io::Result<()> {
        let (memory, started) = (self.memory()?, Instant::now());
        let mut asked = Duration::ZERO;
        while !is_over() {
            let waited = started.elapsed();
            if memory.word(memory::CLOSED).load(SeqCst) != 0 {
                return is_over().then_some(()).ok_or_else(gone);
            } else if waited - asked > Duration::from_nanos(NAP_NS) {
                asked = waited;
                ask(&self.socket, FlashRequest::Wake)?;
            } else if waited < Duration::from_nanos(memory.word(memory::SPIN_NS).load(Relaxed)) {
                spin_loop();
            } else {
                pause();
            }
        }
        Ok(())
    }
}
