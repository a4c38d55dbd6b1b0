//! A read or write in two halves, for a request that one command can serve.

use std::os::fd::BorrowedFd;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::{Command, Operation};
use rustix::time::ClockId;

use super::{Fallback, Lease, total};
use crate::Buffer;
use crate::channel::{nanoseconds, needs_waking};
use crate::daemon::Identity;
use crate::flights::Flight;

impl Lease {
    /// The file that the lease is on. Only the first call asks the kernel.
    pub fn identity(&self, file: BorrowedFd) -> Result<Identity, Fallback> {
        let identity = self.identity.get_or_init(|| Identity::of(file));
        self.standing()?;
        identity.ok_or(Fallback::UNSURE)
    }

    /// DMA memory of this lease's channel, if there is room.
    pub fn buffer(&self, length: usize) -> Option<Buffer> {
        self.client.buffer_if_free(length)
    }

    /// The command for a whole request, with its extent granted. `Kernel` also stands for a request
    /// that `read` or `write` could serve in several commands.
    pub fn plan(
        &self,
        file: BorrowedFd,
        operation: Operation,
        wanted: usize,
        offset: u64,
    ) -> Result<Command, Fallback> {
        let write = operation == Operation::Write;
        let shared = self.admit(file, write)?;
        let mut length = total([wanted].into_iter(), offset).ok_or(Fallback::UNSURE)? as u64;
        let inside = self.size(file, offset + length)?.saturating_sub(offset);
        // Growth must follow its data, and nobody may be there to publish it when a flight ends.
        if write && length > inside {
            return Err(Fallback::UNSURE);
        }
        length = length.min(inside);
        let known = || self.known_extent(offset);
        if length > 0 && known().is_none() && (write || self.known_hole(shared, offset).is_none()) {
            self.ask_for_grant(file, offset, length, write)?;
        }
        let extent = known().filter(|extent| length <= extent.end - offset);
        let command = extent.and_then(|extent| Command::global(operation, extent.address, length));
        // No thread is waiting yet, so `Auto` has nothing to gain from an interrupt.
        Ok(command
            .ok_or(Fallback::UNSURE)?
            .completing_by(self.client.waiting.completion(shared, operation, 0)))
    }

    /// Rings a planned command on a buffer of at least its length, or gives the buffer back.
    pub fn launch(
        &self,
        file: BorrowedFd,
        command: Command,
        buffer: Buffer,
    ) -> Result<Flight, Buffer> {
        let channel = &self.client.channel;
        let _no_new_grants = channel.gate.read().unwrap_or_else(PoisonError::into_inner);
        let shared = match self.standing() {
            Ok(shared) if std::sync::Arc::ptr_eq(&buffer.channel, channel) => shared,
            _ => return Err(buffer),
        };
        if command.operation() == Operation::Write {
            shared.word(self.slot.written_at()).store(nanoseconds(ClockId::Realtime), Relaxed);
        }
        let flight = Flight::start(buffer, command, self.number, self.syncs());
        if needs_waking(shared, command.completion()) {
            channel.wake_relay(file);
        }
        Ok(flight)
    }

    /// Whether a flight set out under this lease, and it still stands.
    pub fn covers(&self, flight: &Flight) -> bool {
        flight.lease == self.number && self.standing().is_ok()
    }
}
