use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::str::FromStr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockWriteGuard};

use moneta_abi::control::Call;
use moneta_abi::{Completion, Operation, SharedMemory, Status, Tag, memory};
use rustix::time::Timespec;

use crate::channel::{Tags, note_if_gone};
use crate::daemon::{Daemon, call};
use crate::mapping::Mapping;

/// How a thread waits for its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Waiting {
    /// `Dma` if the request should end sooner than a sleeping thread would wake, and otherwise `Sleep`.
    #[default]
    Auto,
    /// Spin until the device writes the status.
    Dma,
    /// Spin until the daemon forwards the device's interrupt.
    Forward,
    /// Sleep until the daemon forwards the device's interrupt.
    Sleep,
}

/// Each mode's name in [`Waiting::VARIABLE`].
pub const WAITING_NAMES: [(&str, Waiting); 4] = [
    ("auto", Waiting::Auto),
    ("dma", Waiting::Dma),
    ("forward", Waiting::Forward),
    ("sleep", Waiting::Sleep),
];

impl Waiting {
    /// The environment variable from which the preload library takes its choice.
    pub const VARIABLE: &str = "MONETA_COMPLETION";

    #[inline]
    pub(crate) fn completion(
        self,
        shared: &SharedMemory,
        operation: Operation,
        bytes: usize,
    ) -> Completion {
        let writes = operation == Operation::Write;
        let limit = if writes { memory::SPIN_WRITE_BYTES } else { memory::SPIN_READ_BYTES };
        match self {
            Self::Auto if bytes as u64 <= shared.word(limit).load(Relaxed) => Completion::Dma,
            Self::Dma => Completion::Dma,
            Self::Forward => Completion::Forward,
            Self::Auto | Self::Sleep => Completion::Sleep,
        }
    }
}

impl FromStr for Waiting {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let mode =
            WAITING_NAMES.into_iter().find_map(|(known, mode)| (known == name).then_some(mode));
        mode.ok_or("the completion modes are auto, dma, forward and sleep")
    }
}

/// A hardware channel of one array. Clones share it, and any number of threads may use it.
///
/// In a forked child its files go through the kernel; attach again there for a channel of the
/// child's own.
#[derive(Clone)]
pub struct Client {
    pub(crate) channel: Arc<Channel>,
    pub(crate) waiting: Waiting,
}

pub(crate) struct Channel {
    pub daemon: Daemon,
    pub key: u64,
    pub tags: Tags,
    /// Writes share this, and calls that gain grants or lease slots take it alone. A write that set
    /// out under a lease that has since ended so finds its blocks revoked, never granted anew to
    /// another file of this process.
    pub gate: RwLock<()>,
    /// The tags of writes whose threads have left the gate without waiting for them.
    pub unattended_writes: AtomicU64,
    /// Held by the thread that is using the mailbox for growth.
    pub mailbox: Mutex<()>,
    mapping: Mapping,
}

impl Client {
    /// Takes a channel of the array that holds `file`, which may be any open file or directory in it.
    pub fn attach(file: impl AsFd) -> io::Result<Self> {
        let unsupported = || {
            io::Error::new(io::ErrorKind::Unsupported, "the file is not on a mounted Moneta array")
        };
        Ok(Self::attach_to(Daemon::serving(file.as_fd()).ok_or_else(unsupported)?, false)?)
    }

    #[doc(hidden)]
    pub fn attach_to(daemon: Daemon, preload: bool) -> rustix::io::Result<Self> {
        let (key, memory, device) = daemon.connect()?.attach(preload)?;
        let channel = Channel {
            daemon,
            key,
            tags: Tags::default(),
            gate: RwLock::new(()),
            unattended_writes: AtomicU64::new(0),
            mailbox: Mutex::new(()),
            mapping: Mapping::new(&memory, device)?,
        };
        Ok(Self { channel: Arc::new(channel), waiting: Waiting::default() })
    }

    /// The same channel, with another way to wait for the files wrapped from now on.
    #[must_use]
    pub fn waiting(self, waiting: Waiting) -> Self {
        Self { waiting, ..self }
    }

    /// The channel's memory and key, for a client that rings its own commands.
    #[doc(hidden)]
    pub fn raw(&self) -> Option<(&SharedMemory, u64)> {
        Some((self.channel.shared()?, self.channel.key))
    }
}

impl Channel {
    /// `None` in a forked child.
    #[inline]
    pub fn shared(&self) -> Option<&SharedMemory> {
        self.mapping.shared()
    }

    /// `None` if the command will never end.
    pub fn status(&self, tag: Tag) -> Option<Status> {
        let shared = self.shared()?;
        let status = Status::from_code(shared.word(memory::status(tag)).load(SeqCst))?;
        (status != Status::Pending || shared.word(memory::CLOSED).load(SeqCst) == 0)
            .then_some(status)
    }

    /// Also finds out if the daemon has died.
    pub fn wake_relay(&self, file: BorrowedFd) {
        if let (Err(error), Some(shared)) = (call(file, Call::Wake), self.shared()) {
            note_if_gone(shared, error);
        }
    }

    /// Takes the gate alone, once no write is in the device. `file` is any open file of the mount.
    pub fn without_writes(&self, file: BorrowedFd) -> RwLockWriteGuard<'_, ()> {
        const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000 };
        const PAUSES_PER_CHECK: u64 = 1000;
        let alone = self.gate.write().unwrap_or_else(PoisonError::into_inner);
        let is_pending = |tag| self.status(tag) == Some(Status::Pending);
        let is_writing = || Tag::each_in(self.unattended_writes.load(SeqCst)).any(is_pending);
        for pauses in (1_u64..).take_while(|_| is_writing()) {
            _ = rustix::thread::nanosleep(&PAUSE);
            if pauses.is_multiple_of(PAUSES_PER_CHECK) {
                self.wake_relay(file);
            }
        }
        alone
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if let Some(shared) = self.shared() {
            shared.word(memory::ABANDONED).store(1, Relaxed);
        }
    }
}
