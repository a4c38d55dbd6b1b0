//! A session on its socket.

use std::io::{ErrorKind, Read, Write};
use std::time::Instant;

use mio::event::Event;
use mio::net::TcpStream;

use super::limits::{LARGE_BUFFER_BYTES, SLOW};
use super::operations::Service;
use super::session::{Pause, Session};
use crate::Result;
use crate::turnstile::Client;

/// What a connection needs next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    AnotherTurn,
    /// From its socket, or from the cache.
    Event,
    Close,
}

pub struct Connection {
    stream: TcpStream,
    pub session: Session,
    pause: Pause,
    /// The socket reports only changes, so these remember what it has said.
    may_read: bool,
    may_write: bool,
    has_hung_up: bool,
    /// When it last finished a request, or else connected.
    pub active_at: Instant,
    /// Since when its client has kept its buffers large.
    held_since: Option<Instant>,
}

impl Connection {
    pub fn new(stream: TcpStream, client: Client, now: Instant) -> Self {
        let (session, pause) = (Session::new(client), Pause::NeedsInput);
        Self {
            stream,
            session,
            pause,
            may_read: false,
            may_write: true,
            has_hung_up: false,
            active_at: now,
            held_since: None,
        }
    }

    pub fn note(&mut self, event: &Event) {
        self.has_hung_up |= event.is_read_closed() || event.is_error();
        self.may_read |= event.is_readable() || self.has_hung_up;
        self.may_write |= event.is_writable() || event.is_error();
    }

    /// Reads once, if the session needs that. Returns the bytes.
    pub fn receive(&mut self, scratch: &mut [u8]) -> usize {
        if self.pause != Pause::NeedsInput || !self.may_read {
            return 0;
        }
        match self.stream.read(scratch) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.may_read = false,
            // A client that has only stopped sending still gets all its replies.
            Ok(0) | Err(_) => self.pause = Pause::Ended,
            Ok(bytes) => {
                // A short read has emptied the socket, which saves asking again.
                self.may_read = bytes == scratch.len() || self.has_hung_up;
                self.session.receive(&scratch[..bytes]);
                return bytes;
            }
        }
        0
    }

    pub fn run(&mut self, service: &mut Service, now: Instant) -> Result<()> {
        if self.pause != Pause::Ended {
            let before = self.session.requests();
            self.pause = self.session.run(service)?;
            self.active_at = if self.session.requests() > before { now } else { self.active_at };
        }
        let is_held =
            self.session.buffer_bytes() > LARGE_BUFFER_BYTES && self.pause != Pause::Pending;
        self.held_since = is_held.then(|| self.held_since.unwrap_or(now).max(self.active_at));
        Ok(())
    }

    /// Its socket must be what it waits for, and not its turn.
    pub fn is_slow(&self, now: Instant) -> bool {
        let is_waiting = !self.may_write || self.pause == Pause::NeedsInput && !self.may_read;
        is_waiting
            && self.session.buffer_bytes() > LARGE_BUFFER_BYTES
            && self.held_since.is_some_and(|it| now - it > SLOW)
    }

    /// Sends what it can, and returns the bytes.
    pub fn send(&mut self) -> (usize, Next) {
        let mut sent = 0;
        while self.may_write && !self.session.output().is_empty() {
            match self.stream.write(self.session.output()) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.may_write = false,
                Ok(0) | Err(_) => return (sent, Next::Close),
                Ok(bytes) => {
                    sent += bytes;
                    self.session.note_sent(bytes);
                }
            }
        }
        let is_sent = self.session.output().is_empty();
        let next = match self.pause {
            Pause::Ended if is_sent => Next::Close,
            Pause::OutputIsFull if is_sent => Next::AnotherTurn,
            Pause::NeedsInput if self.may_read => Next::AnotherTurn,
            Pause::TurnIsOver => Next::AnotherTurn,
            _ => Next::Event,
        };
        (sent, next)
    }
}
