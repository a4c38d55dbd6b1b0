//! Finding and talking to the daemon that serves a file.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use moneta_abi::control::{
    Answer, Call, IOCTL, MESSAGE_BYTES, Message, SocketRequest, socket_name,
};
use rustix::fs::{AtFlags, FileType, StatxFlags};
use rustix::io::{Errno, Result, retry_on_intr};
use rustix::ioctl::{Updater, ioctl};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags,
    SocketAddrUnix, SocketFlags, SocketType,
};

const FUSE_SUPER_MAGIC: u32 = 0x6573_5546;
/// The daemon answers between file operations, and a simulated one can be long.
const TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: usize = 64 << 10;

/// Asks the daemon something through an open file or directory of its mount.
pub fn call(file: BorrowedFd, call: Call) -> Result<Answer> {
    let mut message = call.encode();
    // SAFETY: the request's number says that it reads and writes one `Message`, and FUSE holds any
    // daemon to that.
    unsafe { ioctl(file, Updater::<IOCTL, Message>::new(&mut message)) }?;
    Answer::decode(&message).ok_or(Errno::PROTO)
}

/// Which regular file or directory a descriptor leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    device: (u32, u32),
    inode: u64,
}

impl Identity {
    /// It asks no daemon. `None` for a pipe or a device node, whose ioctls go to its driver even
    /// inside a mount.
    pub fn of(file: BorrowedFd) -> Option<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let about = rustix::fs::statx(file, c"", flags, StatxFlags::TYPE | StatxFlags::INO).ok()?;
        let kind = FileType::from_raw_mode(about.stx_mode.into());
        let device = (about.stx_dev_major, about.stx_dev_minor);
        (kind.is_file() || kind.is_dir()).then_some(Self { device, inode: about.stx_ino })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Daemon {
    id: u64,
    ticket: u64,
    /// Of its mount. Another FUSE server can repeat the rest, to be told a channel's key.
    device: (u32, u32),
}

impl Daemon {
    /// `None` for a file anywhere else, or served by another version.
    pub fn serving(file: BorrowedFd) -> Option<Self> {
        rustix::fs::fstatfs(file).ok().filter(|about| about.f_type as u32 == FUSE_SUPER_MAGIC)?;
        let device = Identity::of(file)?.device;
        match call(file, Call::Hello) {
            Ok(Answer::Daemon { daemon: id, ticket }) => Some(Self { id, ticket, device }),
            _ => None,
        }
    }

    /// Whether the file is on this daemon's mount, or on one that has since got its number.
    pub fn may_serve(self, file: Identity) -> bool {
        self.device == file.device
    }

    /// Whether the two mounts claim one daemon.
    pub fn is_imitated_by(self, other: Self) -> bool {
        self.id == other.id && self != other
    }

    pub fn connect(self) -> Result<Connection> {
        let socket = connect(&SocketAddrUnix::new_abstract_name(&socket_name(self.id))?)?;
        Ok(Connection { socket, ticket: self.ticket })
    }
}

pub fn connect(address: &SocketAddrUnix) -> Result<OwnedFd> {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(TIMEOUT))?;
    set_socket_timeout(&socket, Timeout::Recv, Some(TIMEOUT))?;
    retry_on_intr(|| net::connect(&socket, address))?;
    Ok(socket)
}

/// The length of the next message, and the descriptors that came with it.
pub fn receive(socket: &OwnedFd, reply: &mut [u8]) -> Result<(usize, [Option<OwnedFd>; 2])> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let receive = || {
        net::recvmsg(socket, &mut [IoSliceMut::new(reply)], &mut control, RecvFlags::CMSG_CLOEXEC)
    };
    let length =
        Some(retry_on_intr(receive)?.bytes).filter(|&length| length > 0).ok_or(Errno::CONNRESET)?;
    let descriptors = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut all) => Some([all.next(), all.next()]),
        _ => None,
    });
    Ok((length, descriptors.unwrap_or_default()))
}

pub struct Connection {
    socket: OwnedFd,
    ticket: u64,
}

impl Connection {
    fn ask(
        &self,
        request: SocketRequest,
        reply: &mut [u8],
    ) -> Result<(usize, [Option<OwnedFd>; 2])> {
        retry_on_intr(|| net::send(&self.socket, &request.encode(), SendFlags::NOSIGNAL))?;
        receive(&self.socket, reply)
    }

    /// A new channel's key and memory, and for a trusted client the device.
    pub fn attach(&self, preload: bool) -> Result<(u64, OwnedFd, Option<OwnedFd>)> {
        let mut reply = [0; MESSAGE_BYTES];
        let (_, [memory, device]) =
            self.ask(SocketRequest::AttachExtended { ticket: self.ticket, preload }, &mut reply)?;
        match (Answer::decode(&reply), memory) {
            (Some(Answer::Attached { key }), Some(memory)) => Ok((key, memory, device)),
            // The kernel drops a descriptor that the process has no room for.
            (Some(Answer::Attached { .. }), None) => Err(Errno::MFILE),
            _ => Err(Errno::BUSY),
        }
    }

    /// Makes later `stats` cover only this process's descendants.
    pub fn watch(&self) -> Result<()> {
        self.ask(SocketRequest::Watch { ticket: self.ticket }, &mut [0; MESSAGE_BYTES]).map(drop)
    }

    /// The statistics, as JSON.
    pub fn stats(&self) -> Result<Vec<u8>> {
        let mut reply = vec![0; MAX_REPLY_BYTES];
        let (length, _) = self.ask(SocketRequest::Stats { ticket: self.ticket }, &mut reply)?;
        reply.truncate(length);
        Ok(reply)
    }
}
