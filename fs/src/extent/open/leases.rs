//! Leases: a client's permission to do direct I/O through one handle.
//!
//! While a lease lasts, the extents granted under it stay where they are and the file does not
//! shrink. Anything that would break this ends the lease first. The lease's slot in the client's
//! memory tells it the size.
//!
//! A client of the first release does not use the mailbox for growth. It writes its new end to the
//! slot and then checks that its lease still stands. The daemon ends the lease and then reads the
//! end. So either the daemon sees the growth or the client writes again.

use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::control::Answer;
use moneta_abi::memory::{LeaseSlot, Token};
use moneta_abi::table::Rights;

use super::lease::Lease;
use super::{ExtentStore, Handle, is_privileged};
use crate::extent::format::Time;
use crate::extent::volume::blocks_of;
use crate::store::{ClientKey, HandleId, Ino};
use crate::{Fault, Outcome};

impl ExtentStore {
    /// Gives a client a lease on a handle, or returns the one that it has. On a cached file it is
    /// withheld from a client that `waits`, and refused to any other.
    pub(crate) fn lease(
        &mut self,
        handle: HandleId,
        key: ClientKey,
        waits: bool,
    ) -> Outcome<Answer> {
        let (Handle { ino, rights, .. }, number) = (self.handle(handle)?, self.next_number());
        let client = self.clients.get_mut(&key).ok_or(Fault::ACCESS)?;
        let file = self.open.get_mut(&ino).expect("a handle's file is open");
        if file.is_cached && !waits || rights.write && is_privileged(self.volume.inode(ino)?) {
            return Err(Fault::BUSY);
        }
        if let Some((&number, lease)) =
            file.leases.each.iter().find(|(_, lease)| (lease.client, lease.handle) == (key, handle))
        {
            return Ok(lease.answer(number));
        }
        let Some(slot) = client.free_slots.pop() else {
            self.handles.entry(handle).and_modify(|state| state.lacks_slot = true);
            return Err(Fault::MFILE);
        };
        client.leased.insert(slot, ino);
        for (word, value) in [
            (slot.written_end(), 0),
            (slot.written_at(), 0),
            (slot.is_watched(), 1),
            (slot.tokens(), number << Token::LEASE_SHIFT),
            (slot.number(), number),
        ] {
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
            is_extended: waits && client.is_extended,
            slot,
            tokens: 0,
            awaits_append: false,
            writable_end: 0,
            quiet_until,
        };
        file.leases.each.insert(number, lease);
        self.exchange_sizes(ino).map(|()| lease.answer(number))
    }

    /// The lease that a call names, if it stands and came through this handle.
    pub(super) fn own_lease(
        &self,
        handle: HandleId,
        (key, number): (ClientKey, u64),
    ) -> Outcome<Lease> {
        let lease = self.open[&self.handle(handle)?.ino].leases.get(number);
        lease.filter(|it| (it.client, it.handle) == (key, handle)).copied().ok_or(Fault::STALE)
    }

    pub(super) fn lease_mut(&mut self, ino: Ino, number: u64) -> &mut Lease {
        let file = self.open.get_mut(&ino).expect("a leased file is open");
        file.leases.each.get_mut(&number).expect("the lease stands")
    }

    /// Grants a lease's channel the extent at `offset`, allocating it first for a `write`.
    /// The handle is the proof of the right: the kernel passed it with the call.
    pub(crate) fn grant(
        &mut self,
        handle: HandleId,
        (key, number): (ClientKey, u64),
        (offset, length): (u64, u64),
        write: bool,
    ) -> Outcome<Answer> {
        let (ino, lease) = (self.handle(handle)?.ino, self.own_lease(handle, (key, number))?);
        let (leases, rights) = (&self.open[&ino].leases, lease.rights);
        if !(if write { rights.write } else { rights.read }) {
            return Err(Fault::BADF);
        }
        // The tree has one node for a block, so it carries the rights of all this client's opens.
        let own = leases.each.values().filter(|lease| lease.client == key);
        let all_rights = own.fold(rights, |all, lease| all.union(lease.rights));

        self.end_leases(ino, |other| write && other.client != key && other.has(Token::Append))?;
        self.own_lease(handle, (key, number))?;
        if write {
            // A shell opens its log anew for each line.
            let ahead = !lease.has(Token::Append) || lease.writable_end > 0;
            self.volume.prepare_direct_write(ino, offset, length, ahead)?;
        }
        let Some(extent) = self.volume.grantable(ino, offset, write, all_rights.write)? else {
            let blocks = self.volume.inode(ino)?.extents.blocks();
            return Ok(match self.volume.hole_at(ino, offset)? {
                Some(hole) if lease.is_extended => {
                    Answer::Hole { offset: hole.start, length: hole.end - hole.start, blocks }
                }
                _ => Answer::Done,
            });
        };

        let blocks = blocks_of(&extent.addresses());
        let blocks = blocks.start as u32..blocks.end as u32;
        let leases = &mut self.open.get_mut(&ino).expect("a handle's file is open").leases;
        leases.granted.entry(key).or_default().insert(blocks.clone());
        if let Some(lease) = leases.each.get_mut(&number).filter(|_| rights.write) {
            lease.writable_end = lease.writable_end.max(extent.bytes.end);
        }
        self.channels()?.grant(self.clients[&key].channel, &[blocks], all_rights)?;
        // The others must learn that this lease can now extend the file before it does.
        self.exchange_sizes(ino)?;
        let (offset, length) = (extent.bytes.start, extent.bytes.end - extent.bytes.start);
        Ok(Answer::Granted { offset, length, address: extent.address })
    }

    /// Ends some of a file's leases. When this returns, their channels reach it only with the rights
    /// of the leases that are left.
    pub(super) fn end_leases(&mut self, ino: Ino, ending: impl Fn(&Lease) -> bool) -> Outcome<()> {
        let Some(file) = self.open.get(&ino) else { return Ok(()) };
        let ended: Vec<(u64, Lease)> = file
            .leases
            .each
            .iter()
            .filter(|(_, lease)| ending(lease))
            .map(|(&number, &lease)| (number, lease))
            .collect();
        let mut cuts_append = false;
        for (_, lease) in &ended {
            let client = &self.clients[&lease.client];
            if lease.writable_end > 0 {
                // A process that is exiting would not make its asynchronous writes again.
                self.channels()?.finish_writes(client.channel)?;
            }
            client.memory.word(lease.slot.number()).store(0, SeqCst);
            cuts_append |= lease.has(Token::Append) && self.uses_token(lease);
        }
        self.exchange_sizes(ino)?;
        if ended.is_empty() {
            return Ok(());
        }

        let leases = &mut self.open.get_mut(&ino).expect("checked above").leases;
        let mut revoked = Vec::new();
        ended.iter().for_each(|(number, _)| _ = leases.each.remove(number));
        for (_, Lease { client: key, slot, rights, .. }) in ended {
            let client = self.clients.get_mut(&key).expect("a client outlives its leases");
            client.leased.remove(&slot);
            client.free_slots.push(slot);
            if leases.any(|other| other.client == key && other.rights.union(rights) == other.rights)
            {
                continue;
            }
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
        self.channels()?.revoke(&revoked)?;
        if cuts_append {
            // It will be made again, perhaps elsewhere, and its bytes must not stay beyond the end.
            self.settle(ino)?;
        }
        self.exchange_sizes(ino)
    }

    /// Takes in what direct writes have done to a file's size and times, and tells every lease the size.
    pub(crate) fn exchange_sizes(&mut self, ino: Ino) -> Outcome<()> {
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
        }

        let (leases, inode) = (file.leases.each.values(), self.volume.inode(ino)?);
        let size = inode.attributes.size;
        let can_extend = |lease: &Lease| !lease.is_extended && lease.writable_end > size;
        let extenders = leases.clone().filter(|lease| can_extend(lease)).count();
        for lease in leases {
            let is_exact = extenders == usize::from(can_extend(lease));
            let exact = if is_exact { LeaseSlot::SIZE_IS_EXACT } else { 0 };
            let memory = &self.clients[&lease.client].memory;
            memory.word(lease.slot.blocks()).store(inode.extents.blocks(), SeqCst);
            memory.word(lease.slot.size()).store(size | exact, SeqCst);
            memory.word(lease.slot.cache_fills()).store(file.cache_fills, SeqCst);
        }
        Ok(())
    }
}
