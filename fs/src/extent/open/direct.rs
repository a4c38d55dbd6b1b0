//! The processes that hold channels, and their calls.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::control::{Answer, Call};
use moneta_abi::memory::{self, EXTENDED_LEASE_COUNT, FallbackReason, LEASE_COUNT, LeaseSlot};
use moneta_block::{ChannelOptions, ClientChannel, DirectAccess};
use moneta_driver::Growth;

use super::{Client, ExtentStore, Handle, is_privileged};
use crate::random::random;
use crate::store::{ClientKey, ClientUsage, DirectPath, HandleId, Ino, KernelReason};
use crate::{Fault, Outcome};

impl Client {
    fn hole_reads(&self) -> u64 {
        self.memory.word(memory::HOLE_READS).load(Relaxed)
    }
}

impl DirectPath for ExtentStore {
    fn access(&self) -> Arc<dyn DirectAccess> {
        self.access.clone().expect("a store offers its direct path only if its device has one")
    }

    fn attach(
        &mut self,
        pid: u32,
        options: ChannelOptions,
    ) -> moneta_block::Result<(ClientKey, Vec<OwnedFd>)> {
        let ClientChannel { id: channel, memory, descriptors } =
            DirectPath::access(self).open_channel(options)?;
        let (key, is_extended) = (random(), options.is_extended);
        let slots = if is_extended { EXTENDED_LEASE_COUNT } else { LEASE_COUNT };
        let free_slots = (0..slots).rev().filter_map(LeaseSlot::new).collect();
        let client =
            Client { pid, channel, memory, is_extended, free_slots, leased: HashMap::new() };
        self.clients.insert(key, client);
        self.keys.insert(channel, key);
        Ok((key, descriptors))
    }

    fn detach(&mut self, key: ClientKey) -> Outcome<ClientUsage> {
        let Some(client) = self.clients.get(&key) else { return Ok(ClientUsage::default()) };
        for ino in client.leased.values().copied().collect::<Vec<Ino>>() {
            self.end_leases(ino, |lease| lease.client == key)?;
        }
        let client = self.clients.remove(&key).expect("found above");
        self.keys.remove(&client.channel);
        let channel = self.channels()?.close_channel(client.channel)?;
        Ok(ClientUsage { channel, hole_reads: client.hole_reads() })
    }

    fn is_abandoned(&self, key: ClientKey) -> bool {
        self.clients
            .get(&key)
            .is_some_and(|client| client.memory.word(memory::ABANDONED).load(Relaxed) != 0)
    }

    fn usage(&self, key: ClientKey) -> Option<ClientUsage> {
        let client = self.clients.get(&key)?;
        let channel = self.access.as_ref()?.usage(client.channel)?;
        Some(ClientUsage { channel, hole_reads: client.hole_reads() })
    }

    fn call(&mut self, ino: Ino, handle: HandleId, call: Call) -> Outcome<Answer> {
        match call {
            Call::Lease { key } => return self.lease(handle, key, false),
            Call::LeaseOrWait { key } => return self.lease(handle, key, true),
            Call::Grant { key, lease, offset, length, write } => {
                return self.grant(handle, (key, lease), (offset, length), write);
            }
            Call::Uncached { fills } => self.note_uncached(handle, fills)?,
            Call::RefreshSize => self.exchange_sizes(ino)?,
            Call::WillMap => self.note_cached(handle)?,
            Call::WillAppend => self.note_new_flags(handle)?,
            Call::TakeToken { key, lease, token } => {
                self.take_token(handle, (key, lease), token)?
            }
            // Only an older library sends this, and the kernel's size is now always current.
            Call::NeedsSize => {}
            Call::Hello | Call::Wake | Call::SyncAll => return Err(Fault::NOTTY),
        }
        Ok(Answer::Done)
    }

    /// What the daemon knows comes first, and then what the process's library says.
    fn kernel_reason(&self, handle: HandleId, process: Option<u32>) -> Outcome<KernelReason> {
        let Handle { ino, rights, lacks_slot, .. } = self.handle(handle)?;
        let mut clients = self.clients.values().filter(|it| Some(it.pid) == process).peekable();
        let has_channel = clients.peek().is_some();
        let told = clients.find_map(|client| {
            FallbackReason::ALL
                .iter()
                .find(|it| client.memory.word(it.threads()).load(Relaxed) != 0)
        });
        Ok(if self.open[&ino].is_cached {
            KernelReason::PageCache
        } else if has_channel && rights.write && is_privileged(self.volume.inode(ino)?) {
            KernelReason::SetId
        } else if has_channel && lacks_slot {
            KernelReason::TooManyFiles
        } else {
            told.map_or(KernelReason::Uncaught, |&told| told.into())
        })
    }

    fn grow(&mut self, growth: &Growth) -> Option<Ino> {
        self.grow_unlocked(growth)
    }

    fn begin_seek(&mut self, handle: HandleId, process: Option<u32>) -> Outcome<bool> {
        self.grow_under_lock(handle);
        self.must_seek_wait(handle, process)
    }

    fn must_seek_still_wait(&mut self, handle: HandleId) -> bool {
        // The writer's own seek would wait for this one, which has the lock.
        self.grow_under_lock(handle);
        self.is_token_in_use(handle)
    }
}
