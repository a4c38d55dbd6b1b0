//! The usual call, in under half the instructions: one buffer that fits one tag, inside the file and
//! inside an extent that has been granted. Anything else gives `None`, and is for `read` or `write`.
//! Success gives the number of direct calls of that kind that the channel had served before.

use std::os::fd::BorrowedFd;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::memory::{self, SLICE_BYTES};
use moneta_abi::{Command, Operation, SharedMemory, Status};
use rustix::time::ClockId;

use super::Lease;
use crate::channel::nanoseconds;

impl Lease {
    #[inline(always)]
    pub fn read_quickly(&self, file: BorrowedFd, buffer: &mut [u8], offset: u64) -> Option<u64> {
        let shared = self.standing().ok().filter(|_| self.can_read)?;
        let command = self.one_command(shared, Operation::Read, offset, buffer.len())?;
        let (size, _) = self.size_in_slot(shared);
        if size < offset + buffer.len() as u64 {
            return None;
        }
        let mut slot = self.client.channel.tags.take_one(shared)?;
        slot.execute(file, command, || {}).ok().filter(|&status| status == Status::Ok)?;
        // Had the lease ended first, the size and the blocks could be another file's.
        self.standing().ok()?;
        shared.read(slot.offset(), buffer);
        Some(shared.word(memory::DIRECT_READS).fetch_add(1, Relaxed))
    }

    #[inline(always)]
    pub fn write_quickly(&self, file: BorrowedFd, data: &[u8], offset: u64) -> Option<u64> {
        let no_new_grants = self.client.channel.gate.read().unwrap_or_else(PoisonError::into_inner);
        let shared = self.standing().ok().filter(|_| self.can_write && !self.syncs())?;
        let command = self.one_command(shared, Operation::Write, offset, data.len())?;
        let mut slot = self.client.channel.tags.take_one(shared)?;
        shared.write(slot.offset(), data);
        let mut time = 0;
        slot.execute(file, command, || time = nanoseconds(ClockId::Realtime))
            .ok()
            .filter(|&status| status == Status::Ok)?;
        let end = offset + data.len() as u64;
        self.note_time(shared, time).ok()?;
        drop((slot, no_new_grants));
        self.reach(file, shared, end, || data[data.len() - 1]).ok()?;
        Some(shared.word(memory::DIRECT_WRITES).fetch_add(1, Relaxed))
    }

    #[inline(always)]
    fn one_command(
        &self,
        shared: &SharedMemory,
        operation: Operation,
        offset: u64,
        length: usize,
    ) -> Option<Command> {
        let extent =
            self.extents.read().unwrap_or_else(PoisonError::into_inner).rest_from(offset)?;
        if length > SLICE_BYTES || length as u64 > extent.end - offset {
            return None;
        }
        let command = Command::global(operation, extent.address, length as u64)?;
        Some(command.completing_by(self.client.waiting.completion(shared, operation, length)))
    }
}
