//! Leases: a client's permission to do direct I/O through one handle.
//!
//! While a lease lasts, the extents granted under it stay where they are and the file does not
//! shrink. Anything that would break this ends the lease first. The lease's slot in the client's
//! memory carries the size both ways, so a write can extend a file with no call to the daemon.
//!
//! A client writes its new end and then checks that its lease still stands. The daemon ends the
//! lease and then reads the end. So either the daemon sees the growth or the client writes again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::control::Answer;
use moneta_abi::memory::LeaseSlot;
use moneta_abi::table::Rights;
use rangemap::RangeSet;
use rustix::io::Errno;

use super::{ClientKey, Files, Handle, HandleId, is_privileged};
use crate::format::{Ino, Time};
use crate::volume::{Piece, blocks_of};
use crate::{Outcome, io_failure};

#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub client: ClientKey,
    pub pid: u32,
    pub handle: HandleId,
    pub rights: Rights,
    /// It has no rights, and only tells its client when to ask again.
    pub is_withheld: bool,
    slot: LeaseSlot,
    /// The end of what it was granted for writing. It cannot make the file longer than this.
    writable_end: u64,
    /// No write that it has yet to report can be older.
    quiet_until: Time,
}

/// One file's leases by number, and the array's blocks that each client has been granted.
#[derive(Default)]
pub(super) struct Leases {
    each: BTreeMap<u64, Lease>,
    granted: HashMap<ClientKey, RangeSet<u32>>,
}

impl Leases {
    pub fn any_through(&self, handle: HandleId) -> bool {
        self.each.values().any(|lease| lease.handle == handle)
    }
}

impl Lease {
    fn answer(&self, lease: u64) -> Answer {
        let slot = self.slot;
        if self.is_withheld {
            Answer::Withheld { slot, lease }
        } else {
            Answer::Leased { slot, lease }
        }
    }
}

impl Files {
    /// Gives a client a lease on a handle, or returns the one that it has. On a cached file it is
    /// withheld from a client that `waits`, and refused to any other.
    pub fn lease(&mut self, handle: HandleId, key: ClientKey, waits: bool) -> Outcome<Answer> {
        let (Handle { ino, rights, .. }, number) = (self.handle(handle)?, self.next_number());
        let client = self.clients.get_mut(&key).ok_or(Errno::ACCESS)?;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        if file.is_cached && !waits
            || rights.write && is_privileged(&self.volume.inode(ino)?.attributes)
        {
            return Err(Errno::BUSY);
        }
        if let Some((&number, lease)) =
            file.leases.each.iter().find(|(_, lease)| (lease.client, lease.handle) == (key, handle))
        {
            return Ok(lease.answer(number));
        }
        let slot = client.free_slots.pop().ok_or(Errno::MFILE)?;
        client.leased.insert(slot, ino);
        for (word, value) in
            [(slot.written_end(), 0), (slot.written_at(), 0), (slot.number(), number)]
        {
            client.memory.word(word).store(value, SeqCst);
        }
        let (pid, quiet_until, is_withheld) = (client.pid, Time::now(), file.is_cached);
        let rights = if is_withheld { Rights::default() } else { rights };
        let lease = Lease {
            client: key,
            pid,
            handle,
            rights,
            is_withheld,
            slot,
            writable_end: 0,
            quiet_until,
        };
        file.leases.each.insert(number, lease);
        self.exchange_sizes(ino)?;
        Ok(lease.answer(number))
    }

    /// Grants a lease's channel the extent at `offset`, allocating it first for a `write`. `None` for
    /// a hole. The handle is the proof of the right: the kernel passed it with the call.
    pub fn grant(
        &mut self,
        handle: HandleId,
        (key, number): (ClientKey, u64),
        (offset, length): (u64, u64),
        write: bool,
    ) -> Outcome<Option<Piece>> {
        let ino = self.handle(handle)?.ino;
        let leases = &self.open[&ino].leases;
        let &Lease { rights, .. } = leases
            .each
            .get(&number)
            .filter(|lease| (lease.client, lease.handle) == (key, handle))
            .ok_or(Errno::STALE)?;
        if !(if write { rights.write } else { rights.read }) {
            return Err(Errno::BADF);
        }
        // The tree has one node for a block, so it carries the rights of all this client's opens.
        let own = leases.each.values().filter(|lease| lease.client == key);
        let all_rights = own.fold(rights, |all, lease| all.union(lease.rights));

        self.exchange_sizes(ino)?;
        if write {
            self.volume.prepare_direct_write(ino, offset, length)?;
        }
        let Some(piece) = self.volume.grantable(ino, offset, write, all_rights.write)? else {
            return Ok(None);
        };

        let blocks = blocks_of(&piece.addresses());
        let blocks = blocks.start as u32..blocks.end as u32;
        let leases = &mut self.open.get_mut(&ino).expect("a handle's file is open").leases;
        leases.granted.entry(key).or_default().insert(blocks.clone());
        if let Some(lease) = leases.each.get_mut(&number).filter(|_| rights.write) {
            lease.writable_end = lease.writable_end.max(piece.bytes.end);
        }
        self.driver
            .lock()
            .grant(self.clients[&key].channel, [blocks], all_rights)
            .map_err(io_failure)?;
        // The others must learn that this lease can now extend the file before it does.
        self.exchange_sizes(ino)?;
        Ok(Some(piece))
    }

    /// Ends some of a file's leases. When this returns, their channels cannot reach the file.
    pub(super) fn end_leases(&mut self, ino: Ino, ending: impl Fn(&Lease) -> bool) -> Outcome<()> {
        let Some(file) = self.open.get(&ino) else { return Ok(()) };
        let ended: Vec<(u64, Lease)> = file
            .leases
            .each
            .iter()
            .filter(|(_, lease)| ending(lease))
            .map(|(&number, &lease)| (number, lease))
            .collect();
        for (_, lease) in &ended {
            self.clients[&lease.client].memory.word(lease.slot.number()).store(0, SeqCst);
        }
        self.exchange_sizes(ino)?;

        let leases = &mut self.open.get_mut(&ino).expect("checked above").leases;
        let mut revoked = Vec::new();
        for (number, Lease { client: key, slot, .. }) in ended {
            let client = self.clients.get_mut(&key).expect("a client outlives its leases");
            leases.each.remove(&number);
            client.leased.remove(&slot);
            client.free_slots.push(slot);
            // Its other leases on the file miss, and ask again with the rights that are left.
            revoked.extend(
                leases
                    .granted
                    .remove(&key)
                    .into_iter()
                    .flatten()
                    .map(|blocks| (client.channel, blocks)),
            );
        }
        self.driver.lock().revoke(revoked).map_err(io_failure)?;
        self.exchange_sizes(ino)
    }

    /// Takes in what direct writes have done to a file's size and times, and tells every lease the size.
    pub fn exchange_sizes(&mut self, ino: Ino) -> Outcome<()> {
        let Some(file) = self.open.get_mut(&ino) else { return Ok(()) };
        for lease in file.leases.each.values_mut().filter(|lease| lease.rights.write) {
            let memory = &self.clients[&lease.client].memory;
            let end = memory.word(lease.slot.written_end()).load(SeqCst).min(lease.writable_end);
            let claimed = memory.word(lease.slot.written_at()).swap(0, SeqCst);
            // A writer cannot backdate a file.
            let time = (claimed != 0).then(|| {
                let time = Time::from_nanoseconds(claimed.into());
                lease.quiet_until = time.max(lease.quiet_until).min(Time::now());
                lease.quiet_until
            });
            self.volume.note_written(ino, end, time)?;
            file.sizes.unseen_end = file.sizes.unseen_end.max(end);
        }

        let (leases, size) = (file.leases.each.values(), self.volume.inode(ino)?.attributes.size);
        let can_extend = |lease: &Lease| lease.writable_end > size;
        let extenders = leases.clone().filter(|lease| can_extend(lease)).count();
        let needs_no_size =
            |it: &HandleId| !(self.handles[it].appends || self.handles[it].needs_size);
        let leased = leases.clone().map(|lease| lease.handle);
        let informed: HashSet<HandleId> = leased.filter(needs_no_size).collect();
        let is_watched = informed.len() < file.handles;
        for lease in leases {
            let is_exact = extenders == usize::from(can_extend(lease));
            let exact = if is_exact { LeaseSlot::SIZE_IS_EXACT } else { 0 };
            let memory = &self.clients[&lease.client].memory;
            memory.word(lease.slot.size()).store(size | exact, SeqCst);
            memory.word(lease.slot.is_watched()).store(is_watched.into(), SeqCst);
            memory.word(lease.slot.cache_fills()).store(file.cache_fills, SeqCst);
        }
        Ok(())
    }
}
