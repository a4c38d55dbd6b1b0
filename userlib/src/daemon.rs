//! Finding and talking to the daemon that serves a file.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use moneta_abi::control::{Answer, Call, IOCTL, MESSAGE_BYTES, Message, Request, socket_name};
use rustix::io::{Errno, Result, retry_on_intr};
use rustix::ioctl::{Updater, ioctl};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags,
    SocketAddrUnix, SocketFlags, SocketType,
};

const FUSE_SUPER_MAGIC: u32 = 0x6573_5546;
/// The daemon answers between file operations, and a simulated one can be long.
const PATIENCE: Duration = Duration::from_secs(120);
const MOST_REPLY_BYTES: usize = 64 << 10;

/// Asks the daemon something through an open file or directory of its mount.
pub fn call(file: BorrowedFd, call: Call) -> Result<Answer> {
    let mut message = call.encode();
    // SAFETY: the request's number says that it reads and writes one `Message`, and FUSE holds any
    // daemon to that.
    unsafe { ioctl(file, Updater::<IOCTL, Message>::new(&mut message)) }?;
    Answer::decode(&message).ok_or(Errno::PROTO)
}

/// Takes a file that is about to be mapped off the direct path, if it is on an array.
pub fn announce_mapping(file: BorrowedFd) {
    if Daemon::serving(file).is_some() && call(file, Call::WillMap).is_ok() {
        // This tells the kernel how far direct writes have taken the size. A page beyond the size that
        // it knows would be a SIGBUS.
        rustix::fs::fstat(file).ok();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Daemon {
    id: u64,
    ticket: u64,
}

impl Daemon {
    /// `None` for a file anywhere else, or served by another version.
    pub fn serving(file: BorrowedFd) -> Option<Self> {
        rustix::fs::fstatfs(file).ok().filter(|about| about.f_type as u32 == FUSE_SUPER_MAGIC)?;
        // An ioctl on a pipe or a device node would go to its driver, even inside the mount.
        let kind = rustix::fs::FileType::from_raw_mode(rustix::fs::fstat(file).ok()?.st_mode);
        match (kind.is_file() || kind.is_dir()).then(|| call(file, Call::Hello))? {
            Ok(Answer::Daemon { daemon: id, ticket }) => Some(Self { id, ticket }),
            _ => None,
        }
    }

    pub fn connect(self) -> Result<Connection> {
        let socket = net::socket_with(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE))?;
        set_socket_timeout(&socket, Timeout::Recv, Some(PATIENCE))?;
        let address = SocketAddrUnix::new_abstract_name(&socket_name(self.id))?;
        retry_on_intr(|| net::connect(&socket, &address))?;
        Ok(Connection { socket, ticket: self.ticket })
    }
}

pub struct Connection {
    socket: OwnedFd,
    ticket: u64,
}

impl Connection {
    fn ask(&self, request: Request, reply: &mut [u8]) -> Result<(usize, Option<OwnedFd>)> {
        retry_on_intr(|| net::send(&self.socket, &request.encode(), SendFlags::NOSIGNAL))?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let receive = || {
            net::recvmsg(
                &self.socket,
                &mut [IoSliceMut::new(reply)],
                &mut control,
                RecvFlags::CMSG_CLOEXEC,
            )
        };
        let length = Some(retry_on_intr(receive)?.bytes)
            .filter(|&length| length > 0)
            .ok_or(Errno::CONNRESET)?;
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok((length, descriptor))
    }

    /// A new channel's key and memory.
    pub fn attach(&self, preload: bool) -> Result<(u64, OwnedFd)> {
        let mut reply = [0; MESSAGE_BYTES];
        let (_, memory) = self.ask(Request::Attach { ticket: self.ticket, preload }, &mut reply)?;
        match (Answer::decode(&reply), memory) {
            (Some(Answer::Attached { key }), Some(memory)) => Ok((key, memory)),
            _ => Err(Errno::BUSY),
        }
    }

    /// Makes later `stats` cover only this process's descendants.
    pub fn watch(&self) -> Result<()> {
        self.ask(Request::Watch { ticket: self.ticket }, &mut [0; MESSAGE_BYTES]).map(drop)
    }

    /// The statistics, as JSON.
    pub fn stats(&self) -> Result<Vec<u8>> {
        let mut reply = vec![0; MOST_REPLY_BYTES];
        let (length, _) = self.ask(Request::Stats { ticket: self.ticket }, &mut reply)?;
        reply.truncate(length);
        Ok(reply)
    }
}
