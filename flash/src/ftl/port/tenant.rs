//! Some rows of a tenant's blocks. A *row* is the blocks that have one number on every die.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use moneta_abi::nand::{BlockState, Geometry, Request, Spec};
use parking_lot::Mutex;

use super::event::Event;
use crate::Result;
use crate::library::{Raw, on_block};

/// A tenant's channel, which its volumes share.
pub struct Multiplexer {
    pub raw: Raw,
    /// For each volume, its commands that have ended.
    mailboxes: Vec<VecDeque<(Event, Vec<u8>)>>,
}

impl Multiplexer {
    pub fn new(raw: Raw) -> Self {
        Self { raw, mailboxes: Vec::new() }
    }

    pub fn has_mail(&self) -> bool {
        self.mailboxes.iter().any(|mailbox| !mailbox.is_empty())
    }

    /// Passes on the next command to end. Returns whether there was one.
    pub fn fetch(&mut self, waits: bool) -> Result<bool> {
        let Some(done) = (if waits { self.raw.wait()? } else { self.raw.poll()? }) else {
            return Ok(false);
        };
        let die = (done.request.block() / self.raw.geometry().die_blocks()) as usize;
        self.mailboxes[done.token as usize]
            .push_back((Event { die, outcome: done.outcome }, done.data));
        Ok(true)
    }
}

pub struct TenantPort {
    shared: Arc<Mutex<Multiplexer>>,
    mailbox: usize,
    spec: Spec,
    first_row: u32,
    all_rows: u32,
    running: usize,
}

impl TenantPort {
    pub fn new(shared: &Arc<Mutex<Multiplexer>>, rows: Range<u32>) -> Self {
        let mut multiplexer = shared.lock();
        multiplexer.mailboxes.push(VecDeque::new());
        let geometry = multiplexer.raw.geometry();
        let mut spec = Spec::new(Geometry { blocks: rows.len() as u32, ..geometry });
        spec.reliability.endurance = multiplexer.raw.endurance();
        let (mailbox, all_rows) = (multiplexer.mailboxes.len() - 1, geometry.blocks);
        Self {
            shared: Arc::clone(shared),
            mailbox,
            spec,
            first_row: rows.start,
            all_rows,
            running: 0,
        }
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    #[inline(never)]
    pub fn now_ns(&self) -> u64 {
        self.shared.lock().raw.now_ns()
    }

    fn tenants_block(&self, block: u32) -> u32 {
        let rows = self.spec.geometry.blocks;
        block / rows * self.all_rows + self.first_row + block % rows
    }

    pub fn states(&mut self) -> Result<Vec<BlockState>> {
        let (rows, mut states) = (self.spec.geometry.blocks, Vec::new());
        for first in (0..self.spec.geometry.all_dies()).map(|die| self.tenants_block(die * rows)) {
            states.extend(self.shared.lock().raw.states(first..first + rows)?);
        }
        Ok(states)
    }

    /// Erases whatever the rows held before.
    pub fn claim(&mut self) -> Result<()> {
        for (block, state) in (0..).zip(self.states()?) {
            if state.write_pointer > 0 || state.is_erasing {
                self.start(Request::Erase { block }, &[])?;
            }
        }
        while self.next_event(u64::MAX)?.is_some() {}
        Ok(())
    }

    pub fn start(&mut self, request: Request, data: &[u8]) -> Result<()> {
        let request = on_block(request, self.tenants_block(request.block()));
        self.running += 1;
        self.shared.lock().raw.submit(request, data.into(), self.mailbox as u64)
    }

    /// With a deadline it does not run the device. Whoever holds the volumes does that for all of them.
    pub fn next_event(&mut self, deadline_ns: u64) -> Result<Option<(Event, Vec<u8>)>> {
        let (mut shared, waits) = (self.shared.lock(), deadline_ns == u64::MAX && self.running > 0);
        while shared.mailboxes[self.mailbox].is_empty() && waits && shared.fetch(true)? {}
        Ok(shared.mailboxes[self.mailbox].pop_front().inspect(|_| self.running -= 1))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.shared.lock().raw.flush()
    }
}
