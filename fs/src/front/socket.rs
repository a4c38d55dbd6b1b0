//! The daemon's socket. It hands out channels and statistics, and takes a channel back when its
//! process ends.
//!
//! A client's connection closes as soon as it has its memory, so the library keeps no descriptor that
//! its program could trip over. The daemon watches the process itself. It never blocks on a peer.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use moneta_abi::control::{Answer, MESSAGE_BYTES, SocketRequest, socket_name};
use moneta_block::{ChannelOptions, send_with_descriptors};
use nix::sys::socket::{getsockopt, setsockopt, sockopt::PeerCredentials};
use nix::{setsockopt_impl, sockopt_impl};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::accounts::{AccountId, EVERYTHING, Owner};
use super::daemon::Daemon;
use super::shares::{Shares, Uid, greediest, time_worked};
use crate::store::ClientKey;
use crate::{Fault, Outcome};

/// Beyond this many connections, the user with most loses the oldest that is not watching anything.
const MAX_CONNECTIONS: usize = 512;
const MAX_WATCHERS: usize = 256;
/// Each channel gets a turn, so many would let one process crowd out the others.
const MAX_CHANNELS_PER_PROCESS: usize = 4;

/// From `asm-generic/socket.h`, since Linux 6.16.
const SO_PASSRIGHTS: i32 = 83;
sockopt_impl!(PassRights, SetOnly, libc::SOL_SOCKET, SO_PASSRIGHTS, bool);

pub struct Listener {
    stop: Arc<OwnedFd>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub fn start(daemon: &Arc<Daemon>) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
        // Closing a descriptor that a peer has sent can block for as long as the peer likes.
        setsockopt(&socket, PassRights, &false).ok();
        net::bind(&socket, &SocketAddrUnix::new_abstract_name(&socket_name(daemon.id))?)?;
        net::listen(&socket, MAX_CONNECTIONS as i32)?;
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let (daemon, stopped) = (Arc::clone(daemon), Arc::clone(&stop));
        let serve = move || {
            let shares = Shares::new(rustix::process::geteuid().as_raw());
            Peers {
                daemon,
                connections: Vec::new(),
                processes: Vec::new(),
                shares,
                has_complained: false,
            }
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
    /// `None` for a process outside the daemon's PID namespace.
    pid: Option<Pid>,
    user: Uid,
}

/// A process with a channel.
struct Process {
    /// Readable once it has ended.
    ended: OwnedFd,
    pid: Pid,
    user: Uid,
    key: ClientKey,
    preload: bool,
}

struct Peers {
    daemon: Arc<Daemon>,
    connections: Vec<Connection>,
    processes: Vec<Process>,
    shares: Shares,
    has_complained: bool,
}

impl Peers {
    fn serve(mut self, listening: &OwnedFd, stop: &OwnedFd) {
        loop {
            let ready = self.poll([stop, listening]);
            let (own, peers) = ready.split_at(2);
            let (ended, asking) = peers.split_at(self.processes.len());
            if own[0] {
                return;
            }

            let mut ended = ended.iter();
            self.detach(|_| ended.next() == Some(&true));
            // Backwards, so that one that leaves moves none of those still to come.
            for index in (0..asking.len()).rev().filter(|&index| asking[index]) {
                let (user, started) = (self.connections[index].user, Instant::now());
                if self.shares.rest(user, started).is_some() {
                    continue;
                }
                let before = time_worked();
                if self.answer(index).is_err() {
                    self.daemon.accounts.lock().unwatch(self.connections.remove(index).account);
                }
                self.shares.charge(user, started, time_worked() - before);
            }
            if own[1] {
                self.accept(listening);
            }
        }
    }

    /// Waits, and says which are ready of `own`, the processes and the connections, in that order.
    fn poll(&self, own: [&OwnedFd; 2]) -> Vec<bool> {
        let now = Instant::now();
        let rests = self.connections.iter().map(|it| self.shares.rest(it.user, now));
        let always = own.into_iter().chain(self.processes.iter().map(|process| &process.ended));
        let connections = self.connections.iter().zip(rests.clone());
        let all: Vec<Option<&OwnedFd>> = always
            .map(Some)
            .chain(connections.map(|(it, rest)| rest.is_none().then_some(&it.socket)))
            .collect();
        let mut watched: Vec<PollFd> =
            all.iter().flatten().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        let timeout = rests.flatten().min().and_then(|rest| rest.try_into().ok());
        // After an error none is ready, and the caller comes back.
        poll(&mut watched, timeout.as_ref()).ok();
        let mut ready = watched.iter().map(|fd| !fd.revents().is_empty());
        all.iter().map(|fd| fd.is_some() && ready.next() == Some(true)).collect()
    }

    fn accept(&mut self, listening: &OwnedFd) {
        match net::accept_with(listening, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
            Ok(socket) => {
                let Ok(peer) = getsockopt(&socket, PeerCredentials) else { return };
                let (pid, user) = (Pid::from_raw(peer.pid()), peer.uid());
                self.connections.push(Connection { socket, account: EVERYTHING, pid, user });
            }
            // The connection stays in the queue, so trying again at once would spin.
            Err(Errno::MFILE | Errno::NFILE) => thread::sleep(Duration::from_millis(10)),
            Err(_) => {}
        }
        if self.connections.len() > MAX_CONNECTIONS {
            let spare = |it: &Connection| (it.account == EVERYTHING).then_some(it.user);
            let user = greediest(self.connections.iter().filter_map(spare));
            let oldest = self.connections.iter().position(|it| spare(it) == user);
            oldest.map(|index| self.connections.remove(index));
        }
    }

    /// Serves one request. An error ends the connection.
    fn answer(&mut self, index: usize) -> Outcome<()> {
        let Connection { ref socket, account, pid, user } = self.connections[index];
        let mut message = [0; MESSAGE_BYTES];
        let (_, length) = net::recv(socket, &mut message, RecvFlags::TRUNC)?;
        let request = message.get(..length).and_then(SocketRequest::decode).ok_or(Fault::PROTO)?;
        let (SocketRequest::Attach { ticket, .. }
        | SocketRequest::AttachExtended { ticket, .. }
        | SocketRequest::Stats { ticket }
        | SocketRequest::Watch { ticket }) = request;
        if ticket != self.daemon.ticket {
            return Err(Fault::ACCESS);
        }
        let daemon = Arc::clone(&self.daemon);
        self.detach(|process| {
            daemon.with_direct_path(|direct| Ok(direct.is_abandoned(process.key))) == Ok(true)
        });

        let pid = pid.ok_or(Fault::SRCH);
        let (reply, descriptors) = match request {
            SocketRequest::Attach { preload, .. }
            | SocketRequest::AttachExtended { preload, .. } => {
                let is_extended = matches!(request, SocketRequest::AttachExtended { .. });
                match pid.clone().and_then(|pid| self.attach(pid, user, preload, is_extended)) {
                    Ok((key, memory)) => (Answer::Attached { key }.encode().into(), memory),
                    Err(_) => {
                        pid.iter().for_each(|pid| {
                            daemon.accounts.lock().note_refusal(pid.as_raw_pid() as u32)
                        });
                        (Answer::NoChannel.encode().into(), Vec::new())
                    }
                }
            }
            SocketRequest::Stats { .. } => {
                let stats = daemon.stats(account, user)?;
                (serde_json::to_vec(&stats).expect("its maps have only names as keys"), Vec::new())
            }
            SocketRequest::Watch { .. } if account == EVERYTHING => {
                self.connections[index].account = self.watch(pid?, user)?;
                (Answer::Done.encode().into(), Vec::new())
            }
            SocketRequest::Watch { .. } => return Err(Fault::BUSY),
        };
        Ok(send_with_descriptors(&self.connections[index].socket, &reply, &descriptors)?)
    }

    fn watch(&self, pid: Pid, user: Uid) -> Outcome<AccountId> {
        let watchers = self.connections.iter().filter(|it| it.account != EVERYTHING);
        let mut accounts = self.daemon.accounts.lock();
        if !accounts.takes_watchers()
            || !self.shares.allows(user, watchers.map(|it| it.user), MAX_WATCHERS)
        {
            return Err(Fault::BUSY);
        }
        Ok(accounts.watch(pid.as_raw_pid() as u32, self.daemon.counters()?))
    }

    fn attach(
        &mut self,
        pid: Pid,
        user: Uid,
        preload: bool,
        is_extended: bool,
    ) -> Outcome<(ClientKey, Vec<OwnedFd>)> {
        // A connection can outlive its process, whose number may then go to another user's.
        let is_own = |process: &Process| (process.pid, process.user) == (pid, user);
        // The library asks once, so a second request comes from the program that the first became.
        self.detach(|process| preload && process.preload && is_own(process));
        let own = self.processes.iter().filter(|process| is_own(process)).count();
        let holders = self.processes.iter().map(|process| process.user);
        let channels = self.daemon.access.as_ref().map_or(0, |access| access.max_channels());
        if own >= MAX_CHANNELS_PER_PROCESS || !self.shares.allows(user, holders, channels) {
            return Err(Fault::BUSY);
        }
        let ended = pidfd_open(pid, PidfdFlags::empty())?;
        let is_trusted = self.daemon.trusted_users.contains(&user);
        let options = ChannelOptions { user: Some(user), is_extended, is_trusted };
        let attached = self
            .daemon
            .with_direct_path(|direct| Ok(direct.attach(pid.as_raw_pid() as u32, options)))?;
        if let Err(error) = &attached
            && !std::mem::replace(&mut self.has_complained, true)
        {
            log::warn!("some programs will go through the kernel: {error}");
        }
        let (key, memory) = attached?;
        self.daemon.accounts.lock().add_client(key, Owner { pid: pid.as_raw_pid() as u32, user });
        self.processes.push(Process { ended, pid, user, key, preload });
        Ok((key, memory))
    }

    fn detach(&mut self, mut leaving: impl FnMut(&Process) -> bool) {
        for Process { key, .. } in self.processes.extract_if(.., |process| leaving(process)) {
            let mut accounts = self.daemon.accounts.lock();
            // A failure has been logged, and the client has gone.
            let usage = self.daemon.with_direct_path(|direct| direct.detach(key));
            accounts.remove_client(key, &usage.unwrap_or_default());
        }
    }
}
