//! Linux does not tell a FUSE daemon of `sync` or `syncfs`. The library does, and for programs
//! without it this syncs whatever has grown.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Daemon;
use crate::open::Files;

/// It leaves half of the promised second for the sync itself.
const INTERVAL: Duration = Duration::from_millis(500);

pub struct Syncer(Option<(Sender<()>, JoinHandle<()>)>);

impl Syncer {
    pub fn start(daemon: &Arc<Daemon>) -> io::Result<Self> {
        let (daemon, (stop, stopped)) = (Arc::clone(daemon), mpsc::channel());
        let thread = thread::Builder::new().name("sync".into()).spawn(move || {
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // It fails only if the device has, which the relay reports.
                daemon.with_files(Files::sync_growth).ok();
            }
        })?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // If it panicked, that has been printed already.
            thread.join().ok();
        }
    }
}
