//! What every request's handler has at hand.

use std::sync::{Arc, Weak};
use std::thread;

use parking_lot::Mutex;

use super::listings::Listings;
use crate::front::accounts::Accounts;
use crate::front::daemon::{Daemon, STOPPED};
use crate::front::notify::Kernel;
use crate::store::{DirectPath, HandleId, Ino};
use crate::{Outcome, Store};

#[derive(Clone)]
pub struct Fuse {
    daemon: Weak<Daemon>,
    pub(super) kernel: Kernel,
    /// Held by the one thread that is dropping pages to make room.
    pub(super) dropping: Arc<Mutex<()>>,
    pub(super) listings: Arc<Mutex<Listings>>,
}

impl Fuse {
    pub fn new(daemon: &Arc<Daemon>, kernel: Kernel) -> Self {
        Self {
            daemon: Arc::downgrade(daemon),
            kernel,
            dropping: Arc::default(),
            listings: Arc::default(),
        }
    }

    /// Finishes a request that must wait, while this thread serves what it waits for. If no thread
    /// can be had, the reply that is dropped says `EIO`.
    pub(super) fn later(&self, finish: impl FnOnce(&Self) + Send + 'static) {
        let fuse = self.clone();
        thread::Builder::new().name("fuse-wait".into()).spawn(move || finish(&fuse)).ok();
    }

    /// Sends a reply on which the kernel may cut a file, once it has heard of all growth so far.
    pub(super) fn after_growth(&self, send: impl FnOnce() + Send + 'static) {
        if !self.kernel.is_being_told() {
            return send();
        }
        self.later(|fuse| {
            fuse.kernel.wait_until_told();
            send();
        });
    }

    /// Finishes a request once the stores that mappings have made to a file have arrived.
    pub(super) fn after_write_back(&self, ino: Ino, finish: impl FnOnce(&Self) + Send + 'static) {
        if self.with_store(|store| Ok(store.may_be_dirty(ino))) != Ok(true) {
            return finish(self);
        }
        self.later(move |fuse| {
            fuse.kernel.drop_pages(ino, 0..i64::MAX as u64);
            finish(fuse);
        });
    }

    pub(super) fn daemon(&self) -> Outcome<Arc<Daemon>> {
        self.daemon.upgrade().ok_or(STOPPED)
    }

    pub(super) fn with_store<T>(
        &self,
        work: impl FnOnce(&mut dyn Store) -> Outcome<T>,
    ) -> Outcome<T> {
        self.daemon()?.with_store(work)
    }

    pub(super) fn account(&self, note: impl FnOnce(&mut Accounts)) {
        if let Ok(daemon) = self.daemon() {
            note(&mut daemon.accounts.lock());
        }
    }

    pub(super) fn process(&self, handle: HandleId, thread: u32) -> Option<u32> {
        self.daemon().ok()?.accounts.lock().process(handle, thread)
    }

    pub(super) fn with_direct_path<T>(
        &self,
        work: impl FnOnce(&mut dyn DirectPath) -> Outcome<T>,
    ) -> Outcome<T> {
        self.daemon()?.with_direct_path(work)
    }
}
