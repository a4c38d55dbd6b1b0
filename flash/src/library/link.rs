//! A tenant's hardware channel, and its way to the monitor.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use moneta_abi::control::FlashRequest;
use moneta_abi::nand::{Geometry, Outcome, Owner, Request};
use moneta_abi::{ChannelId, Completion};
use moneta_driver::Driver;
use moneta_userlib::FlashClient;
use parking_lot::Mutex;

use crate::block_map::Holding;
use crate::monitor::{Caller, Monitor, Wish};
use crate::{Error, Result};

/// Polls that find nothing for this long ask whether the server is still there.
const SILENCE: Duration = Duration::from_millis(250);

pub struct Reply {
    pub lane: usize,
    pub outcome: Outcome,
    pub data: Vec<u8>,
    pub ended_ns: u64,
}

/// Its blocks are the array's.
pub trait Link: Send {
    fn geometry(&self) -> Geometry;
    fn now_ns(&self) -> u64;
    /// Returns false if the channel is full.
    fn start(&mut self, lane: usize, request: Request, data: &[u8]) -> Result<bool>;
    fn next(&mut self, waits: bool) -> Result<Option<Reply>>;
    fn flush(&mut self) -> Result<()>;
    /// See `Monitor::grant`.
    fn grant(&mut self, suspect: Option<(u32, u32)>) -> Result<Holding>;
}

/// To `moneta flash serve`.
pub struct Remote {
    client: FlashClient<usize>,
    started: Instant,
    last_heard: Instant,
}

impl Remote {
    pub fn attach(socket: &Path, Wish { name, bytes, channels }: Wish) -> Result<Self> {
        let client =
            FlashClient::attach_by(socket, FlashRequest::AttachTenant { name, bytes, channels });
        let (client, now) =
            (client.map_err(|error| Error::reaching(socket, error))?, Instant::now());
        Ok(Self { client, started: now, last_heard: now })
    }
}

impl Link for Remote {
    fn geometry(&self) -> Geometry {
        self.client.geometry()
    }

    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    fn start(&mut self, lane: usize, request: Request, data: &[u8]) -> Result<bool> {
        self.last_heard = Instant::now();
        match self.client.submit(request, data, lane) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            submitted => submitted.map(|()| true).map_err(Error::Server),
        }
    }

    fn next(&mut self, waits: bool) -> Result<Option<Reply>> {
        let done =
            if waits { self.client.wait().map_err(Error::Server)? } else { self.client.poll() };
        if done.is_none() && (self.client.is_closed() || self.last_heard.elapsed() > SILENCE) {
            self.client.ask(FlashRequest::Wake).map_err(Error::Server)?;
            self.last_heard = Instant::now();
        }
        Ok(done.map(|it| Reply {
            lane: it.token,
            outcome: it.outcome,
            data: it.data,
            ended_ns: self.now_ns(),
        }))
    }

    fn flush(&mut self) -> Result<()> {
        self.client.flush().map_err(Error::Server)
    }

    fn grant(&mut self, suspect: Option<(u32, u32)>) -> Result<Holding> {
        let (suspect, pages) =
            suspect.map_or((u64::MAX, 0), |(block, pages)| (block.into(), pages.into()));
        let file = self.client.ask(FlashRequest::Map { suspect, pages }).map_err(Error::Server)?;
        let holding =
            postcard::from_bytes::<Holding>(&file).ok().filter(|it| it.map.fits(self.geometry()));
        holding.ok_or_else(|| {
            Error::Refused("the flash's server is of another version. Run this one".into())
        })
    }
}

/// To a monitor in this process. The device checks its commands all the same.
pub struct Local {
    monitor: Arc<Mutex<Monitor>>,
    driver: Driver,
    queue: ChannelId,
    owner: Owner,
}

impl Local {
    pub fn attach(shared: &Arc<Mutex<Monitor>>, wish: Wish) -> Result<Self> {
        let mut monitor = shared.lock();
        let owner = monitor.admit(wish, Caller::local())?;
        let queue = monitor.flash().open_queue(owner, Completion::Dma)?;
        Ok(Self {
            monitor: Arc::clone(shared),
            driver: monitor.flash().driver().clone(),
            queue,
            owner,
        })
    }
}

impl Link for Local {
    fn geometry(&self) -> Geometry {
        self.monitor.lock().flash().geometry()
    }

    fn now_ns(&self) -> u64 {
        self.driver.lock().now_ns()
    }

    fn start(&mut self, lane: usize, request: Request, data: &[u8]) -> Result<bool> {
        match self.monitor.lock().flash().submit(self.queue, request, data, lane as u64) {
            Err(Error::QueueFull) => Ok(false),
            submitted => submitted.map(|()| true),
        }
    }

    fn next(&mut self, waits: bool) -> Result<Option<Reply>> {
        let ended = self.monitor.lock().flash().next_of(self.queue, waits)?;
        Ok(ended.map(|it| Reply {
            lane: it.token as usize,
            outcome: it.outcome,
            data: it.data,
            ended_ns: it.started_ns + it.latency_ns,
        }))
    }

    fn flush(&mut self) -> Result<()> {
        self.monitor.lock().flash().flush()
    }

    fn grant(&mut self, suspect: Option<(u32, u32)>) -> Result<Holding> {
        self.monitor.lock().grant((self.queue, self.owner), suspect)
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        // It fails only if the device has, which the tenant has heard of or no longer needs to.
        self.monitor.lock().flash().close_channel(self.queue).ok();
    }
}
