//! The daemon: a FUSE mount, a socket, the doorbell relay and a delayed sync, each on a thread of its own.

mod accounts;
mod calls;
mod describe;
mod fuse;
mod mount;
mod notify;
mod shares;
mod socket;
mod stats;
mod syncer;

use std::path::Path;
use std::sync::Arc;

use moneta_driver::{Driver, Relay};
use parking_lot::Mutex;
use rustix::io::Errno;

pub use mount::clear_stale_mount;
pub use socket::send;
pub use stats::{ProcessStats, Stats};

use crate::open::Files;
use crate::{Error, Outcome};
use accounts::Accounts;
use mount::Mount;
use notify::Kernel;
use socket::Listener;
use syncer::{Alarm, Syncer};

/// What the threads share. Locks are taken in the order of the fields.
struct Daemon {
    /// Names the socket.
    id: u64,
    /// Anyone can connect to the socket, but only those who can open the mount learn this.
    ticket: u64,
    /// The image's absolute path, for reports.
    image: String,
    /// Their processes map their doorbells.
    trusted_users: Vec<u32>,
    accounts: Mutex<Accounts>,
    /// `None` once the daemon has stopped.
    files: Mutex<Option<Files>>,
    driver: Driver,
    sync_alarm: Alarm,
}

impl Daemon {
    fn with_files<T>(&self, work: impl FnOnce(&mut Files) -> Outcome<T>) -> Outcome<T> {
        let mut locked = self.files.lock();
        let files = locked.as_mut().ok_or(Errno::IO)?;
        let outcome = work(files);
        if files.volume.is_sync_due() {
            self.sync_alarm.set();
        }
        drop(locked);
        if matches!(outcome, Err(Errno::IO)) {
            // It is the one to report a device that has failed.
            self.driver.wake_relay();
        }
        outcome
    }
}

/// A file system being served.
pub struct Server {
    daemon: Arc<Daemon>,
    mount: Mount,
    listener: Listener,
    syncer: Syncer,
    relay: Relay,
}

impl Server {
    /// Fails if this machine cannot mount anything, before any other work is done.
    pub fn check_fuse() -> Result<(), Error> {
        mount::check_fuse()
    }

    /// Mounts the device's file system on `dir`. `on_end` is called if serving ends by itself,
    /// because the device failed or someone unmounted it. [`stop`](Self::stop) is still needed then.
    pub fn start(
        driver: Driver,
        image: &Path,
        dir: &Path,
        trusted_users: &[u32],
        on_end: impl Fn() + Clone + Send + 'static,
    ) -> Result<Self, Error> {
        let files = Mutex::new(Some(Files::mount(driver.clone())?));
        let accounts = Mutex::new(Accounts::new(driver.lock().counters()?));
        let daemon = Arc::new(Daemon {
            id: crate::random(),
            ticket: crate::random(),
            image: image.to_string_lossy().into(),
            trusted_users: trusted_users.into(),
            accounts,
            files,
            driver,
            sync_alarm: Alarm::default(),
        });

        let kernel = Kernel::default();
        let on_growth = kernel.follow_growth(Arc::downgrade(&daemon));
        let relay = daemon.driver.start_relay_with(on_end.clone(), on_growth);
        let relay = relay.map_err(|error| Error::System { what: "start the relay", error })?;
        let listener = Listener::start(&daemon)
            .map_err(|error| Error::System { what: "listen for clients", error })?;
        let syncer = Syncer::start(&daemon)
            .map_err(|error| Error::System { what: "start a thread", error })?;
        let mount = Mount::start(&daemon, kernel, dir, on_end)?;
        Ok(Self { daemon, mount, listener, syncer, relay })
    }

    /// If no `moneta run` is using the mount, refuses any more, and returns true.
    pub fn close_if_unwatched(&self) -> bool {
        self.daemon.accounts.lock().close_if_unwatched()
    }

    /// Unmounts, and leaves the image clean. Programs that still have files open get errors.
    pub fn stop(self) -> Result<(), Error> {
        let unmounted = self.mount.stop();
        drop((self.listener, self.syncer));
        let files = self.daemon.files.lock().take();
        let cleaned = files.map_or(Ok(()), Files::unmount);
        drop(self.relay);
        // The FUSE thread holds the daemon only for a request, and each now fails at once. It must
        // let go of the device before the exit: dropping that is what finishes a waveform.
        let mut daemon = self.daemon;
        while let Err(shared) = Arc::try_unwrap(daemon) {
            daemon = shared;
            std::thread::yield_now();
        }
        cleaned.and(unmounted)
    }
}
