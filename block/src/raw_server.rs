//! Gives privileged programs channels of their own, and any part of a raw array that they ask for.
//! Whoever can open the socket is privileged, and only its owner can.

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use moneta_abi::ChannelId;
use moneta_abi::control::{RawAnswer, RawRequest};
use moneta_abi::table::Rights;
use moneta_driver::Relay;
use parking_lot::Mutex;
use socket2::{Socket, Type};

use crate::listener::Bound;
use crate::programs::{receive, serve_programs};
use crate::raw::Disk;
use crate::{
    BlockDevice, BlockingIo, ChannelOptions, DirectAccess, Endpoint, Error, Result, blocks_around,
    send_with_descriptors,
};

/// How near one of the device's address ranges is to this host.
#[derive(Clone, Copy, Debug)]
pub struct Locality {
    /// This node has the first copy.
    pub is_home: bool,
    /// This node has a copy.
    pub is_local: bool,
}

/// A raw array being served to programs.
pub struct RawServer {
    bound: Bound,
    acceptor: JoinHandle<()>,
    relay: Relay,
}

struct Shared {
    device: Mutex<Box<dyn BlockDevice>>,
    access: Arc<dyn DirectAccess>,
    disk: Disk,
    localities: Vec<Locality>,
}

impl RawServer {
    /// There is a locality for each of the device's ranges. `on_end` is called if the device fails.
    /// [`stop`](Self::stop) is still needed then.
    pub fn start(
        socket: &Path,
        mut device: Box<dyn BlockDevice>,
        localities: Vec<Locality>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let access = device.direct_access().ok_or(Error::Unsupported("give programs channels"))?;
        let disk = Disk::find(&mut *device, false)?;
        let bound = Bound::new(&Endpoint::Unix(socket.into()), Type::SEQPACKET)?;
        let relay = access.start_relay(Box::new(on_end), Box::new(|it| it.answer(false)))?;
        let shared = Shared { device: Mutex::new(device), access, disk, localities };
        let socket = Arc::clone(&bound.socket);
        let acceptor = thread::Builder::new()
            .name("raw-accept".into())
            .spawn(move || serve_programs(&socket, |client| shared.serve(client)));
        Ok(Self { bound, acceptor: acceptor.map_err(Error::Thread)?, relay })
    }

    /// Takes every channel back. Programs that are still attached get errors.
    pub fn stop(self) {
        drop(self.bound);
        self.acceptor.join().expect("the acceptor does not panic");
        drop(self.relay);
    }
}

impl Shared {
    fn serve(&self, socket: &Socket) -> Result<()> {
        let channel = self.access.open_channel(ChannelOptions::default())?;
        let mut sent =
            send_with_descriptors(socket, &RawAnswer::Attached.encode(), &channel.descriptors);
        drop(channel.descriptors);
        while let Some(request) = sent.ok().and_then(|()| RawRequest::decode(&receive(socket)?)) {
            let answer = self.answer(request, channel.id).unwrap_or(RawAnswer::Refused);
            sent = send_with_descriptors(socket, &answer.encode(), &[]);
        }
        self.access.close_channel(channel.id).map(drop)
    }

    fn answer(&self, request: RawRequest, channel: ChannelId) -> Option<RawAnswer> {
        let logged = |outcome: Result<()>| {
            outcome.inspect_err(|error| log::warn!("a program's request failed: {error}")).ok()
        };
        let extents = &self.disk.extents;
        match request {
            RawRequest::Wake => self.access.wake_relay(),
            RawRequest::Flush => logged(self.device.lock().flush())?,
            RawRequest::Grant { address, length, write } => {
                let wanted = address..address.checked_add(length)?;
                extents.iter().find(|it| it.start <= wanted.start && wanted.end <= it.end)?;
                let rights = if write { Rights::READ_WRITE } else { Rights::READ };
                logged(self.access.grant(channel, &[blocks_around(&wanted)], rights))?;
            }
            RawRequest::Range { index } => {
                let index = usize::try_from(index).ok()?;
                let Locality { is_home, is_local } = *self.localities.get(index)?;
                let (address, end) = extents.get(index).map(|it| (it.start, it.end))?;
                return Some(RawAnswer::Range {
                    address,
                    length: end - address,
                    is_home,
                    is_local,
                });
            }
        }
        Some(RawAnswer::Done)
    }
}
