//! Accepts connections, and deals them out to the workers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;

use super::limits::MAX_CONNECTIONS;
use super::operations::Service;
use super::worker::{Mailbox, Shared, Worker};
use crate::cache::Cache;
use crate::{Error, Result};

const LISTENER: Token = Token(0);
const STOP: Token = Token(1);
/// Connections that the workers have yet to admit or refuse.
const MAX_WAITING: usize = 64;
/// While those are too many, and after a failure to accept, such as for want of descriptors.
const PAUSE: Duration = Duration::from_millis(5);

pub struct Server {
    poll: Poll,
    listener: TcpListener,
    stopper: Stopper,
}

/// Ends [`Server::run`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<Waker>);

impl Stopper {
    pub fn stop(&self) {
        self.0.wake().ok();
    }
}

/// Whatever ends a worker, even a panic, ends the server.
struct StopOnDrop(Stopper);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Server {
    /// Clients can connect at once, and are answered once it runs.
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let mut listener =
            TcpListener::bind(address).map_err(|error| Error::Listen { address, error })?;
        let mut set_up = || {
            let poll = Poll::new()?;
            rustix::net::listen(&listener, MAX_CONNECTIONS as i32)?;
            poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
            Ok((Stopper(Arc::new(Waker::new(poll.registry(), STOP)?)), poll))
        };
        let (stopper, poll) = set_up().map_err(Error::Waiting)?;
        Ok(Self { poll, listener, stopper })
    }

    /// With the port that the system chose, if it was 0.
    pub fn address(&self) -> Result<SocketAddr> {
        self.listener.local_addr().map_err(Error::Waiting)
    }

    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Serves until it is stopped, and gives the cache back to be closed.
    pub fn run(mut self, cache: Cache, threads: NonZeroUsize) -> Result<Cache> {
        let service = Service { threads: threads.get(), ..Service::from(cache) };
        let polls = (0..threads.get())
            .map(|_| Poll::new())
            .collect::<io::Result<Vec<_>>>()
            .map_err(Error::Waiting)?;
        let shared = Shared {
            mailboxes: polls
                .iter()
                .map(Mailbox::new)
                .collect::<io::Result<_>>()
                .map_err(Error::Waiting)?,
            sockets: Arc::clone(&service.sockets),
            service: Mutex::new((service, None)),
            is_stopping: false.into(),
        };
        thread::scope(|scope| {
            let start = |(number, poll)| {
                let (worker, stop) =
                    (Worker::new(&shared, number, poll), StopOnDrop(self.stopper()));
                thread::Builder::new()
                    .name("cache".into())
                    .spawn_scoped(scope, || (worker.run(), drop(stop)).0)
            };
            let workers: Vec<_> = polls.into_iter().enumerate().map(start).collect();
            let accepted = self.accept(&shared);
            shared.is_stopping.store(true, Relaxed);
            shared.mailboxes.iter().for_each(Mailbox::wake);
            for worker in workers {
                worker.map_err(Error::Waiting)?.join().expect("a worker does not panic")?;
            }
            accepted.map_err(Error::Waiting)
        })?;
        Ok(shared.service.into_inner().0.cache)
    }

    fn accept(&mut self, shared: &Shared) -> io::Result<()> {
        let (mut events, mut pause, mut turn) = (Events::with_capacity(2), None, 0);
        let (count, load) = (shared.mailboxes.len(), |it: &Mailbox| it.load.load(Relaxed));
        loop {
            match self.poll.poll(&mut events, pause) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ if events.iter().any(|event| event.token() == STOP) => return Ok(()),
                _ if shared.mailboxes.iter().map(load).sum::<usize>()
                    > MAX_CONNECTIONS + MAX_WAITING =>
                {
                    pause = Some(PAUSE);
                    continue;
                }
                _ => turn += 1,
            }
            let room = |&number: &usize| {
                ((MAX_CONNECTIONS + number) / count).saturating_sub(load(&shared.mailboxes[number]))
            };
            pause = match self.listener.accept() {
                Ok((stream, _)) => {
                    let roomiest = (turn..turn + count).map(|it| it % count).max_by_key(room);
                    shared.mailboxes[roomiest.unwrap_or(0)].give(stream);
                    Some(Duration::ZERO)
                }
                Err(error) => (error.kind() != ErrorKind::WouldBlock).then_some(PAUSE),
            };
        }
    }
}
