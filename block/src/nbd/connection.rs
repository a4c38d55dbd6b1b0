//! One client: a thread reads its requests, and another writes the replies as they come.

use std::io::{self, BufReader, Cursor, ErrorKind, Read};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::Socket;

use super::engine::{Reply, Task};
use super::negotiation::negotiate;
use super::protocol::{Features, MAX_PAYLOAD_BYTES, Refusal, RequestHeader};
use crate::raw::Disk;

/// For each step of the negotiation, and for a client to take each part of a reply.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The memory that a connection's unanswered requests may hold. Each counts as at least 1/256 of it.
const BUDGET_BYTES: u32 = 2 * MAX_PAYLOAD_BYTES;
/// How often a connection that has spent its budget looks whether its client is still there.
const HANG_UP_INTERVAL: Duration = Duration::from_millis(100);

fn cost(header: &RequestHeader) -> u32 {
    header.length.clamp(BUDGET_BYTES / 256, MAX_PAYLOAD_BYTES)
}

pub struct Connection {
    socket: Socket,
    disk: Disk,
    spent: Mutex<u32>,
    refunded: Condvar,
    is_stopping: AtomicBool,
    is_cancelled: Arc<AtomicBool>,
}

impl Connection {
    pub fn new(socket: Socket, disk: Disk) -> Self {
        let (spent, refunded, is_stopping, is_cancelled) = Default::default();
        Self { socket, disk, spent, refunded, is_stopping, is_cancelled }
    }

    /// Finishes the requests that it has, and answers any more with `NBD_ESHUTDOWN`.
    pub fn refuse_new_requests(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    /// Reads no more, and fails whatever of its work has not reached the device.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, SeqCst);
        self.socket.shutdown(Shutdown::Read).ok();
    }

    /// Whether the engine still holds a task of its own. Each shares the flag.
    pub fn has_tasks(&self) -> bool {
        Arc::strong_count(&self.is_cancelled) > 1
    }

    pub fn close(&self) {
        self.cancel();
        self.socket.shutdown(Shutdown::Both).ok();
    }

    /// Returns when the client has gone or broken the protocol, and none of its work is left.
    pub fn serve(&self, tasks: &Sender<Task>) {
        if let Ok(Some(features)) = self.negotiate() {
            let (replies, ready) = mpsc::channel();
            thread::scope(|threads| {
                let writer = thread::Builder::new()
                    .name("nbd-replies".into())
                    .spawn_scoped(threads, || self.write_replies(ready, features));
                // Only a client that has sent `NBD_CMD_DISC` is owed the rest of its work.
                if writer.and_then(|_| self.read_requests(features, tasks, &replies)).is_err() {
                    self.is_cancelled.store(true, SeqCst);
                }
                drop(replies);
            });
        }
        self.close();
    }

    fn negotiate(&self) -> io::Result<Option<Features>> {
        self.socket.set_write_timeout(Some(TIMEOUT))?;
        self.socket.set_read_timeout(Some(TIMEOUT))?;
        let features = negotiate(&mut &self.socket, &self.disk, || self.is_stopping.load(SeqCst))?;
        self.socket.set_read_timeout(None)?;
        Ok(features)
    }

    fn write_replies(&self, ready: Receiver<Reply>, features: Features) {
        for Reply { header, outcome } in ready {
            match header.write_reply(&mut &self.socket, features, &outcome).map_err(|it| it.kind())
            {
                // A client may hang up right after `NBD_CMD_DISC`, with requests still to be read.
                Ok(()) | Err(ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {}
                Err(_) => self.close(),
            }
            *self.spent.lock() -= cost(&header);
            self.refunded.notify_one();
        }
    }

    /// Succeeds at `NBD_CMD_DISC`.
    fn read_requests(
        &self,
        features: Features,
        tasks: &Sender<Task>,
        replies: &Sender<Reply>,
    ) -> io::Result<()> {
        let mut from: Box<dyn Read> = Box::new(BufReader::new(&self.socket));
        let mut will_disconnect = false;
        loop {
            let header = RequestHeader::read(&mut from)?;
            if header.is_disconnect() {
                return Ok(());
            }
            while !self.try_spend(cost(&header)) {
                if !will_disconnect && self.has_hung_up() {
                    from = Box::new(rest_to_disconnect(&header, from)?);
                    will_disconnect = true;
                }
            }

            let is_stopping = self.is_stopping.load(SeqCst) && !will_disconnect;
            let command = if is_stopping {
                Err(Refusal::Shutdown)
            } else {
                header.check(&self.disk, features)
            };
            // A client that gets its answer before it has sent its payload may give up.
            let mut payload = from.by_ref().take(header.payload_bytes().into());
            let mut data = Vec::new();
            match command {
                Ok(_) => {
                    data.resize(header.payload_bytes() as usize, 0);
                    payload.read_exact(&mut data)?;
                }
                Err(_) => drop(io::copy(&mut payload, &mut io::sink())?),
            }
            let started = command.and_then(|command| {
                let (replies, is_cancelled) = (replies.clone(), Arc::clone(&self.is_cancelled));
                tasks
                    .send(Task { header, command, data, replies, is_cancelled })
                    .or(Err(Refusal::Io))
            });
            if let Err(refusal) = started {
                replies.send(Reply { header, outcome: Err(refusal) }).ok();
            }
        }
    }

    /// Waits a little if the budget does not allow it yet.
    fn try_spend(&self, cost: u32) -> bool {
        let mut spent = self.spent.lock();
        let is_short = |spent: &mut u32| *spent + cost > BUDGET_BYTES;
        self.refunded.wait_while_for(&mut spent, is_short, HANG_UP_INTERVAL);
        let fits = !is_short(&mut spent);
        *spent += if fits { cost } else { 0 };
        fits
    }

    fn has_hung_up(&self) -> bool {
        let mut watched = [PollFd::new(&self.socket, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }
}

/// What a client that has hung up sent after `header`, which is no more than the socket held. It fails
/// unless that leads to `NBD_CMD_DISC`.
fn rest_to_disconnect(header: &RequestHeader, mut from: impl Read) -> io::Result<Cursor<Vec<u8>>> {
    let mut rest = Vec::new();
    // After the last byte comes an error, if the client left replies unread.
    from.read_to_end(&mut rest).ok();
    let (mut header, mut unread) = (*header, &rest[..]);
    while !header.is_disconnect() {
        unread = unread.get(header.payload_bytes() as usize..).unwrap_or_default();
        header = RequestHeader::read(&mut unread)?;
    }
    Ok(Cursor::new(rest))
}
