//! Tokens: which process may move a shared open's offset, or append.
//!
//! In the kernel a `write` moves the offset and the size in one step. A direct one moves the offset
//! first, so another process's seek to the end could set it back. A client counts itself into its
//! lease's word while it uses a token, and the daemon clears the token in that same word, so each sees
//! the other. Processes may follow one another. Once two collide, the open is left to the kernel.

use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::memory::Token;

use super::lease::Lease;
use super::{ExtentStore, Handle};
use crate::store::{ClientKey, HandleId};
use crate::{Fault, Outcome};

const ALL: u64 = Token::Claim as u64 | Token::Seek as u64 | Token::Append as u64;

impl ExtentStore {
    /// `EBUSY` sends the call to the kernel. `EAGAIN` does too, but only once it has turned to that.
    pub(crate) fn take_token(
        &mut self,
        handle: HandleId,
        id: (ClientKey, u64),
        token: Token,
    ) -> Outcome<()> {
        let (Handle { ino, .. }, lease) = (self.handle(handle)?, self.own_lease(handle, id)?);
        if !lease.rights.write {
            return Err(Fault::BADF);
        }
        let is_other = |other: &Lease| other.client != lease.client;
        if token == Token::Append && self.open[&ino].writers > 1 {
            self.lease_mut(ino, id.1).awaits_append = true;
            return Err(Fault::BUSY);
        }
        let in_the_way = if token == Token::Claim { ALL & !(Token::Claim as u64) } else { ALL };
        let is_in_use = self.clear_tokens(handle, in_the_way, Some(lease.client))?;
        if self.handles[&handle].is_contended {
            return Err(if is_in_use && token == Token::Seek { Fault::AGAIN } else { Fault::BUSY });
        }
        if token == Token::Append {
            // They could have made the file longer without saying so yet.
            self.end_leases(ino, |other| is_other(other) && other.rights.write)?;
            self.own_lease(handle, id)?;
        }
        self.lease_mut(ino, id.1).tokens |= token as u64;
        self.token_word(&lease).fetch_or(token as u64, SeqCst);
        Ok(())
    }

    /// The kernel is about to seek to the end for `process`, which may not have the library. Returns
    /// whether it must first wait for another's write.
    pub(crate) fn must_seek_wait(
        &mut self,
        handle: HandleId,
        process: Option<u32>,
    ) -> Outcome<bool> {
        let Some(state) = self.handles.get(&handle) else { return Ok(false) };
        let leases = &self.open[&state.ino].leases;
        // A process with a lease has taken its token.
        if leases.any(|it| it.handle == handle && Some(it.pid) == process) {
            return Ok(false);
        }
        self.clear_tokens(handle, Token::Claim as u64, None)
    }

    pub(crate) fn is_token_in_use(&self, handle: HandleId) -> bool {
        let is_in_use = |lease: &Lease| lease.handle == handle && self.uses_token(lease);
        self.handles.get(&handle).is_some_and(|it| self.open[&it.ino].leases.any(is_in_use))
    }

    /// Takes some tokens from a handle's leases, but for one client's. If one of those is in use the handle becomes
    /// contended, and this returns true.
    fn clear_tokens(
        &mut self,
        handle: HandleId,
        tokens: u64,
        spared: Option<ClientKey>,
    ) -> Outcome<bool> {
        let Handle { ino, is_contended, .. } = self.handle(handle)?;
        let mut is_in_use = false;
        for lease in
            self.open.get_mut(&ino).expect("a handle's file is open").leases.through(handle)
        {
            if Some(lease.client) != spared && (is_contended || lease.tokens & tokens != 0) {
                let word = self.clients[&lease.client].memory.word(lease.slot.tokens());
                is_in_use |= word.fetch_and(!tokens, SeqCst) & Token::USERS != 0;
                // An append may still be on its way, and whatever follows it must end the lease.
                lease.tokens &= !tokens | Token::Append as u64;
            }
        }
        if is_in_use && !is_contended {
            self.handles.entry(handle).and_modify(|state| state.is_contended = true);
            return self.clear_tokens(handle, ALL, None).map(|_| true);
        }
        Ok(is_in_use)
    }

    pub(super) fn uses_token(&self, lease: &Lease) -> bool {
        self.token_word(lease).load(SeqCst) & Token::USERS != 0
    }

    fn token_word(&self, lease: &Lease) -> &std::sync::atomic::AtomicU64 {
        self.clients[&lease.client].memory.word(lease.slot.tokens())
    }
}
