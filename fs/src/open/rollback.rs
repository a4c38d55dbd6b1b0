//! Linux undoes a failed asynchronous write by cutting the file to the size that it knows. That would
//! cut off what direct writes have added since, and the request looks like any `ftruncate`.

use std::time::Duration;
use std::{iter, thread};

use rustix::io::Errno;

use super::{Files, HandleId};
use crate::Outcome;
use crate::format::Ino;
use crate::process::{self, Awake};

const FIRST_PAUSE: Duration = Duration::from_micros(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);
/// About a minute's worth.
const LOOKS: usize = 6000;

/// What tells a rollback from a truncation, and how far one may go.
#[derive(Default)]
pub(super) struct Sizes {
    /// The size that the kernel last heard of.
    known_to_kernel: u64,
    /// The furthest that a write has reached behind the kernel's back since the last cut.
    pub unseen_end: u64,
    /// Whose write beyond `known_to_kernel` last failed. The kernel allows one such write at a time.
    failed_thread: Option<u32>,
}

impl Sizes {
    pub fn new(known_to_kernel: u64) -> Self {
        Self { known_to_kernel, ..Self::default() }
    }
}

/// A cut that would take direct writes with it, and that may be a rollback.
pub struct Doubt {
    handle: HandleId,
    size: u64,
    thread: u32,
    has_failed: bool,
}

impl Doubt {
    fn is_rollback(&self) -> Result<bool, Awake> {
        // A write from a bad buffer fails unseen, and io_uring's workers also run real truncations.
        match process::is_io_worker(self.thread) {
            true if self.has_failed => Ok(true),
            true => process::is_writing(self.thread),
            false => process::is_submitting(self.thread),
        }
    }

    /// Whether it is a rollback. On a busy machine the thread can take long to get a core and fall
    /// asleep. If it never does the cut fails, since a guess could lose data.
    pub fn wait(&self) -> Outcome<bool> {
        iter::successors(Some(FIRST_PAUSE), |&pause| Some(LONGEST_PAUSE.min(2 * pause)))
            .take(LOOKS)
            .find_map(|pause| {
                thread::sleep(pause);
                self.is_rollback().ok()
            })
            .ok_or(Errno::INTR)
    }
}

impl Files {
    /// A reply is about to change the size that the kernel knows.
    pub fn note_kernel_size(&mut self, ino: Ino, change: impl FnOnce(u64) -> u64) {
        if let Some(file) = self.open.get_mut(&ino) {
            file.sizes.known_to_kernel = change(file.sizes.known_to_kernel);
        }
    }

    pub fn note_failed_write(&mut self, ino: Ino, end: u64, thread: u32) {
        if let Some(file) = self.open.get_mut(&ino).filter(|it| end > it.sizes.known_to_kernel) {
            file.sizes.failed_thread = Some(thread);
        }
    }

    /// A thread's `ftruncate`, or the rollback of its write. If it is too early to tell which, the
    /// file stays as it is until the doubt is [resolved](Self::resolve).
    pub fn truncate_open(
        &mut self,
        handle: HandleId,
        size: u64,
        thread: u32,
    ) -> Outcome<Option<Doubt>> {
        let ino = self.handle(handle)?.ino;
        let sizes = self.final_sizes(ino)?;
        let has_failed = sizes.failed_thread.take() == Some(thread);
        if size >= sizes.unseen_end {
            return self.truncate(ino, size).map(|()| None);
        }
        let doubt = Doubt { handle, size, thread, has_failed };
        match doubt.is_rollback() {
            Ok(is_rollback) => self.resolve(&doubt, is_rollback).map(|()| None),
            Err(Awake) => Ok(Some(doubt)),
        }
    }

    pub fn resolve(&mut self, doubt: &Doubt, is_rollback: bool) -> Outcome<()> {
        let ino = self.handle(doubt.handle)?.ino;
        let kept = if is_rollback { self.final_sizes(ino)?.unseen_end } else { 0 };
        self.truncate(ino, doubt.size.max(kept))
    }

    /// Ends the file's leases, which could move `unseen_end`.
    fn final_sizes(&mut self, ino: Ino) -> Outcome<&mut Sizes> {
        self.end_leases(ino, |_| true)?;
        Ok(&mut self.open.get_mut(&ino).expect("a handle's file is open").sizes)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_doubt_lasts_until_its_thread_sleeps() {
        let thread = rustix::thread::gettid().as_raw_pid() as u32;
        let doubt = Doubt { handle: 0, size: 0, thread, has_failed: false };
        let [is_spinning, has_spun] = [(); 2].map(|()| AtomicBool::new(false));
        let seen = thread::scope(|threads| {
            let daemon = threads.spawn(|| {
                while !is_spinning.load(SeqCst) {
                    thread::yield_now();
                }
                (doubt.wait(), has_spun.load(SeqCst))
            });
            let started = Instant::now();
            is_spinning.store(true, SeqCst);
            while started.elapsed() < 20 * LONGEST_PAUSE {}
            has_spun.store(true, SeqCst);
            daemon.join().unwrap()
        });
        assert_eq!(seen, (Ok(false), true));
    }
}
