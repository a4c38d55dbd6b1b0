//! Using a [`Token`]. `fs/src/extent/open/tokens.rs` says what tokens are for.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::control::Call;
use moneta_abi::memory::{FallbackReason, LeaseSlot, Token};
use rustix::io::Errno;
use rustix::time::Timespec;

use super::{Fallback, Lease};
use crate::client::Channel;
use crate::daemon::call;

const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000 };
/// Ten seconds' worth at least. Only a process that is stopped in a write takes so long.
const MAX_PAUSES: usize = 50_000;

/// A token in use. It may outlast its lease.
pub struct HeldToken {
    channel: Option<Arc<Channel>>,
    slot: LeaseSlot,
    lease: u64,
}

impl HeldToken {
    /// For the rest of the lease.
    pub(super) fn leave_in_use(mut self) {
        self.channel = None;
    }
}

impl Drop for HeldToken {
    fn drop(&mut self) {
        if let Some(shared) = self.channel.as_ref().and_then(|channel| channel.shared()) {
            let leave = |word: u64| (word >> Token::LEASE_SHIFT == self.lease).then(|| word - 1);
            shared.word(self.slot.tokens()).fetch_update(SeqCst, SeqCst, leave).ok();
        }
    }
}

impl Lease {
    pub(super) fn take_token(&self, file: BorrowedFd, token: Token) -> Result<HeldToken, Fallback> {
        let (channel, slot, lease) = (&self.client.channel, self.slot, self.number);
        let enter = |word: u64| {
            let has_room = word & Token::USERS < Token::USERS;
            (word >> Token::LEASE_SHIFT == lease && word & token as u64 != 0 && has_room)
                .then(|| word + 1)
        };
        for _ in 0..MAX_PAUSES {
            if self.standing()?.word(slot.tokens()).fetch_update(SeqCst, SeqCst, enter).is_ok() {
                return Ok(HeldToken { channel: Some(Arc::clone(channel)), slot, lease });
            }
            if self.refused_tokens.load(Relaxed) & token as u64 != 0 {
                break;
            }
            match call(file, Call::TakeToken { key: channel.key, lease, token }) {
                Err(Errno::AGAIN) => _ = rustix::thread::nanosleep(&PAUSE),
                Err(Errno::BUSY) => break,
                answer => _ = answer?,
            }
        }
        self.refused_tokens.fetch_or(token as u64, Relaxed);
        let is_append = token == Token::Append;
        Err(Fallback::Kernel(if is_append {
            FallbackReason::Append
        } else {
            FallbackReason::SharedOffset
        }))
    }
}
