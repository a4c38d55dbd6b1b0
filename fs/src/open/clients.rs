//! The processes that hold channels.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::ChannelId;
use moneta_abi::memory::{self, EXTENDED_LEASE_COUNT, LEASE_COUNT, LeaseSlot};
use moneta_driver::{ChannelMemory, Doorbells, OpenChannel, Usage};

use super::Files;
use crate::format::Ino;
use crate::{Outcome, io_failure};

/// A secret that only a channel's owner is told. Without it nobody can change that channel's grants.
pub type ClientKey = u64;

pub(super) struct Client {
    pub pid: u32,
    pub channel: ChannelId,
    pub memory: Arc<ChannelMemory>,
    /// It has the larger memory, and knows the answers that came with that.
    pub is_extended: bool,
    pub free_slots: Vec<LeaseSlot>,
    /// The file of each of its leases.
    pub leased: HashMap<LeaseSlot, Ino>,
}

impl Files {
    /// Opens a channel. Returns its key and its memory, and for a trusted client the device itself.
    pub fn attach(
        &mut self,
        pid: u32,
        uid: u32,
        is_trusted: bool,
        is_extended: bool,
    ) -> moneta_driver::Result<(ClientKey, Vec<OwnedFd>)> {
        let mut device = self.driver.lock();
        let (OpenChannel { id: channel, memory, descriptor }, slots) = if is_extended {
            (device.open_extended_channel()?, EXTENDED_LEASE_COUNT)
        } else {
            (device.open_channel(Doorbells::Relayed)?, LEASE_COUNT)
        };
        device.set_user(channel, uid);
        let (key, free_slots) =
            (crate::random(), (0..slots).rev().filter_map(LeaseSlot::new).collect());
        self.clients.insert(
            key,
            Client { pid, channel, memory, is_extended, free_slots, leased: HashMap::new() },
        );
        self.keys.insert(channel, key);
        let bar = is_trusted.then(|| device.map_doorbells(channel)).flatten();
        Ok((key, [descriptor].into_iter().chain(bar).collect()))
    }

    /// Ends a client's leases, which keeps the growth of its files, and frees its channel.
    pub fn detach(&mut self, key: ClientKey) -> Outcome<Usage> {
        let leased: Vec<Ino> = self
            .clients
            .get(&key)
            .iter()
            .flat_map(|client| client.leased.values())
            .copied()
            .collect();
        for ino in leased {
            self.end_leases(ino, |lease| lease.client == key)?;
        }
        self.keys.retain(|_, other| *other != key);
        match self.clients.remove(&key) {
            Some(client) => self.driver.lock().close_channel(client.channel).map_err(io_failure),
            None => Ok(Usage::default()),
        }
    }

    /// Whether a client has said that it is done with its channel.
    pub fn is_abandoned(&self, key: ClientKey) -> bool {
        self.clients
            .get(&key)
            .is_some_and(|client| client.memory.word(memory::ABANDONED).load(Relaxed) != 0)
    }

    #[cfg(test)]
    pub fn channel(&self, key: ClientKey) -> Arc<ChannelMemory> {
        Arc::clone(&self.clients[&key].memory)
    }

    pub fn usage(&self, key: ClientKey) -> Option<Usage> {
        self.driver.lock().usage(self.clients.get(&key)?.channel)
    }

    /// How many of a client's direct reads, by its own count, met only holes.
    pub fn hole_reads(&self, key: ClientKey) -> u64 {
        self.clients.get(&key).map_or(0, |it| it.memory.word(memory::HOLE_READS).load(Relaxed))
    }
}
