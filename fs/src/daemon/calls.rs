//! The ioctls through which clients reach the direct path. Every field may be hostile.

use moneta_abi::control::{Answer, Call};

use super::Daemon;
use crate::Outcome;
use crate::format::Ino;
use crate::open::{Files, HandleId};

impl Daemon {
    /// `ino` and `handle` come from the kernel. A directory's handle names no open file.
    pub fn answer(&self, ino: Ino, handle: HandleId, call: Call) -> Outcome<Answer> {
        match call {
            Call::Hello => return Ok(Answer::Daemon { daemon: self.id, ticket: self.ticket }),
            Call::Wake => self.driver.wake_relay(),
            Call::Lease { key } | Call::LeaseOrWait { key } => {
                let waits = call != Call::Lease { key };
                return self.with_files(|files| files.lease(handle, key, waits));
            }
            Call::Uncached { fills } => {
                self.with_files(|files| files.note_uncached(handle, fills))?
            }
            Call::Grant { key, lease, offset, length, write } => {
                return self.with_files(|files| {
                    files.grant(handle, (key, lease), (offset, length), write)
                });
            }
            Call::RefreshSize => self.with_files(|files| files.exchange_sizes(ino))?,
            Call::WillMap => self.with_files(|files| files.note_cached(handle))?,
            Call::NeedsSize => {}
            Call::WillAppend => self.with_files(|files| files.note_new_flags(handle))?,
            Call::TakeTurn { key, lease, turn } => {
                self.with_files(|files| files.take_turn(handle, (key, lease), turn))?
            }
            Call::SyncAll => self.with_files(Files::sync_all)?,
        }
        Ok(Answer::Done)
    }
}
