//! The ioctls through which clients reach the direct path. Every field may be hostile.

use moneta_abi::control::{Answer, Call};

use super::Daemon;
use crate::Outcome;
use crate::format::Ino;
use crate::open::HandleId;

impl Daemon {
    /// `ino` and `handle` come from the kernel. A directory's handle is 0, which names no open file.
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
                if let Some(piece) = self.with_files(|files| {
                    files.grant(handle, (key, lease), (offset, length), write)
                })? {
                    let (offset, length) = (piece.bytes.start, piece.bytes.end - piece.bytes.start);
                    return Ok(Answer::Granted { offset, length, address: piece.address });
                }
            }
            Call::RefreshSize => self.with_files(|files| files.exchange_sizes(ino))?,
            Call::WillMap => self.with_files(|files| files.note_cached(handle))?,
            Call::NeedsSize => self.with_files(|files| files.note_needing_size(handle))?,
            Call::WillAppend => self.with_files(|files| files.begin_appending(handle))?,
        }
        Ok(Answer::Done)
    }
}
