use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use moneta_abi::Operation;

use crate::flights::{Flight, Flights};
use crate::lease::Fallback;
use crate::{Buffer, File};

/// Reads and writes that run in the device while the thread goes on. Each moves a whole [`Buffer`],
/// with no copy, and comes back with the caller's `T`. They end in any order.
///
/// A write that extends its file, and what one command cannot do (a hole, a range over two extents,
/// a mapped file), is done before `submit_*` returns. Dropping the queue waits for its requests.
///
/// ```no_run
/// use moneta_userlib::{Client, Queue};
///
/// let file = std::fs::File::open("/mnt/moneta/data")?;
/// let client = Client::attach(&file)?;
/// let (file, mut queue) = (client.wrap(file), Queue::new());
/// for page in 0..32 {
///     queue.submit_read(&file, client.buffer(4096)?, page * 4096, page);
/// }
/// while let Some(done) = queue.wait() {
///     println!("page {}: {:?}", done.token, &done.buffer[..done.result?]);
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Queue<T> {
    flights: Flights<Submission<T>>,
    done: VecDeque<Completed<T>>,
}

/// A request that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completed<T> {
    pub token: T,
    pub buffer: Buffer,
    /// What `pread` or `pwrite` would have returned.
    pub result: io::Result<usize>,
}

struct Submission<T> {
    file: File,
    operation: Operation,
    offset: u64,
    token: T,
}

impl<T> AsFd for Submission<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl<T> Submission<T> {
    fn launch(&self, buffer: Buffer) -> Result<Flight, Buffer> {
        let (file, mut buffer) = (self.as_fd(), Some(buffer));
        let flight = self.file.directly(|lease| {
            let length = buffer.as_deref().map_or(0, <[u8]>::len);
            let command = lease.plan(file, self.operation, length, self.offset)?;
            let launched = lease.launch(file, command, buffer.take().ok_or(Fallback::UNSURE)?);
            launched.map_err(|unused| buffer = Some(unused)).map_err(|()| Fallback::UNSURE)
        });
        flight.ok().ok_or_else(|| buffer.expect("only a flight keeps it"))
    }

    fn land(self, flight: Flight) -> Completed<T> {
        let still_stands =
            |flight: &Flight| self.file.with_current_lease(|lease| lease.covers(flight));
        let moved = flight.land(self.as_fd(), |flight| still_stands(flight) == Some(true));
        let buffer = flight.into_buffer();
        match moved {
            Some(moved) => Completed { token: self.token, buffer, result: Ok(moved) },
            None => self.do_at_once(buffer),
        }
    }

    fn do_at_once(self, mut buffer: Buffer) -> Completed<T> {
        let result = match self.operation {
            // A forked child has lost the data, and must not seem to have moved none of it.
            _ if buffer.channel.shared().is_none() => Err(rustix::io::Errno::FAULT.into()),
            Operation::Write => self.file.write_at(&buffer, self.offset),
            _ => self.file.read_at(&mut buffer, self.offset),
        };
        Completed { token: self.token, buffer, result }
    }
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { flights: Flights::default(), done: VecDeque::new() }
    }

    /// Starts to fill `buffer` from `offset` of the file.
    pub fn submit_read(&mut self, file: &File, buffer: Buffer, offset: u64, token: T) {
        self.submit(
            Submission { file: file.share(), operation: Operation::Read, offset, token },
            buffer,
        );
    }

    /// Starts to write `buffer` at `offset` of the file.
    pub fn submit_write(&mut self, file: &File, buffer: Buffer, offset: u64, token: T) {
        self.submit(
            Submission { file: file.share(), operation: Operation::Write, offset, token },
            buffer,
        );
    }

    fn submit(&mut self, request: Submission<T>, buffer: Buffer) {
        match request.launch(buffer) {
            Ok(flight) => self.flights.push(flight, request),
            Err(buffer) => self.done.push_back(request.do_at_once(buffer)),
        }
    }

    /// A request that has ended, if there is one.
    pub fn poll(&mut self) -> Option<Completed<T>> {
        let landed = || self.flights.take_ended().map(|(flight, request)| request.land(flight));
        self.done.pop_front().or_else(landed)
    }

    /// Waits for a request to end. `None` if the queue is empty.
    pub fn wait(&mut self) -> Option<Completed<T>> {
        loop {
            if let Some(completed) = self.poll() {
                return Some(completed);
            }
            self.flights.watch()?.wait(Duration::MAX);
        }
    }

    /// The requests that have been submitted and not yet returned.
    pub fn len(&self) -> usize {
        self.flights.requests().len() + self.done.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        while self.wait().is_some() {}
    }
}
