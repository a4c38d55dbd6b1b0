//! One thread serves every connection, and runs the flash between their turns. It never waits for one client.

use std::collections::HashMap;
use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LinkedHashSet;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

use super::connection::{Connection, Next};
use super::limits::{MAX_BUFFER_BYTES, MAX_CONNECTIONS, USUAL_BUFFER_BYTES};
use super::operations::Service;
use crate::cache::{Cache, Client, since_1970};
use crate::{Error, Result};

const LISTENER: Token = Token(usize::MAX);
const STOP: Token = Token(usize::MAX - 1);
/// When all places are taken, a connection that has made no request for this long gives way to a new one.
const IDLE: Duration = Duration::from_secs(10);
const ACCEPTS_PER_TURN: usize = 64;
/// After a failure to accept, such as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

pub struct Server {
    poll: Poll,
    listener: TcpListener,
    stopper: Stopper,
    /// How soon to look for new connections again, unless the listener has said that there are none.
    accept_within: Option<Duration>,
    connections: HashMap<Client, Connection>,
    ready: LinkedHashSet<Client>,
    next_client: Client,
    buffer_bytes: usize,
}

/// Ends [`Server::run`] from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<Waker>);

impl Stopper {
    pub fn stop(&self) {
        self.0.wake().ok();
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
        Ok(Self {
            poll,
            listener,
            stopper,
            accept_within: None,
            connections: HashMap::new(),
            ready: LinkedHashSet::new(),
            next_client: 0,
            buffer_bytes: 0,
        })
    }

    /// With the port that the system chose, if it was 0.
    pub fn address(&self) -> Result<SocketAddr> {
        self.listener.local_addr().map_err(Error::Waiting)
    }

    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Serves until it is stopped, and gives the cache back to be closed.
    pub fn run(mut self, cache: Cache) -> Result<Cache> {
        let (mut service, mut events) =
            (Service::from(cache), Events::with_capacity(MAX_CONNECTIONS));
        let mut scratch = vec![0; USUAL_BUFFER_BYTES];
        loop {
            let is_busy = !self.ready.is_empty() || service.cache.is_busy();
            match self
                .poll
                .poll(&mut events, is_busy.then_some(Duration::ZERO).or(self.accept_within))
            {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return Err(Error::Waiting(error));
                }
                _ => {}
            }
            for event in &events {
                match (event.token(), event.token().0 as Client) {
                    (STOP, _) => return Ok(service.cache),
                    (LISTENER, _) => self.accept_within = Some(Duration::ZERO),
                    (_, client) => {
                        self.connections
                            .entry(client)
                            .and_modify(|connection| connection.note(event));
                        self.ready.replace(client);
                    }
                }
            }
            let (now, had_work) = (Instant::now(), !self.ready.is_empty());
            service.cache.set_now(since_1970().as_secs() as u32);
            for _ in 0..self.ready.len() {
                if let Some(client) = self.ready.pop_front() {
                    self.serve(&mut service, client, &mut scratch, now)?;
                }
            }
            if self.accept_within.is_some() {
                self.accept(&mut service, now);
            }
            if !service.cache.poll()? && !had_work {
                // The flash may be another process, which needs a core.
                std::thread::yield_now();
            }
            self.ready.extend(service.cache.take_woken());
        }
    }

    fn serve(
        &mut self,
        service: &mut Service,
        client: Client,
        scratch: &mut [u8],
        now: Instant,
    ) -> Result<()> {
        let Some(connection) = self.connections.get_mut(&client) else { return Ok(()) };
        self.buffer_bytes -= connection.session.buffer_bytes();
        let next = connection.take_turn(service, scratch, now)?;
        self.buffer_bytes += connection.session.buffer_bytes();
        match next {
            Next::AnotherTurn => drop(self.ready.insert(client)),
            Next::Event => {}
            Next::Close => self.close(service, client),
        }
        let is_large =
            |it: &Connection| it.session.buffer_bytes() > MAX_BUFFER_BYTES / MAX_CONNECTIONS;
        while self.buffer_bytes > MAX_BUFFER_BYTES && self.evict(service, is_large) {}
        Ok(())
    }

    /// Closes the one of some connections that has gone longest without a request. Returns whether there was one.
    fn evict(&mut self, service: &mut Service, is_candidate: impl Fn(&Connection) -> bool) -> bool {
        let candidates = self.connections.iter().filter(|(_, connection)| is_candidate(connection));
        let Some((_, client)) = candidates.map(|(&client, it)| (it.active_at, client)).min() else {
            return false;
        };
        service.counters.connections_evicted += 1;
        self.close(service, client);
        true
    }

    fn close(&mut self, service: &mut Service, client: Client) {
        self.buffer_bytes -=
            self.connections.remove(&client).map_or(0, |it| it.session.buffer_bytes());
        service.connections = self.connections.len();
        service.cache.forget(client);
    }

    fn accept(&mut self, service: &mut Service, now: Instant) {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listener.accept() {
                Ok((stream, _)) => self.admit(service, stream, now),
                Err(error) => {
                    self.accept_within =
                        (error.kind() != ErrorKind::WouldBlock).then_some(ACCEPT_PAUSE);
                    return;
                }
            }
        }
        self.accept_within = Some(Duration::ZERO);
    }

    fn admit(&mut self, service: &mut Service, mut stream: TcpStream, now: Instant) {
        let has_place = self.connections.len() < MAX_CONNECTIONS
            || self.evict(service, |it| it.session.requests() == 0)
            || self.evict(service, |it| now - it.active_at > IDLE);
        let (client, interest) = (self.next_client, Interest::READABLE | Interest::WRITABLE);
        if !has_place
            || self.poll.registry().register(&mut stream, Token(client as usize), interest).is_err()
        {
            stream.write_all(b"ERROR Too many open connections\r\n").ok();
            service.counters.connections_refused += 1;
            return;
        }
        stream.set_nodelay(true).ok();
        self.connections.insert(client, Connection::new(stream, client, now));
        self.next_client += 1;
        service.connections = self.connections.len();
        service.counters.connections += 1;
    }
}
