//! A device shared between threads, and the thread that relays clients' doorbells to it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::{Device, Growth};

/// How long the relay keeps watching the doorbells after the device has gone idle. A client that
/// pauses for less needs no system call to wake it.
const LINGER: Duration = Duration::from_millis(20);
/// For this many idle steps, a few microseconds, it does not offer its core to other threads either.
const EAGER_STEPS: u32 = 128;
/// How long a thread tries for the device before it sleeps. Most holders need less, and waking a
/// thread on another core can cost as much.
const HANDOVER: Duration = Duration::from_micros(50);

/// A handle on a device. Whichever thread holds its lock keeps the device running, so the holder's
/// own I/O needs no hand-over.
#[derive(Clone)]
pub struct Driver(Arc<Shared>);

struct Shared {
    device: Mutex<Device>,
    /// The threads that are waiting for the relay to let go of it.
    waiting: AtomicUsize,
    wanted: Condvar,
    stopping: AtomicBool,
}

impl Driver {
    pub fn new(device: Device) -> Self {
        Self(Arc::new(Shared {
            device: Mutex::new(device),
            waiting: AtomicUsize::new(0),
            wanted: Condvar::new(),
            stopping: AtomicBool::new(false),
        }))
    }

    pub fn lock(&self) -> impl std::ops::DerefMut<Target = Device> + '_ {
        self.0.device.try_lock().unwrap_or_else(|| {
            self.0.waiting.fetch_add(1, Ordering::Relaxed);
            let device = self.0.take();
            self.0.waiting.fetch_sub(1, Ordering::Relaxed);
            device
        })
    }

    /// Makes a sleeping relay look at the doorbells again. If it has backed off, this does short work for it.
    pub fn wake_relay(&self) {
        // With the lock held, this cannot run between the relay's last check and its sleep.
        let mut device = self.lock();
        if device.relay_awake
            || device.growing().is_some()
            || !device.relay_backs_off()
            || !finishes_soon(&mut device)
        {
            self.0.wanted.notify_one();
        }
    }

    /// Starts the relay. `on_failure` is called, once, if the device stops.
    pub fn start_relay(&self, on_failure: impl FnOnce() + Send + 'static) -> io::Result<Relay> {
        self.start_relay_with(on_failure, |growth| growth.answer(false))
    }

    /// As `start_relay`. The relay lets go of the device while `on_growth` runs.
    #[doc(hidden)]
    pub fn start_relay_with(
        &self,
        on_failure: impl FnOnce() + Send + 'static,
        on_growth: impl FnMut(Growth) + Send + 'static,
    ) -> io::Result<Relay> {
        let shared = Arc::clone(&self.0);
        let thread = thread::Builder::new().name("relay".into()).spawn(move || {
            if shared.relay(on_growth).is_err() {
                on_failure();
            }
        })?;
        Ok(Relay { driver: self.clone(), thread: Some(thread) })
    }
}

/// Offers the core to other threads until `ready` gives something, or for a handover's time.
fn briefly<T>(mut ready: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        match ready() {
            None if started.elapsed() < HANDOVER => thread::yield_now(),
            outcome => return outcome,
        }
    }
}

/// Returns how long it took to get the core back.
fn offer_core() -> Duration {
    let started = Instant::now();
    thread::yield_now();
    started.elapsed()
}

/// Runs the device for a handover's time. A failure is the relay's to report.
fn finishes_soon(device: &mut Device) -> bool {
    let started = Instant::now();
    loop {
        match device.step() {
            Ok(true) if started.elapsed() < HANDOVER => {}
            busy => return matches!(busy, Ok(false)),
        }
    }
}

impl Shared {
    fn take(&self) -> MutexGuard<'_, Device> {
        briefly(|| self.device.try_lock()).unwrap_or_else(|| self.device.lock())
    }

    /// Returns once the device has work, or the relay must stop.
    fn sleep(&self, device: &mut MutexGuard<'_, Device>) -> crate::Result<()> {
        while !self.stopping.load(Ordering::Relaxed)
            && !device.step()?
            && device.growing().is_none()
        {
            let Some(interval) = device.idle_interval() else {
                self.wanted.wait(device);
                break;
            };
            if !self.wanted.wait_for(device, interval).timed_out() {
                break;
            }
            // The supervisor's periodic work is no reason to linger.
            device.wake_supervisor();
            if (0..EAGER_STEPS)
                .map(|_| device.step())
                .find(|busy| !matches!(busy, Ok(true)))
                .transpose()?
                .is_none()
            {
                break;
            }
        }
        Ok(())
    }

    fn relay(&self, mut on_growth: impl FnMut(Growth)) -> crate::Result<()> {
        let mut device = self.device.lock();
        let (mut idle_steps, mut idle_since, mut absence) = (0_u32, Instant::now(), None);
        device.set_relay_awake(true);
        while !self.stopping.load(Ordering::Relaxed) {
            let mut active = device.step()? | std::mem::take(&mut device.relayed_any);
            if let Some(growth) = device.take_growth() {
                drop(device);
                on_growth(growth);
                (device, active) = (self.take(), true);
            }
            if let Some(absence) = absence.take().filter(|_| active) {
                device.back_off.note_absence(absence, Instant::now());
            }
            idle_steps = if active { 0 } else { idle_steps.saturating_add(1) };
            if idle_steps == EAGER_STEPS {
                idle_since = Instant::now();
            }
            if self.waiting.load(Ordering::Relaxed) > 0 {
                MutexGuard::unlock_fair(device);
                briefly(|| (self.waiting.load(Ordering::Relaxed) == 0).then_some(()));
                device = self.take();
            } else if idle_steps < EAGER_STEPS {
                continue;
            } else if idle_since.elapsed() < LINGER && !device.relay_backs_off() {
                let seen = std::mem::take(&mut device.relayed.count);
                device.back_off.note_seen(seen);
                drop(device);
                absence = Some(offer_core());
                device = self.take();
            } else {
                // A client rings and then reads the flag. This clears the flag and then reads the
                // doorbells, so one of the two sees the other.
                device.set_relay_awake(false);
                self.sleep(&mut device)?;
                device.set_relay_awake(true);
                // Those that came meanwhile needed a call, and saved nothing.
                (idle_steps, device.relayed.count) = (0, 0);
            }
        }
        device.set_relay_awake(false);
        Ok(())
    }
}

/// The relay thread, which stops when this is dropped.
pub struct Relay {
    driver: Driver,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.driver.0.stopping.store(true, Ordering::Relaxed);
        // After this it is asleep, or will see the flag before it sleeps.
        drop(self.driver.lock());
        self.driver.0.wanted.notify_one();
        if let Some(thread) = self.thread.take() {
            // If it panicked, that has been printed already.
            thread.join().ok();
        }
    }
}
