//! Calls that are not served directly, and telling the daemon why.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::memory::FallbackReason;
use rustix::io::Errno;

use super::Lease;
use crate::channel::is_gone;
use crate::client::Channel;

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

/// While it lasts, the daemon counts this process's kernel requests under its reason.
pub struct Explanation(Arc<Channel>, FallbackReason);

impl Drop for Explanation {
    fn drop(&mut self) {
        if let Some(region) = self.0.region() {
            region.word(self.1.threads()).fetch_sub(1, Relaxed);
        }
    }
}

impl Lease {
    pub fn explain(&self, reason: FallbackReason) -> Explanation {
        if let Some(region) = self.client.channel.region() {
            region.word(reason.threads()).fetch_add(1, Relaxed);
        }
        Explanation(Arc::clone(&self.client.channel), reason)
    }

    /// Why a call that the lease does not allow is not served.
    #[cold]
    pub(super) fn refusal(&self, file: BorrowedFd, write: bool) -> Fallback {
        match self.standing() {
            Err(stale) => stale,
            Ok(region) if self.comes_back(file, region) => Fallback::Stale,
            Ok(_) if write && self.can_append => Fallback::Kernel(FallbackReason::Append),
            // The daemon knows if the reason is the page cache, and never sees a call on a wrong open.
            Ok(_) if write => Fallback::Kernel(FallbackReason::FileSizeLimit),
            Ok(_) => Fallback::UNSURE,
        }
    }
}
