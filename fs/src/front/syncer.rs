//! Linux does not tell a FUSE daemon of `sync` or `syncfs`. The library does, and for programs
//! without it this syncs whatever has grown.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::daemon::Daemon;

pub struct Syncer {
    daemon: Arc<Daemon>,
    thread: Option<JoinHandle<()>>,
}

impl Syncer {
    pub fn start(daemon: &Arc<Daemon>) -> io::Result<Self> {
        let own = Arc::clone(daemon);
        let thread = thread::Builder::new().name("sync".into()).spawn(move || {
            while own.sync_alarm.wait() {
                // A failure has been logged, and there is no caller to tell.
                own.with_store(|store| if store.is_sync_due() { store.sync_all() } else { Ok(()) })
                    .ok();
            }
        })?;
        Ok(Self { daemon: Arc::clone(daemon), thread: Some(thread) })
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        self.daemon.sync_alarm.stop();
        // If it panicked, that has been printed already.
        self.thread.take().map(JoinHandle::join);
    }
}
