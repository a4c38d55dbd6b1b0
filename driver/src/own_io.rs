//! What the driver does through its own channel: unchecked I/O, and changes to the permissions.

use std::ops::Range;
use std::sync::Arc;

use moneta_abi::command::{Control, MAX_LENGTH};
use moneta_abi::table::{Extent, Rights};
use moneta_abi::{ChannelId, Command, Operation, Status, Tag, memory};

use crate::{ChannelMemory, Device, Error, Result};

impl Device {
    pub fn read(&mut self, mut address: u64, into: &mut [u8]) -> Result<()> {
        for piece in into.chunks_mut(self.own_bytes()) {
            self.execute(Operation::Read, address, piece.len() as u64)?;
            self.own_memory().read(0, piece);
            address += piece.len() as u64;
        }
        Ok(())
    }

    /// Returns once the data is on the media.
    pub fn write(&mut self, mut address: u64, data: &[u8]) -> Result<()> {
        for piece in data.chunks(self.own_bytes()) {
            self.own_memory().write(0, piece);
            match self.execute(Operation::Write, address, piece.len() as u64) {
                Err(error @ Error::Failed(Status::DmaError)) => {
                    let verdict = self.call_supervisor(|it, device| it.write_failed(device));
                    return Err(verdict.unwrap_or(error));
                }
                written => written?,
            }
            address += piece.len() as u64;
        }
        Ok(())
    }

    pub fn zero(&mut self, range: Range<u64>) -> Result<()> {
        for address in range.clone().step_by(MAX_LENGTH as usize) {
            self.execute(Operation::Zero, address, MAX_LENGTH.min(range.end - address))?;
        }
        Ok(())
    }

    /// Lets a channel reach each range of blocks with one command, in place of whatever rights it
    /// had there. A full table makes room by evicting other grants, whose holders then miss.
    pub fn grant(
        &mut self,
        channel: ChannelId,
        blocks: impl IntoIterator<Item = Range<u32>>,
        rights: Rights,
    ) -> Result<()> {
        for range in blocks.into_iter().filter(|range| !range.is_empty()) {
            self.permissions
                .grant(channel, Extent { first: range.start, last: range.end - 1, rights });
        }
        self.send_table_changes()
    }

    /// Takes blocks away from channels. When this returns, no request can still touch them through
    /// those channels.
    pub fn revoke(
        &mut self,
        grants: impl IntoIterator<Item = (ChannelId, Range<u32>)>,
    ) -> Result<()> {
        let mut any = false;
        for (channel, range) in grants.into_iter().filter(|(_, range)| !range.is_empty()) {
            self.permissions.revoke(channel, range.start, range.end - 1);
            any = true;
        }
        self.send_table_changes()?;
        // Also when the table did not change: a request may have passed before an eviction.
        if any { self.execute(Operation::Control, Control::Drain as u64, 1) } else { Ok(()) }
    }

    /// Says whom a channel works for. A full table is shared out among users, not channels.
    pub fn set_user(&mut self, channel: ChannelId, user: u32) {
        self.permissions.set_user(channel, user);
    }

    /// Nodes of the permission table in use, and grants evicted so far.
    pub fn table_use(&self) -> (usize, u64) {
        (self.permissions.nodes_in_use(), self.permissions.evictions())
    }

    pub(crate) fn send_table_changes(&mut self) -> Result<()> {
        for batch in self.permissions.take_batches() {
            let bytes: Vec<u8> =
                batch.iter().flat_map(|entry| entry.encode().to_le_bytes()).collect();
            self.own_memory().write(0, &bytes);
            if let Err(error) =
                self.execute(Operation::Control, Control::UpdateTable as u64, bytes.len() as u64)
            {
                // The driver no longer knows what the device allows.
                return Err(
                    self.stop(format!("its permission table could not be updated: {error}"))
                );
            }
        }
        Ok(())
    }

    /// The sum of the latencies of the driver's own commands so far.
    pub fn own_latency_ns(&self) -> u64 {
        self.own_latency_ns
    }

    fn own_bytes(&self) -> usize {
        self.supervision.as_ref().map_or(MAX_LENGTH as usize, |it| memory::slice(it.first_tag))
    }

    /// The memory of the driver's own channel.
    pub fn own_memory(&self) -> &Arc<ChannelMemory> {
        &self.channels[&ChannelId::DRIVER].memory
    }

    fn execute(&mut self, operation: Operation, address: u64, length: u64) -> Result<()> {
        let command =
            Command::global(operation, address, length).ok_or(Error::Failed(Status::OutOfRange))?;
        self.ring(ChannelId::DRIVER, Tag::FIRST, command);
        let mut status = Status::Pending;
        self.wait("finish a command", |device| {
            let own = device
                .done
                .iter()
                .rposition(|done| (done.channel, done.tag) == (ChannelId::DRIVER, Tag::FIRST));
            if let Some(done) = own.map(|index| device.done.remove(index)) {
                status = done.status;
                device.own_latency_ns += done.latency_ns;
            }
            Ok(own.is_some())
        })?;
        if status == Status::Ok { Ok(()) } else { Err(Error::Failed(status)) }
    }
}
