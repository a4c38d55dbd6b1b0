//! Gives programs channels of their own on the flash. Only the socket's user can connect, and such a program
//! may work for any owner.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use moneta_abi::ChannelId;
use moneta_abi::control::{FlashAnswer, FlashRequest};
use moneta_abi::nand::{Owner, Rights};
use moneta_block::internal::{Bound, receive, serve_programs};
use moneta_block::{Endpoint, send_with_descriptors};
use moneta_driver::{Driver, Relay, Usage};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use socket2::{Socket, Type};

use crate::{ClientStats, Error, Flash, FlashStats, Result};

pub struct FlashServer {
    bound: Bound,
    acceptor: JoinHandle<()>,
    relay: Relay,
    shared: Arc<Shared>,
}

/// Its locks are taken in this order, and the driver's last.
struct Shared {
    flash: Mutex<Flash>,
    accounts: Mutex<Accounts>,
    driver: Driver,
}

#[derive(Default)]
struct Accounts {
    /// Each open channel's process and owner.
    open: BTreeMap<ChannelId, (u32, Owner)>,
    closed: Usage,
}

impl FlashServer {
    /// `on_end` is called if the device fails. [`stop`](Self::stop) is still needed then.
    pub fn start(
        socket: &Path,
        flash: Flash,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let bound = Bound::new(&Endpoint::Unix(socket.into()), Type::SEQPACKET)?;
        let driver = flash.driver().clone();
        let relay = driver.start_relay(on_end).map_err(moneta_block::Error::Thread)?;
        let shared =
            Arc::new(Shared { flash: Mutex::new(flash), accounts: Mutex::default(), driver });
        let (socket, serving) = (Arc::clone(&bound.socket), Arc::clone(&shared));
        let accept = move || serve_programs(&socket, |client| serving.serve(client));
        let acceptor = thread::Builder::new().name("flash-accept".into()).spawn(accept);
        Ok(Self { bound, acceptor: acceptor.map_err(moneta_block::Error::Thread)?, relay, shared })
    }

    /// Lets every command that has reached the device end, takes the channels back, and flushes the image.
    pub fn stop(self) -> Result<FlashStats> {
        drop(self.bound);
        self.acceptor.join().expect("the acceptor does not panic");
        drop(self.relay);
        self.shared.flash.lock().flush()?;
        self.shared.stats()
    }
}

impl Shared {
    fn serve(&self, socket: &Socket) -> Result<()> {
        let mut attached = None;
        while let Some(request) = receive(socket).and_then(|message| FlashRequest::decode(&message))
        {
            let (answer, descriptor) = match self.answer(request, socket, &mut attached) {
                Ok(answer) => answer,
                Err(Error::Owned(block)) => (FlashAnswer::Owned { block: block.into() }, None),
                Err(Error::NoBlock(_) | Error::NoChannel) => (FlashAnswer::Refused, None),
                Err(error) => {
                    log::warn!("a program's request failed: {error}");
                    (FlashAnswer::Refused, None)
                }
            };
            if send_with_descriptors(socket, &answer.encode(), descriptor.as_slice()).is_err() {
                break;
            }
        }
        if let Some((channel, _)) = attached {
            let (mut flash, mut accounts) = (self.flash.lock(), self.accounts.lock());
            accounts.open.remove(&channel);
            accounts.closed.add(&flash.close_channel(channel)?);
        }
        Ok(())
    }

    fn answer(
        &self,
        request: FlashRequest,
        socket: &Socket,
        attached: &mut Option<(ChannelId, Owner)>,
    ) -> Result<(FlashAnswer, Option<OwnedFd>)> {
        match (request, *attached) {
            (FlashRequest::Attach { owner }, None) => {
                let (owner, mut flash) =
                    (Owner::new(owner).ok_or(Error::NoChannel)?, self.flash.lock());
                let (channel, geometry) = (flash.open_channel(owner)?, flash.geometry());
                let pid = rustix::net::sockopt::socket_peercred(socket)
                    .map_or(0, |it| it.pid.as_raw_pid() as u32);
                self.accounts.lock().open.insert(channel.id, (pid, owner));
                *attached = Some((channel.id, owner));
                let answer = FlashAnswer::Attached {
                    channels: geometry.channels.into(),
                    geometry: geometry.encode(),
                };
                return Ok((answer, Some(channel.descriptor)));
            }
            (FlashRequest::Stats, _) => {
                let file = json_file(&self.stats()?).map_err(moneta_block::Error::Io)?;
                return Ok((FlashAnswer::Done, Some(file.into())));
            }
            (FlashRequest::Wake, _) => self.driver.wake_relay(),
            (FlashRequest::Flush, _) => self.driver.lock().flush()?,
            (FlashRequest::Claim { first, end, read, program, erase }, Some((channel, _))) => {
                self.flash.lock().claim(
                    channel,
                    blocks(first, end),
                    Rights { read, program, erase },
                )?;
            }
            (FlashRequest::Release { first, end }, Some((_, owner))) => {
                self.flash.lock().release(owner, blocks(first, end))?
            }
            _ => return Err(Error::NoChannel),
        }
        Ok((FlashAnswer::Done, None))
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
fn blocks(first: u64, end: u64) -> Range<u32> {
    first.try_into().unwrap_or(u32::MAX)..end.try_into().unwrap_or(u32::MAX)
}

/// Every block's wear would not fit in a message.
fn json_file(stats: &FlashStats) -> io::Result<File> {
    let mut file = File::from(memfd_create("moneta-stats", MemfdFlags::CLOEXEC)?);
    file.write_all(&serde_json::to_vec(stats)?)?;
    file.rewind()?;
    Ok(file)
}
