use moneta_abi::memory::FallbackReason;
use rustix::io::Errno;

use crate::channel::is_gone;

/// Why a call was not served directly. Any part of it that was done can safely be done again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The lease has ended. Take another.
    Stale,
    /// Make the system call, which also finds the right error.
    Kernel(FallbackReason),
    /// The daemon or the device has gone.
    Failed,
}

impl Fallback {
    pub const UNSURE: Self = Self::Kernel(FallbackReason::Unsure);
}

/// Of a call to the daemon.
impl From<Errno> for Fallback {
    fn from(error: Errno) -> Self {
        match error {
            Errno::STALE => Self::Stale,
            _ if is_gone(error) => Self::Failed,
            _ => Self::UNSURE,
        }
    }
}
