use std::path::Path;
use std::sync::Arc;

use moneta_driver::Relay;

use super::daemon::Daemon;
use super::mount::{self, Mount};
use super::notify::Kernel;
use super::socket::Listener;
use super::syncer::Syncer;
use crate::{Error, Store};

/// A store being served.
pub struct Server {
    daemon: Arc<Daemon>,
    mount: Mount,
    listener: Listener,
    syncer: Syncer,
    relay: Option<Relay>,
}

impl Server {
    /// Fails if this machine cannot mount anything, before any other work is done.
    pub fn check_fuse() -> Result<(), Error> {
        mount::check_fuse()
    }

    /// Mounts a store on `dir`. `image` names it in reports. `on_end` is called if serving ends by itself,
    /// because the device failed or someone unmounted it. [`stop`](Self::stop) is still needed then.
    pub fn start(
        store: Box<dyn Store>,
        image: &Path,
        dir: &Path,
        trusted_users: &[u32],
        on_end: impl Fn() + Clone + Send + 'static,
    ) -> Result<Self, Error> {
        let daemon = Arc::new(Daemon::new(store, image, trusted_users)?);
        let kernel = Kernel::default();
        let relay = daemon.access.as_ref().map(|access| {
            let on_growth = kernel.follow_growth(Arc::downgrade(&daemon));
            access.start_relay(Box::new(on_end.clone()), Box::new(on_growth))
        });
        let relay = relay.transpose()?;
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
        let cleaned = self.daemon.unmount().map_err(Error::from);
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
