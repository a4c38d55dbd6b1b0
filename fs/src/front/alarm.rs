use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// It leaves half of the promised second for the sync itself.
const DELAY: Duration = Duration::from_millis(500);

/// Lets the thread that syncs sleep for as long as nothing grows.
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

    pub fn stop(&self) {
        *self.is_stopping.lock() = true;
        self.changed.notify_one();
    }

    /// Returns false if the daemon is stopping instead.
    pub fn wait(&self) -> bool {
        let mut is_stopping = self.is_stopping.lock();
        self.changed.wait_while(&mut is_stopping, |stops| !*stops && !self.is_set.load(SeqCst));
        self.changed.wait_while_for(&mut is_stopping, |stops| !*stops, DELAY);
        self.is_set.store(false, SeqCst);
        !*is_stopping
    }
}
