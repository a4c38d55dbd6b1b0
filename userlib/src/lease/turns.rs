//! Using a [`Turn`]. `fs/src/open/turns.rs` says what turns are for.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::control::Call;
use moneta_abi::memory::{FallbackReason, LeaseSlot, Turn};
use rustix::io::Errno;
use rustix::time::Timespec;

use super::{Fallback, Lease};
use crate::client::Channel;
use crate::daemon::call;

const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000 };
/// Ten seconds' worth at least. Only a process that is stopped in a write takes so long.
const MAX_PAUSES: usize = 50_000;

/// A turn in use. It may outlast its lease.
pub struct HeldTurn {
    channel: Option<Arc<Channel>>,
    slot: LeaseSlot,
    lease: u64,
}

impl HeldTurn {
    /// For the rest of the lease.
    pub(super) fn leave_in_use(mut self) {
        self.channel = None;
    }
}

impl Drop for HeldTurn {
    fn drop(&mut self) {
        if let Some(region) = self.channel.as_ref().and_then(|channel| channel.region()) {
            let leave = |word: u64| (word >> Turn::LEASE_SHIFT == self.lease).then(|| word - 1);
            region.word(self.slot.turns()).fetch_update(SeqCst, SeqCst, leave).ok();
        }
    }
}

impl Lease {
    pub(super) fn take_turn(&self, file: BorrowedFd, turn: Turn) -> Result<HeldTurn, Fallback> {
        let (channel, slot, lease) = (&self.client.channel, self.slot, self.number);
        let enter = |word: u64| {
            let has_room = word & Turn::USERS < Turn::USERS;
            (word >> Turn::LEASE_SHIFT == lease && word & turn as u64 != 0 && has_room)
                .then(|| word + 1)
        };
        for _ in 0..MAX_PAUSES {
            if self.standing()?.word(slot.turns()).fetch_update(SeqCst, SeqCst, enter).is_ok() {
                return Ok(HeldTurn { channel: Some(Arc::clone(channel)), slot, lease });
            }
            if self.refused_turns.load(Relaxed) & turn as u64 != 0 {
                break;
            }
            match call(file, Call::TakeTurn { key: channel.key, lease, turn }) {
                Err(Errno::AGAIN) => _ = rustix::thread::nanosleep(&PAUSE),
                Err(Errno::BUSY) => break,
                answer => _ = answer?,
            }
        }
        self.refused_turns.fetch_or(turn as u64, Relaxed);
        let is_append = turn == Turn::Append;
        Err(Fallback::Kernel(if is_append {
            FallbackReason::Append
        } else {
            FallbackReason::SharedOffset
        }))
    }
}
