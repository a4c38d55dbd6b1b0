//! Telling the daemon why a call goes to the kernel.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::memory::FallbackReason;

use super::{Fallback, Lease};
use crate::client::Channel;

/// While it lasts, the daemon counts this process's kernel requests under its reason.
pub struct Explanation(Arc<Channel>, FallbackReason);

impl Drop for Explanation {
    fn drop(&mut self) {
        if let Some(shared) = self.0.shared() {
            shared.word(self.1.threads()).fetch_sub(1, Relaxed);
        }
    }
}

impl Lease {
    pub fn explain(&self, reason: FallbackReason) -> Explanation {
        if let Some(shared) = self.client.channel.shared() {
            shared.word(reason.threads()).fetch_add(1, Relaxed);
        }
        Explanation(Arc::clone(&self.client.channel), reason)
    }

    /// Why a call that the lease does not allow is not served.
    #[cold]
    pub(super) fn refusal(&self, file: BorrowedFd, write: bool) -> Fallback {
        match self.standing() {
            Err(stale) => stale,
            Ok(shared) if self.comes_back(file, shared) => Fallback::Stale,
            Ok(_) if write && self.can_append => Fallback::Kernel(FallbackReason::Append),
            // The daemon knows if the reason is the page cache, and never sees a call on a wrong open.
            Ok(_) if write => Fallback::Kernel(FallbackReason::FileSizeLimit),
            Ok(_) => Fallback::UNSURE,
        }
    }
}
