//! This process's channels and leases. A forked child finds none, and so no lock that another of its
//! parent's threads held; it starts afresh with a channel of its own.

use std::cell::Cell;
use std::ffi::c_int;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};
use std::sync::{Mutex, OnceLock, PoisonError, RwLock};

use moneta_abi::memory::FallbackReason;
use moneta_userlib::internal::{Daemon, Explanation, Fallback, Identity, Lease, WipedOnFork};
use moneta_userlib::{Client, Waiting};
use rustix::io::Errno;

use crate::descriptors::{self, Known};
use crate::leaked;

/// Descriptors whose leases are allocated together.
const GROUP: usize = 256;
/// A prime, since opens are not numbered in steps of one.
const OFFSET_LOCKS: usize = 509;
/// A lease that ends this often during one call is not worth taking again.
const MAX_LEASES: usize = 3;

struct Started {
    /// The address of this process's `Process`, or 0.
    process: WipedOnFork,
    waiting: Waiting,
}

static STARTED: OnceLock<Started> = OnceLock::new();
/// The process that this memory belongs to. A `vfork` child shares the memory but not the
/// descriptors, so it must not learn anything.
static OWNER: AtomicI32 = AtomicI32::new(0);

/// Its threads no longer have one table of descriptors, so a number does not name a file.
static IS_DIVIDED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static INSIDE: Cell<bool> = const { Cell::new(false) };
    /// `INSIDE` was set by a `vfork` child that ran on this thread's memory.
    static LENT: Cell<bool> = const { Cell::new(false) };
}

fn pid() -> i32 {
    rustix::process::getpid().as_raw_pid()
}

pub fn is_owner() -> bool {
    pid() == OWNER.load(Relaxed)
}

/// Call before descriptors are closed or replaced, and forget them only if it returns true. In a
/// `vfork` child they no longer match the parent's leases, so its I/O goes to the kernel from here on.
pub fn may_forget() -> bool {
    let is_owner = is_owner();
    if !is_owner && !INSIDE.replace(true) {
        LENT.set(true);
    }
    is_owner
}

/// Call before a thread takes a table of descriptors for itself. Unless it is the only thread, all I/O
/// goes to the kernel from here on.
pub fn unsharing_descriptors() {
    // The directory has two links, and one for each thread.
    let is_alone = || rustix::fs::stat(c"/proc/self/task").is_ok_and(|about| about.st_nlink == 3);
    if is_owner() && !is_alone() {
        IS_DIVIDED.store(true, Relaxed);
        descriptors::forget_leases();
    }
}

pub fn start() {
    extern "C" fn take_ownership() {
        OWNER.store(pid(), Relaxed);
    }
    // `moneta run` refuses a bad value. A library has nowhere of its own to complain.
    let waiting = std::env::var(Waiting::VARIABLE)
        .ok()
        .and_then(|name| name.parse().ok())
        .unwrap_or_default();
    if let Ok(process) = WipedOnFork::new() {
        STARTED.get_or_init(|| Started { process, waiting });
        take_ownership();
        // SAFETY: the handler only makes a system call and stores to an atomic.
        unsafe { libc::pthread_atfork(None, None, Some(take_ownership)) };
    }
}

type Entry = RwLock<Option<Lease>>;

struct Process {
    /// `None` for a daemon that had no channel to give.
    clients: Mutex<Vec<(Daemon, Option<Client>)>>,
    leases: Vec<OnceLock<Box<[Entry]>>>,
    /// Each open has one of these for its offset. It is taken before a lease.
    offsets: [RwLock<()>; OFFSET_LOCKS],
    spare_word: AtomicUsize,
}

/// A word that starts as 0 in each process, for `libaio`'s state. `None` until the process has had a use
/// for it, or for a lease, unless `create`.
pub fn spare_word(create: bool) -> Option<&'static AtomicUsize> {
    Some(&Process::get(create)?.spare_word)
}

impl Process {
    #[inline(always)]
    fn get(create: bool) -> Option<&'static Self> {
        // SAFETY: only this function uses the word.
        unsafe { leaked::get(&STARTED.get()?.process, create.then_some(Self::new)) }
    }

    #[cold]
    fn new() -> Self {
        Self {
            clients: Mutex::default(),
            leases: (0..descriptors::LIMIT / GROUP).map(|_| OnceLock::new()).collect(),
            offsets: [const { RwLock::new(()) }; OFFSET_LOCKS],
            spare_word: AtomicUsize::new(0),
        }
    }

    fn entry(&self, fd: c_int) -> &Entry {
        &self.leases[fd as usize / GROUP]
            .get_or_init(|| (0..GROUP).map(|_| Entry::default()).collect())[fd as usize % GROUP]
    }

    fn client(&self, daemon: Daemon) -> Option<Client> {
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        if clients.iter().any(|(known, _)| known.is_imitated_by(daemon)) {
            return None;
        }
        if !clients.iter().any(|(known, _)| *known == daemon) {
            let waiting = STARTED.get()?.waiting;
            match Client::attach_to(daemon, true) {
                // The program may yet close a file, or free some memory.
                Err(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => return None,
                client => clients.push((daemon, client.ok().map(|client| client.waiting(waiting)))),
            }
        }
        clients.iter().find(|(known, _)| *known == daemon)?.1.clone()
    }

    /// Saves the two round trips that ask who serves a file.
    fn likely_client(&self, file: BorrowedFd) -> Option<Client> {
        let file = Identity::of(file)?;
        let clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        clients.iter().rfind(|(daemon, _)| daemon.may_serve(file))?.1.clone()
    }
}

/// A descriptor that is not open may yet be opened on an array.
fn may_learn(file: BorrowedFd) -> bool {
    is_owner() && rustix::io::fcntl_getfd(file).is_ok()
}

/// Finds out what a descriptor is, and takes a lease on it if it can.
#[cold]
fn learn(file: BorrowedFd) {
    if !may_learn(file) {
        return;
    }
    let leased = || {
        let likely = Process::get(false).and_then(|process| process.likely_client(file));
        let lease = match likely.map(|client| Lease::take(&client, file)) {
            Some(Ok(lease)) => lease,
            Some(Err(Errno::BUSY | Errno::MFILE)) => return None,
            _ => {
                let daemon = Daemon::serving(file)?;
                Lease::take(&Process::get(true)?.client(daemon)?, file).ok()?
            }
        };
        let entry = Process::get(false)?.entry(file.as_raw_fd());
        *entry.write().unwrap_or_else(PoisonError::into_inner) = Some(lease);
        Some(Known::Leased)
    };
    let known = if IS_DIVIDED.load(Relaxed) { None } else { leased() };
    descriptors::learn(file.as_raw_fd(), known.unwrap_or(Known::Elsewhere));
}

/// Runs `transfer` once, if the descriptor has a lease that is at hand.
#[inline(always)]
pub fn with_ready_lease<T>(fd: c_int, transfer: impl FnOnce(&Lease) -> Option<T>) -> Option<T> {
    if descriptors::known(fd) != Known::Leased {
        return None;
    }
    let entry = &Process::get(false)?.leases[fd as usize / GROUP].get()?[fd as usize % GROUP];
    if INSIDE.replace(true) {
        return None;
    }
    let done = match &*entry.read().unwrap_or_else(PoisonError::into_inner) {
        Some(lease) => transfer(lease),
        None => None,
    };
    // `set` would not be inlined.
    INSIDE.replace(false);
    done
}

/// Has the daemon count this process's kernel requests under a reason. It waits for no lock.
pub fn explain(fd: c_int, reason: FallbackReason) -> Option<Explanation> {
    let process = Process::get(false).filter(|_| descriptors::known(fd) == Known::Leased)?;
    let entry = &process.leases[fd as usize / GROUP].get()?[fd as usize % GROUP];
    Some(entry.try_read().ok()?.as_ref()?.explain(reason))
}

/// This thread is in the library, and may take its locks.
pub struct Inside(());

impl Drop for Inside {
    fn drop(&mut self) {
        INSIDE.set(false);
    }
}

/// A direct write moves the offset before the size. Other writes do not mind, but a read or a seek to
/// the end in between would move it back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Alone,
    AmongWriters,
}

impl Inside {
    /// Fails if a signal handler has interrupted this thread in here, perhaps with a lock held.
    pub fn enter() -> Result<Self, Fallback> {
        if INSIDE.replace(true) && !(LENT.get() && is_owner()) {
            return Err(Fallback::Kernel(FallbackReason::SignalHandler));
        }
        LENT.set(false);
        Ok(Self(()))
    }

    /// Runs `work` under the descriptor's lease, taking a new one whenever it has ended. The result
    /// is never `Stale`.
    pub fn with_lease<T>(
        &self,
        file: BorrowedFd,
        mut work: impl FnMut(&Lease) -> Result<T, Fallback>,
    ) -> Result<T, Fallback> {
        let fd = file.as_raw_fd();
        let mut attempt = || match (descriptors::known(fd), Process::get(false)) {
            (Known::Elsewhere, _) => Err(Fallback::UNSURE),
            (Known::Leased, Some(process)) => {
                let lease = process.entry(fd).read().unwrap_or_else(PoisonError::into_inner);
                lease.as_ref().map_or(Err(Fallback::Stale), &mut work)
            }
            _ => Err(Fallback::Stale),
        };
        for _ in 0..MAX_LEASES {
            match attempt() {
                Err(Fallback::Stale) => learn(file),
                result => return result,
            }
        }
        attempt().map_err(
            |fallback| if fallback == Fallback::Stale { Fallback::UNSURE } else { fallback },
        )
    }

    /// Runs `work` when no other thread's use of an open's offset is in its way.
    pub fn with_offset<T>(&self, open: u64, sharing: Sharing, work: impl FnOnce() -> T) -> T {
        let lock = Process::get(false).map(|it| &it.offsets[open as usize % OFFSET_LOCKS]);
        let _alone = lock.filter(|_| sharing == Sharing::Alone).map(RwLock::write);
        let _among = lock.filter(|_| sharing == Sharing::AmongWriters).map(RwLock::read);
        work()
    }
}

/// [`Inside::with_lease`], for a thread that is not inside yet.
pub fn with_lease<T>(
    file: BorrowedFd,
    work: impl FnMut(&Lease) -> Result<T, Fallback>,
) -> Result<T, Fallback> {
    Inside::enter()?.with_lease(file, work)
}
