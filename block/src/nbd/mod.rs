//! The block export: a disk as a network block device.
//!
//! The protocol is ours because no crate has all of Unix sockets, requests in parallel, FUA, trim,
//! write-zeroes and block status. It follows the NBD project's `doc/proto.md`.

mod connection;
mod engine;
mod negotiation;
mod protocol;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use socket2::{Socket, Type};

pub use engine::Totals;

use crate::listener::{Bound, next_client};
use crate::raw::Disk;
use crate::{BlockDevice, Endpoint, Error, Result};
use connection::Connection;
use engine::{Engine, Task};

/// Further clients are turned away.
const MAX_CONNECTIONS: usize = 16;
/// At a stop, clients have this long to get the replies that they are owed, and to disconnect.
const GRACE: Duration = Duration::from_secs(2);
/// They then have this long to hear that the rest has been cancelled.
const CANCELLATION: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(5);

/// A socket that is bound for a disk, and takes no clients yet.
pub struct Listener {
    bound: Bound,
    disk: Disk,
}

impl Listener {
    pub fn bind(endpoint: &Endpoint, disk: Disk) -> Result<Self> {
        Ok(Self { bound: Bound::new(endpoint, Type::STREAM)?, disk })
    }

    /// With the port that the system chose, if it was 0.
    pub fn endpoint(&self) -> &Endpoint {
        &self.bound.endpoint
    }
}

/// A disk being exported.
pub struct Export {
    bound: Bound,
    engine: JoinHandle<Result<Totals>>,
    acceptor: JoinHandle<()>,
}

impl Export {
    /// `on_end` is called if the device fails. [`stop`](Self::stop) is still needed then.
    pub fn start(
        Listener { bound, disk }: Listener,
        device: Box<dyn BlockDevice>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let engine = Engine::new(device, disk.clone())?;
        let (tasks, queue) = mpsc::channel();
        let run = move || engine.run(&queue).inspect_err(|_| on_end());
        let engine = thread::Builder::new().name("nbd-engine".into()).spawn(run);
        let engine = engine.map_err(Error::Thread)?;
        let socket = Arc::clone(&bound.socket);
        let acceptor = thread::Builder::new()
            .name("nbd-accept".into())
            .spawn(move || accept(&socket, &disk, &tasks));
        Ok(Self { bound, engine, acceptor: acceptor.map_err(Error::Thread)? })
    }

    /// Finishes the requests that it can within two seconds, and makes them stable. Later ones, and any
    /// that are left, get `NBD_ESHUTDOWN`.
    pub fn stop(self) -> Result<Totals> {
        drop(self.bound);
        self.acceptor.join().expect("the acceptor does not panic");
        self.engine.join().expect("the engine does not panic")
    }
}

fn accept(listening: &Socket, disk: &Disk, tasks: &Sender<Task>) {
    let mut clients: Vec<(Arc<Connection>, JoinHandle<()>)> = Vec::new();
    while let Some(socket) = next_client(listening) {
        clients.retain(|(_, thread)| !thread.is_finished());
        if clients.len() < MAX_CONNECTIONS {
            let client = Arc::new(Connection::new(socket, disk.clone()));
            let (served, tasks) = (Arc::clone(&client), tasks.clone());
            let thread = thread::Builder::new()
                .name("nbd-requests".into())
                .spawn(move || served.serve(&tasks));
            clients.extend(thread.map(|thread| (client, thread)));
        }
    }

    let wait_for_all = |limit: Duration| {
        let deadline = Instant::now() + limit;
        while Instant::now() < deadline && clients.iter().any(|(_, thread)| !thread.is_finished()) {
            thread::sleep(TICK);
        }
    };
    clients.iter().for_each(|(client, _)| client.refuse_new_requests());
    wait_for_all(GRACE);
    clients.iter().for_each(|(client, _)| client.cancel());
    // The device bounds this wait.
    while clients.iter().any(|(client, _)| client.has_tasks()) {
        thread::sleep(TICK);
    }
    wait_for_all(CANCELLATION);
    for (client, thread) in clients {
        client.close();
        // If it panicked, that has been printed already.
        thread.join().ok();
    }
}
