//! Gives programs channels of their own on the flash. Any user who can reach the socket may have tenants. Only root and
//! the server's user may see the figures, or claim blocks with no name.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Seek, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use moneta_abi::ChannelId;
use moneta_abi::control::{FlashAnswer, FlashRequest};
use moneta_abi::nand::{Owner, Rights};
use moneta_block::internal::{Bound, receive, serve_programs};
use moneta_block::{Endpoint, send_with_descriptors};
use moneta_driver::{Driver, Relay, Usage};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{MemfdFlags, memfd_create};
use socket2::{Socket, Type};

use crate::monitor::{Caller, TENANT_OWNERS, Wish};
use crate::{ClientStats, Error, FlashStats, Monitor, Result};

/// For a user who is not trusted, so that one cannot take all the socket's places.
const CONNECTIONS_PER_USER: usize = 16;
/// How long a request for a tenant waits for the channel of a program that has just ended.
const HANDOVER: Duration = Duration::from_secs(1);
/// How often the wear is considered.
const LEVELLING_INTERVAL: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

/// Who can reach the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    OwnUser,
    AllUsers,
}

pub struct FlashServer {
    bound: Bound,
    /// Dropping it stops the leveller.
    levelling: Sender<()>,
    threads: [JoinHandle<()>; 2],
    relay: Relay,
    shared: Arc<Shared>,
}

/// Its locks are taken in this order, and the driver's last.
struct Shared {
    monitor: Mutex<Monitor>,
    accounts: Mutex<Accounts>,
    driver: Driver,
}

#[derive(Default)]
struct Accounts {
    /// Each open channel's process and owner.
    open: BTreeMap<ChannelId, (u32, Owner)>,
    closed: Usage,
    /// By user.
    connections: BTreeMap<u32, usize>,
}

struct Peer {
    caller: Caller,
    pid: u32,
    attached: Option<(ChannelId, Owner)>,
}

type Answer = (FlashAnswer, Option<OwnedFd>);

impl FlashServer {
    /// `on_end` is called if the device fails. [`stop`](Self::stop) is still needed then.
    pub fn start(
        socket: &Path,
        mut monitor: Monitor,
        access: Access,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let bound = Bound::new(&Endpoint::Unix(socket.into()), Type::SEQPACKET)?;
        if access == Access::AllUsers {
            fs::set_permissions(socket, Permissions::from_mode(0o666))
                .map_err(moneta_block::Error::Io)?;
        }
        let driver = monitor.flash().driver().clone();
        let relay = driver.start_relay(on_end).map_err(moneta_block::Error::Thread)?;
        let shared =
            Arc::new(Shared { monitor: Mutex::new(monitor), accounts: Mutex::default(), driver });
        let (socket, serving, watching) =
            (Arc::clone(&bound.socket), Arc::clone(&shared), Arc::clone(&shared));
        let (levelling, stop) = mpsc::channel();
        let threads = [
            spawn("flash-accept", move || serve_programs(&socket, |client| serving.serve(client)))?,
            spawn("flash-wear", move || watching.level_wear(&stop))?,
        ];
        Ok(Self { bound, levelling, threads, relay, shared })
    }

    /// Lets every command that has reached the device end, takes the channels back, and flushes the image.
    pub fn stop(self) -> Result<FlashStats> {
        drop((self.bound, self.levelling));
        for thread in self.threads {
            thread.join().expect("the server's threads do not panic");
        }
        drop(self.relay);
        self.shared.driver.lock().flush()?;
        self.shared.stats()
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    Ok(thread::Builder::new().name(name.into()).spawn(work).map_err(moneta_block::Error::Thread)?)
}

impl Shared {
    fn level_wear(&self, stop: &Receiver<()>) {
        let mut pause = LEVELLING_INTERVAL;
        while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let mut monitor = self.monitor.lock();
            pause = match monitor.level_wear() {
                Ok(true) => Duration::ZERO,
                Ok(false) => LEVELLING_INTERVAL,
                Err(error) => {
                    log::warn!("wear could not be levelled across tenants: {error}");
                    PAUSE_AFTER_FAILURE
                }
            };
            // A tenant whose block has just moved is waiting for the map.
            MutexGuard::unlock_fair(monitor);
        }
    }

    fn serve(&self, socket: &Socket) -> Result<()> {
        let about = rustix::net::sockopt::socket_peercred(socket);
        let about = about.map_err(|error| moneta_block::Error::Io(error.into()))?;
        // Descriptors in answers that nobody reads count against this user's limit. This leaves room for only a few.
        socket.set_send_buffer_size(1).map_err(moneta_block::Error::Io)?;
        let caller = Caller::of(about.uid.as_raw());
        let mut peer = Peer { caller, pid: about.pid.as_raw_pid() as u32, attached: None };
        let count = *self
            .accounts
            .lock()
            .connections
            .entry(caller.user)
            .and_modify(|it| *it += 1)
            .or_insert(1);
        if caller.is_trusted || count <= CONNECTIONS_PER_USER {
            self.converse(socket, &mut peer);
        }
        self.accounts.lock().connections.entry(caller.user).and_modify(|it| *it -= 1);
        if let Some((channel, _)) = peer.attached {
            let (mut monitor, mut accounts) = (self.monitor.lock(), self.accounts.lock());
            accounts.open.remove(&channel);
            accounts.closed.add(&monitor.flash().close_channel(channel)?);
        }
        Ok(())
    }

    fn converse(&self, socket: &Socket, peer: &mut Peer) {
        while let Some(request) = receive(socket).and_then(|message| FlashRequest::decode(&message))
        {
            let (answer, descriptor) = match self.answer(request, peer) {
                Ok(answer) => answer,
                Err(Error::Owned(block)) => (FlashAnswer::Owned { block: block.into() }, None),
                Err(error) => with_file(FlashAnswer::Declined, error.to_string().as_bytes())
                    .unwrap_or((FlashAnswer::Refused, None)),
            };
            if send_with_descriptors(socket, &answer.encode(), descriptor.as_slice()).is_err() {
                break;
            }
        }
    }

    fn answer(&self, request: FlashRequest, peer: &mut Peer) -> Result<Answer> {
        let (caller, is_nameless) =
            (peer.caller, |owner: Owner| owner.number() < TENANT_OWNERS.start);
        match (request, peer.attached) {
            (FlashRequest::Wake, _) => self.driver.wake_relay(),
            (FlashRequest::Flush, Some(_)) => self.driver.lock().flush()?,
            (FlashRequest::AttachTenant { name, bytes, channels }, None) => {
                return self.once_unused(|monitor| {
                    let owner = monitor.admit(Wish { name, bytes, channels }, caller)?;
                    self.attach(monitor, owner, peer)
                });
            }
            (FlashRequest::Map { suspect, pages }, Some(attached)) => {
                let suspect = suspect.try_into().ok().map(|block| (block, saturated(pages)));
                let holding = self.monitor.lock().grant(attached, suspect)?;
                return with_file(
                    FlashAnswer::Done,
                    &postcard::to_stdvec(&holding).expect("it is numbers"),
                );
            }
            (FlashRequest::Tenants, _) => return with_json(&self.monitor.lock().tenants()?),
            (FlashRequest::ReleaseTenant { name }, _) => {
                self.once_unused(|monitor| monitor.release_for(name.as_str(), caller))?;
            }
            _ if !caller.is_trusted => {
                return Err(Error::Refused(
                    "only root and the server's user may do that. Attach as a tenant".into(),
                ));
            }
            (FlashRequest::Stats, _) => return with_json(&self.stats()?),
            (FlashRequest::Attach { owner }, None) => {
                let owner = Owner::new(owner).filter(|&it| is_nameless(it)).ok_or_else(|| {
                    Error::Refused(format!(
                        "that owner is reserved. Use one below {}",
                        TENANT_OWNERS.start
                    ))
                })?;
                return self.attach(&mut self.monitor.lock(), owner, peer);
            }
            (FlashRequest::Claim { first, end, read, program, erase }, Some((channel, owner)))
                if is_nameless(owner) =>
            {
                let rights = Rights { read, program, erase };
                self.monitor.lock().flash_to_reassign().claim(
                    channel,
                    blocks(first, end),
                    rights,
                )?;
            }
            (FlashRequest::Release { first, end }, Some((_, owner))) if is_nameless(owner) => {
                self.monitor.lock().flash_to_reassign().release(owner, blocks(first, end))?
            }
            _ => return Err(Error::NoChannel),
        }
        Ok((FlashAnswer::Done, None))
    }

    fn once_unused<T>(&self, mut work: impl FnMut(&mut Monitor) -> Result<T>) -> Result<T> {
        let started = Instant::now();
        loop {
            let result = work(&mut self.monitor.lock());
            if !matches!(result, Err(Error::TenantInUse(_))) || started.elapsed() > HANDOVER {
                return result;
            }
            thread::sleep(HANDOVER / 100);
        }
    }

    fn attach(&self, monitor: &mut Monitor, owner: Owner, peer: &mut Peer) -> Result<Answer> {
        let (channel, geometry) =
            (monitor.flash().open_channel(owner)?, monitor.flash().geometry());
        self.accounts.lock().open.insert(channel.id, (peer.pid, owner));
        peer.attached = Some((channel.id, owner));
        let answer = FlashAnswer::Attached {
            channels: geometry.channels.into(),
            geometry: geometry.encode(),
        };
        Ok((answer, Some(channel.descriptor)))
    }

    fn stats(&self) -> Result<FlashStats> {
        let (accounts, mut device) = (self.accounts.lock(), self.driver.lock());
        let (mut all, mut clients) = (accounts.closed.clone(), Vec::new());
        for (&channel, &(pid, owner)) in &accounts.open {
            let usage = device.usage(channel).unwrap_or_default();
            all.add(&usage);
            clients.push(ClientStats {
                channel: channel.index(),
                pid,
                owner: owner.number(),
                bytes: usage.bytes,
                read_latency_ns: (&usage.latencies.reads).into(),
                program_latency_ns: (&usage.latencies.writes).into(),
            });
        }
        FlashStats::of(&mut device, &all, clients)
    }
}

/// A number that is too large becomes one that no flash has.
fn saturated(number: u64) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

fn blocks(first: u64, end: u64) -> Range<u32> {
    saturated(first)..saturated(end).max(saturated(first))
}

fn with_json(value: &impl serde::Serialize) -> Result<Answer> {
    with_file(FlashAnswer::Done, &serde_json::to_vec(value).expect("its keys are text"))
}

/// For what would not fit in a message.
fn with_file(answer: FlashAnswer, contents: &[u8]) -> Result<Answer> {
    let make = || -> io::Result<File> {
        let mut file = File::from(memfd_create("moneta-answer", MemfdFlags::CLOEXEC)?);
        file.write_all(contents)?;
        file.rewind().map(|()| file)
    };
    Ok((answer, Some(make().map_err(moneta_block::Error::Io)?.into())))
}
