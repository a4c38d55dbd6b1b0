//! Claims on the file offset, which stays in the kernel and may be shared with anyone.
//!
//! One `lseek` claims a range atomically. But what a read claims beyond the end must be given back,
//! and whoever uses the offset meanwhile skips bytes. So a read looks before it claims. It may
//! guess only on an open that cannot write, after a whole claim that left enough of the file.

use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;

use moneta_abi::memory::{FallbackReason, Token};
use rustix::fs::{OFlags, SeekFrom, seek};
use rustix::io::Errno;

use super::{Fallback, HeldToken, Lease, OffsetHistory, total};

/// The range that the offset has been moved past.
#[derive(Clone, Copy)]
pub struct Claim {
    pub start: u64,
    pub length: usize,
}

impl Claim {
    fn take(file: BorrowedFd, length: usize) -> Result<Self, Fallback> {
        let end = seek(file, SeekFrom::Current(length as i64)).map_err(|_| Fallback::UNSURE)?;
        Ok(Self { start: end - length as u64, length })
    }

    fn end(self) -> u64 {
        self.start + self.length as u64
    }

    /// Gives back at once what lies beyond the end, and nothing else: others may have read past it.
    fn trimmed(mut self, file: BorrowedFd, size: u64, is_fresh: bool) -> Self {
        if is_fresh {
            let inside = self.end().min(size).saturating_sub(self.start) as usize;
            self.keep(file, inside);
            self.length = inside;
        }
        self
    }

    /// Gives back all but the bytes that were used.
    pub fn keep(self, file: BorrowedFd, used: usize) {
        if used < self.length {
            // It fails only if another thread has moved the offset back meanwhile.
            seek(file, SeekFrom::Current(-((self.length - used) as i64))).ok();
        }
    }
}

fn usual(length: usize) -> Result<usize, Fallback> {
    total([length].into_iter(), 0).ok_or(Fallback::UNSURE)
}

impl Lease {
    /// The token must be held until the write has ended.
    pub fn claim_to_write(
        &self,
        file: BorrowedFd,
        length: usize,
    ) -> Result<(Claim, HeldToken), Fallback> {
        self.admit(file, true)?;
        let (length, token) = (usual(length)?, self.take_token(file, Token::Claim)?);
        Ok((Claim::take(file, length)?, token))
    }

    /// `lseek` from the end. No other thread may be writing at the open's offset.
    pub fn seek_from_end(
        &self,
        file: BorrowedFd,
        offset: i64,
    ) -> Result<Result<u64, Errno>, Fallback> {
        if self.can_read && self.is_read_only() {
            let place =
                self.exact_size(file)?.checked_add_signed(offset).ok_or(Fallback::UNSURE)?;
            return Ok(seek(file, SeekFrom::Start(place)));
        }
        if offset == 0
            && (self.can_write || self.can_append)
            && let Some(size) = self.move_up_to_end(file)?
        {
            return Ok(Ok(size));
        }
        // Nobody claims anything on an open that appends.
        let needs_token = !self.is_read_only() && !self.flags.contains(OFlags::APPEND);
        match needs_token.then(|| self.take_token(file, Token::Seek)) {
            Some(Err(Fallback::Stale)) => Err(Fallback::Stale),
            _token => Ok(seek(file, SeekFrom::End(offset))),
        }
    }

    /// Spares the daemon a call if the offset is at the end already, or short of it by this lease's
    /// own `pwrite`s, as PostgreSQL's is after each page that it adds. It never moves back.
    fn move_up_to_end(&self, file: BorrowedFd) -> Result<Option<u64>, Fallback> {
        let own_end = self.own_end.load(Relaxed);
        let (size, true) = self.known_size()? else { return Ok(None) };
        let mut place = Claim::take(file, 0)?.start;
        if place < size && own_end == size {
            place = Claim::take(file, (size - place) as usize)?.end();
        }
        Ok((place == size).then_some(size))
    }

    /// Claims as much of `wanted` as the file has.
    pub fn claim_to_read(&self, file: BorrowedFd, wanted: usize) -> Result<Claim, Fallback> {
        let OffsetHistory { expected, has_misled, is_contended } = &self.offset;
        self.admit(file, false)?;
        let wanted = usual(wanted)?;
        if is_contended.load(Relaxed) {
            return Err(Fallback::Kernel(FallbackReason::SharedOffset));
        }
        let (mut size, mut is_fresh) = self.known_size()?;
        let left = |start: u64, size: u64| size.saturating_sub(start).min(wanted as u64) as usize;
        let expected = expected.load(Relaxed);
        let may_guess = self.is_read_only() && expected != 0 && !has_misled.load(Relaxed);
        if may_guess && left(expected, size) == wanted {
            let claim = Claim::take(file, wanted)?;
            if claim.end() > size {
                has_misled.store(true, Relaxed);
            }
            return Ok(self.noted(claim.trimmed(file, size, is_fresh), wanted));
        }

        // The size comes first, or a write through the same offset would look like bytes to read.
        let mut look = Claim::take(file, 0)?;
        if left(look.start, size) < wanted && !is_fresh {
            (size, is_fresh) = (self.exact_size(file)?, true);
            look = Claim::take(file, 0)?;
        }
        let claim = match left(look.start, size) {
            0 => return Ok(self.noted(look, wanted)),
            length => Claim::take(file, length)?,
        };
        if claim.end() > size {
            is_contended.store(true, Relaxed);
        }
        Ok(self.noted(claim.trimmed(file, size, is_fresh), wanted))
    }

    fn noted(&self, claim: Claim, wanted: usize) -> Claim {
        self.offset.expected.store(if claim.length == wanted { claim.end() } else { 0 }, Relaxed);
        claim
    }
}
