//! Linux does not tell a FUSE daemon of `sync` or `syncfs`. The library does, and for programs
//! without it this syncs whatever has grown.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Daemon;
use crate::open::Files;

/// It leaves half of the promised second for the sync itself.
const DELAY: Duration = Duration::from_millis(500);

/// Lets the thread sleep for as long as nothing grows.
#[derive(Default)]
pub struct Alarm {
    is_set: AtomicBool,
    is_stopping: Mutex<bool>,
    changed: Condvar,
}

impl Alarm {
    pub fn set(&self) {
        if !self.is_set.load(SeqCst) && !self.is_set.swap(true, SeqCst) {
            let _not_about_to_sleep = self.is_stopping.lock();
            self.changed.notify_one();
        }
    }

    /// Returns false if the daemon is stopping instead.
    fn wait(&self) -> bool {
        let mut is_stopping = self.is_stopping.lock();
        self.changed.wait_while(&mut is_stopping, |stops| !*stops && !self.is_set.load(SeqCst));
        self.changed.wait_while_for(&mut is_stopping, |stops| !*stops, DELAY);
        self.is_set.store(false, SeqCst);
        !*is_stopping
    }
}

pub struct Syncer {
    daemon: Arc<Daemon>,
    thread: Option<JoinHandle<()>>,
}

impl Syncer {
    pub fn start(daemon: &Arc<Daemon>) -> io::Result<Self> {
        let own = Arc::clone(daemon);
        let thread = thread::Builder::new().name("sync".into()).spawn(move || {
            while own.sync_alarm.wait() {
                // It fails only if the device has, which the relay reports.
                own.with_files(Files::sync_growth).ok();
            }
        })?;
        Ok(Self { daemon: Arc::clone(daemon), thread: Some(thread) })
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        *self.daemon.sync_alarm.is_stopping.lock() = true;
        self.daemon.sync_alarm.changed.notify_one();
        // If it panicked, that has been printed already.
        self.thread.take().map(JoinHandle::join);
    }
}
