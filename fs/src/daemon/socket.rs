//! The daemon's socket. It hands out channels and statistics, and takes a channel back when its
//! process ends.
//!
//! A client's connection closes as soon as it has its memory, so the library keeps no descriptor that
//! its program could trip over. The daemon watches the process itself. It never blocks on a peer.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use moneta_abi::control::{Answer, MESSAGE_BYTES, Request, socket_name};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    SocketAddrUnix, SocketFlags, SocketType,
};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::Daemon;
use super::accounts::{AccountId, EVERYTHING};
use crate::open::ClientKey;
use crate::{Outcome, io_failure};

/// Beyond this many connections, the oldest that is not watching anything is dropped.
const MOST_CONNECTIONS: usize = 512;
/// Each channel gets a turn, so many would let one process crowd out the others.
const MOST_CHANNELS_PER_PROCESS: usize = 4;

pub struct Listener {
    stop: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub fn start(daemon: &Arc<Daemon>) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
        net::bind(&socket, &SocketAddrUnix::new_abstract_name(&socket_name(daemon.id))?)?;
        net::listen(&socket, MOST_CONNECTIONS as i32)?;
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let (daemon, stopped) = (Arc::clone(daemon), Arc::clone(&stop));
        let serve = move || {
            Peers { daemon, connections: Vec::new(), processes: Vec::new() }
                .serve(&socket, &stopped)
        };
        Ok(Self { stop, thread: Some(thread::Builder::new().name("socket".into()).spawn(serve)?) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if rustix::io::write(&self.stop, &1u64.to_ne_bytes()).is_ok() {
            // If it panicked, that has been printed already.
            self.thread.take().map(JoinHandle::join);
        }
    }
}

struct Connection {
    socket: OwnedFd,
    account: AccountId,
}

/// A process with a channel.
struct Process {
    /// Readable once it has ended.
    ended: OwnedFd,
    pid: Pid,
    key: ClientKey,
    preload: bool,
}

struct Peers {
    daemon: Arc<Daemon>,
    connections: Vec<Connection>,
    processes: Vec<Process>,
}

impl Peers {
    fn serve(mut self, listening: &OwnedFd, stop: &OwnedFd) {
        loop {
            let processes = self.processes.iter().map(|process| &process.ended);
            let all = [stop, listening]
                .into_iter()
                .chain(processes)
                .chain(self.connections.iter().map(|c| &c.socket));
            let mut watched: Vec<PollFd> = all.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
            if poll(&mut watched, None).is_err() {
                continue;
            }
            let ready: Vec<bool> = watched.iter().map(|fd| !fd.revents().is_empty()).collect();
            let (own, peers) = ready.split_at(2);
            let (ended, asking) = peers.split_at(self.processes.len());
            if own[0] {
                return;
            }

            let mut ended = ended.iter();
            self.detach(|_| ended.next() == Some(&true));
            for (mut connection, &is_asking) in
                std::mem::take(&mut self.connections).into_iter().zip(asking)
            {
                if !is_asking || self.answer(&mut connection).is_ok() {
                    self.connections.push(connection);
                } else {
                    self.daemon.accounts.lock().unwatch(connection.account);
                }
            }
            if own[1] {
                self.accept(listening);
            }
        }
    }

    fn accept(&mut self, listening: &OwnedFd) {
        match net::accept_with(listening, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
            Ok(socket) => self.connections.push(Connection { socket, account: EVERYTHING }),
            // The connection stays in the queue, so trying again at once would spin.
            Err(Errno::MFILE | Errno::NFILE) => thread::sleep(Duration::from_millis(10)),
            Err(_) => {}
        }
        if self.connections.len() > MOST_CONNECTIONS {
            let oldest =
                self.connections.iter().position(|connection| connection.account == EVERYTHING);
            oldest.map(|index| self.connections.remove(index));
        }
    }

    /// Serves one request. An error ends the connection.
    fn answer(&mut self, connection: &mut Connection) -> Outcome<()> {
        let mut message = [0; MESSAGE_BYTES];
        let (_, length) = net::recv(&connection.socket, &mut message, RecvFlags::TRUNC)?;
        let request = message.get(..length).and_then(Request::decode).ok_or(Errno::PROTO)?;
        let (Request::Attach { ticket, .. }
        | Request::Stats { ticket }
        | Request::Watch { ticket }) = request;
        if ticket != self.daemon.ticket {
            return Err(Errno::ACCESS);
        }
        let daemon = Arc::clone(&self.daemon);
        self.detach(|process| {
            daemon.with_files(|files| Ok(files.is_abandoned(process.key))) == Ok(true)
        });

        let socket = &connection.socket;
        // A process outside the daemon's PID namespace has no number here.
        let peer = || {
            Pid::from_raw(getsockopt(socket, PeerCredentials).map_err(io_failure)?.pid())
                .ok_or(Errno::SRCH)
        };
        match request {
            Request::Attach { preload, .. } => {
                match peer().and_then(|pid| self.attach(pid, preload)) {
                    Ok((key, memory)) => {
                        send(socket, &Answer::Attached { key }.encode(), Some(&memory))
                    }
                    Err(_) => send(socket, &Answer::NoChannel.encode(), None),
                }
            }
            Request::Stats { .. } => send(
                socket,
                &serde_json::to_vec(&daemon.stats(connection.account)?).map_err(io_failure)?,
                None,
            ),
            Request::Watch { .. } => {
                let mut accounts = daemon.accounts.lock();
                if connection.account != EVERYTHING || !accounts.takes_watchers() {
                    return Err(Errno::BUSY);
                }
                let counters = daemon.driver.lock().counters().map_err(io_failure)?;
                connection.account = accounts.watch(peer()?.as_raw_pid() as u32, counters);
                send(socket, &Answer::Done.encode(), None)
            }
        }
    }

    fn attach(&mut self, pid: Pid, preload: bool) -> Outcome<(ClientKey, OwnedFd)> {
        // The library asks once, so a second request comes from the program that the first became.
        self.detach(|process| preload && process.preload && process.pid == pid);
        if self.processes.iter().filter(|process| process.pid == pid).count()
            >= MOST_CHANNELS_PER_PROCESS
        {
            return Err(Errno::BUSY);
        }
        let ended = pidfd_open(pid, PidfdFlags::empty())?;
        let (key, memory) = self
            .daemon
            .with_files(|files| files.attach(pid.as_raw_pid() as u32).map_err(io_failure))?;
        self.daemon.accounts.lock().add_client(key, pid.as_raw_pid() as u32);
        self.processes.push(Process { ended, pid, key, preload });
        Ok((key, memory))
    }

    fn detach(&mut self, mut leaving: impl FnMut(&Process) -> bool) {
        for Process { key, .. } in self.processes.extract_if(.., |process| leaving(process)) {
            let mut accounts = self.daemon.accounts.lock();
            // It fails only if the device has, which the relay reports.
            accounts.remove_client(
                key,
                &self.daemon.with_files(|files| files.detach(key)).unwrap_or_default(),
            );
        }
    }
}

fn send(socket: &OwnedFd, message: &[u8], descriptor: Option<&OwnedFd>) -> Outcome<()> {
    let descriptors: Vec<_> = descriptor.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    net::sendmsg(socket, &[IoSlice::new(message)], &mut control, SendFlags::NOSIGNAL).map(drop)
}
