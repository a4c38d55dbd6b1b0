//! A thread with its share of the connections, and of the limits. It never waits for one client.
//!
//! It reads and writes its sockets on its own, and takes the cache's lock once for each batch of them. While the flash has
//! work, one of the workers keeps polling it.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hashlink::LinkedHashSet;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;

use super::connection::{Connection, Next};
use super::limits::{MAX_BUFFER_BYTES, MAX_CONNECTIONS, SLOW, USUAL_BUFFER_BYTES};
use super::operations::{Service, Sockets};
use crate::cache::since_1970;
use crate::turnstile::Client;
use crate::{Error, Result};

const MAIL: Token = Token(usize::MAX);
/// When all places are taken, a connection that has made no request for this long gives way to a new one.
const IDLE: Duration = Duration::from_secs(10);
const BATCH: usize = 32;

pub struct Shared {
    /// With the worker that is polling the flash.
    pub service: Mutex<(Service, Option<usize>)>,
    pub sockets: Arc<Sockets>,
    /// A client's number, modulo their count, says whose it is.
    pub mailboxes: Vec<Mailbox>,
    pub is_stopping: AtomicBool,
}

pub struct Mailbox {
    waker: Waker,
    /// New connections, and clients that the cache has woken.
    mail: Mutex<(Vec<TcpStream>, Vec<Client>)>,
    /// Its connections, with those in the mail.
    pub load: AtomicUsize,
}

impl Mailbox {
    pub fn new(poll: &Poll) -> io::Result<Self> {
        Ok(Self {
            waker: Waker::new(poll.registry(), MAIL)?,
            mail: Mutex::default(),
            load: 0.into(),
        })
    }

    pub fn wake(&self) {
        self.waker.wake().ok();
    }

    pub fn give(&self, stream: TcpStream) {
        self.load.fetch_add(1, Relaxed);
        self.mail.lock().0.push(stream);
        self.wake();
    }

    fn tell(&self, client: Client) {
        let woken = &mut self.mail.lock().1;
        if woken.is_empty() {
            self.wake();
        }
        woken.push(client);
    }
}

pub struct Worker<'a> {
    shared: &'a Shared,
    number: usize,
    poll: Poll,
    connections: HashMap<Client, Connection>,
    ready: LinkedHashSet<Client>,
    /// The cache has yet to forget these.
    closed: Vec<Client>,
    next_client: Client,
    buffer_bytes: usize,
    polls_flash: bool,
}

impl<'a> Worker<'a> {
    pub fn new(shared: &'a Shared, number: usize, poll: Poll) -> Self {
        Self {
            shared,
            number,
            poll,
            connections: HashMap::default(),
            ready: LinkedHashSet::new(),
            closed: Vec::new(),
            next_client: number as Client,
            buffer_bytes: 0,
            // The cache may have left work to the flash as it opened.
            polls_flash: true,
        }
    }

    pub fn run(mut self) -> Result<()> {
        let (mut events, mut scratch) =
            (Events::with_capacity(MAX_CONNECTIONS), vec![0; USUAL_BUFFER_BYTES]);
        while !self.shared.is_stopping.load(Relaxed) {
            let has_work = self.polls_flash || !self.ready.is_empty() || !self.closed.is_empty();
            let timeout =
                has_work.then_some(Duration::ZERO).or(self.is_over_limit().then_some(SLOW / 10));
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return Err(Error::Waiting(error));
                }
                _ => {}
            }
            let now = Instant::now();
            for event in &events {
                let client = event.token().0 as Client;
                if let Some(connection) = self.connections.get_mut(&client) {
                    connection.note(event);
                    self.ready.replace(client);
                } else if event.token() == MAIL {
                    let (streams, woken) = std::mem::take(&mut *self.mailbox().mail.lock());
                    self.ready.extend(woken);
                    streams.into_iter().for_each(|stream| self.admit(stream, now));
                }
            }
            self.serve_batch(&mut scratch, now)?;
            while self.is_over_limit() && self.evict(|it| it.is_slow(now)) {}
        }
        Ok(())
    }

    fn is_over_limit(&self) -> bool {
        self.buffer_bytes > MAX_BUFFER_BYTES / self.shared.mailboxes.len()
    }

    fn mailbox(&self) -> &'a Mailbox {
        &self.shared.mailboxes[self.number]
    }

    /// Does something with a connection, if it is still open, and keeps count of its buffers.
    fn with<T>(&mut self, client: Client, work: impl FnOnce(&mut Connection) -> T) -> Option<T> {
        let connection = self.connections.get_mut(&client)?;
        self.buffer_bytes -= connection.session.buffer_bytes();
        let result = work(connection);
        self.buffer_bytes += connection.session.buffer_bytes();
        Some(result)
    }

    fn serve_batch(&mut self, scratch: &mut [u8], now: Instant) -> Result<()> {
        let batch: Vec<_> = std::iter::from_fn(|| self.ready.pop_front()).take(BATCH).collect();
        let received =
            batch.iter().filter_map(|&client| self.with(client, |it| it.receive(scratch)));
        let received: usize = received.sum();
        self.shared.sockets.bytes_read.fetch_add(received as u64, Relaxed);
        if !self.use_cache(&batch, now)? && batch.is_empty() && self.polls_flash {
            // The flash may be another process, which needs a core.
            std::thread::yield_now();
        }
        let mut all_sent = 0;
        for client in batch {
            let (sent, next) = self.with(client, Connection::send).unwrap_or((0, Next::Event));
            all_sent += sent as u64;
            match next {
                Next::AnotherTurn => drop(self.ready.insert(client)),
                Next::Event => {}
                Next::Close => self.close(client),
            }
        }
        self.shared.sockets.bytes_written.fetch_add(all_sent, Relaxed);
        Ok(())
    }

    /// Runs the batch's requests, and the flash. Returns whether the flash finished anything.
    fn use_cache(&mut self, batch: &[Client], now: Instant) -> Result<bool> {
        let (shared, mut guard) = (self.shared, self.shared.service.lock());
        let (service, poller) = &mut *guard;
        service.cache.set_now(since_1970().as_secs() as u32);
        self.closed.drain(..).for_each(|client| service.cache.forget(client));
        for &client in batch {
            self.with(client, |connection| connection.run(service, now)).transpose()?;
        }
        let has_news = service.cache.poll()?;
        let (in_batch, others): (Vec<_>, _) =
            service.cache.take_woken().into_iter().partition(|it| batch.contains(it));
        for client in in_batch {
            self.with(client, |connection| connection.run(service, now)).transpose()?;
        }
        for client in others.into_iter().chain(service.cache.take_woken()) {
            match client as usize % shared.mailboxes.len() {
                own if own == self.number => drop(self.ready.insert(client)),
                other => shared.mailboxes[other].tell(client),
            }
        }
        if poller.is_none_or(|it| it == self.number) {
            *poller = service.cache.is_busy().then_some(self.number);
        }
        self.polls_flash = *poller == Some(self.number);
        Ok(has_news)
    }

    /// Closes the one of some connections that has gone longest without a request. Returns whether there was one.
    fn evict(&mut self, is_candidate: impl Fn(&Connection) -> bool) -> bool {
        let candidates = self.connections.iter().filter(|(_, connection)| is_candidate(connection));
        let Some((_, client)) = candidates.map(|(&client, it)| (it.active_at, client)).min() else {
            return false;
        };
        self.shared.sockets.evicted.fetch_add(1, Relaxed);
        self.close(client);
        true
    }

    fn close(&mut self, client: Client) {
        self.buffer_bytes -=
            self.connections.remove(&client).map_or(0, |it| it.session.buffer_bytes());
        self.closed.push(client);
        self.mailbox().load.fetch_sub(1, Relaxed);
        self.shared.sockets.open.fetch_sub(1, Relaxed);
    }

    fn admit(&mut self, mut stream: TcpStream, now: Instant) {
        let (workers, sockets) = (self.shared.mailboxes.len(), &self.shared.sockets);
        let has_place = self.connections.len() < (MAX_CONNECTIONS + self.number) / workers
            || self.evict(|it| it.session.requests() == 0)
            || self.evict(|it| now - it.active_at > IDLE);
        let (client, interest) = (self.next_client, Interest::READABLE | Interest::WRITABLE);
        if !has_place
            || self.poll.registry().register(&mut stream, Token(client as usize), interest).is_err()
        {
            stream.write_all(b"ERROR Too many open connections\r\n").ok();
            self.mailbox().load.fetch_sub(1, Relaxed);
            sockets.refused.fetch_add(1, Relaxed);
            return;
        }
        stream.set_nodelay(true).ok();
        self.connections.insert(client, Connection::new(stream, client, now));
        self.next_client += workers as Client;
        sockets.accepted.fetch_add(1, Relaxed);
        sockets.open.fetch_add(1, Relaxed);
    }
}
