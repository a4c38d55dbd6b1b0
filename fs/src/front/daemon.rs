//! What the daemon's threads share.

use std::path::Path;
use std::sync::Arc;

use moneta_abi::control::{Answer, Call};
use moneta_block::{DirectAccess, Monitor};
use moneta_driver::Counters;
use parking_lot::Mutex;

use super::accounts::Accounts;
use super::alarm::Alarm;
use crate::random::random;
use crate::store::{DirectPath, HandleId, Ino};
use crate::{Fault, Outcome, Store};

/// Locks are taken in the order of the fields.
pub struct Daemon {
    /// Names the socket.
    pub id: u64,
    /// Anyone can connect to the socket, but only those who can open the mount learn this.
    pub ticket: u64,
    /// The image's absolute path, for reports.
    pub image: String,
    /// Their processes map their doorbells.
    pub trusted_users: Vec<u32>,
    pub accounts: Mutex<Accounts>,
    /// `None` once the daemon has stopped.
    store: Mutex<Option<Box<dyn Store>>>,
    pub access: Option<Arc<dyn DirectAccess>>,
    pub monitor: Option<Arc<dyn Monitor>>,
    pub sync_alarm: Alarm,
    /// So that the log does not repeat itself.
    last_failure: Mutex<String>,
}

/// The connection to the kernel outlives the daemon while any process has a file open.
pub const STOPPED: Fault = Fault::Refused(rustix::io::Errno::IO);

impl Daemon {
    pub fn new(mut store: Box<dyn Store>, image: &Path, trusted_users: &[u32]) -> Outcome<Self> {
        let monitor = store.monitor();
        let counters = monitor.as_deref().map(Monitor::counters).transpose()?;
        Ok(Self {
            id: random(),
            ticket: random(),
            image: image.to_string_lossy().into(),
            trusted_users: trusted_users.into(),
            accounts: Mutex::new(Accounts::new(counters)),
            access: store.direct_path().map(|direct| direct.access()),
            store: Mutex::new(Some(store)),
            monitor,
            sync_alarm: Alarm::default(),
            last_failure: Mutex::default(),
        })
    }

    pub fn with_store<T>(&self, work: impl FnOnce(&mut dyn Store) -> Outcome<T>) -> Outcome<T> {
        let mut locked = self.store.lock();
        let store = locked.as_deref_mut().ok_or(STOPPED)?;
        let outcome = work(store);
        if store.is_sync_due() {
            self.sync_alarm.set();
        }
        drop(locked);
        outcome.inspect_err(|fault| self.note_fault(fault))
    }

    pub fn with_direct_path<T>(
        &self,
        work: impl FnOnce(&mut dyn DirectPath) -> Outcome<T>,
    ) -> Outcome<T> {
        self.with_store(|store| work(store.direct_path().ok_or(Fault::OPNOTSUPP)?))
    }

    pub fn counters(&self) -> Outcome<Option<Counters>> {
        let counters = self.monitor.as_deref().map(Monitor::counters).transpose();
        counters.map_err(Fault::from).inspect_err(|fault| self.note_fault(fault))
    }

    fn note_fault(&self, fault: &Fault) {
        let Fault::Io(cause) = fault else { return };
        if std::mem::replace(&mut *self.last_failure.lock(), cause.clone()) != *cause {
            log::error!("an operation has failed with an I/O error: {cause}");
        }
        // If the device has stopped, it is the relay that ends the serving.
        self.wake_relay();
    }

    fn wake_relay(&self) {
        self.access.iter().for_each(|access| access.wake_relay());
    }

    /// Answers an ioctl of the library.
    pub fn answer(&self, ino: Ino, handle: HandleId, call: Call) -> Outcome<Answer> {
        match call {
            Call::Hello => return Ok(Answer::Daemon { daemon: self.id, ticket: self.ticket }),
            Call::Wake => self.wake_relay(),
            Call::SyncAll => self.with_store(|store| store.sync_all())?,
            _ => return self.with_direct_path(|direct| direct.call(ino, handle, call)),
        }
        Ok(Answer::Done)
    }

    /// Every later request fails.
    pub fn unmount(&self) -> Outcome<()> {
        let store = self.store.lock().take();
        store.map_or(Ok(()), |mut store| store.unmount())
    }
}
