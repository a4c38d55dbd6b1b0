//! Keeps the table on the flash, and the blocks' owners in line with it.
//!
//! The table is the truth. A block gets its owner and its data before the table maps it, and loses them only once
//! the table no longer does. So recovery from a cut at any point is one rule: give each block the owner that the
//! table implies.

use std::ops::Range;

use moneta_abi::nand::{BlockState, Fault, Geometry, Outcome, Owner, Request};

use super::table::{MONITOR, TENANT_OWNERS, Table};
use crate::journal::{Commands, Journal, damaged};
use crate::{Error, Flash, Result};

const MAGIC: [u8; 8] = *b"MONETATN";

impl Commands for Flash {
    fn geometry(&self) -> Geometry {
        self.geometry()
    }

    fn run(&mut self, request: Request, data: &[u8]) -> Result<Vec<u8>> {
        let ended = self.run_own_with([(request, data)].into_iter())?.remove(0);
        if ended.outcome == Outcome::Ok {
            Ok(ended.data)
        } else {
            Err(Error::Failed(request, ended.outcome))
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.flush()
    }
}

pub fn is_worn_out(outcome: Outcome) -> bool {
    matches!(outcome, Outcome::Fault(Fault::ProgramFailed | Fault::EraseFailed | Fault::BadBlock))
}

pub struct Ledger {
    pub geometry: Geometry,
    pub table: Table,
    /// As last read. Only the owners are always current.
    pub states: Vec<BlockState>,
    journal: Journal,
}

impl Ledger {
    /// Reads the table, and completes whatever a crash interrupted. Flash that has no table is not changed.
    pub fn open(flash: &mut Flash) -> Result<Self> {
        let geometry = flash.geometry();
        let states = flash.states(0..geometry.all_blocks())?;
        let own = (0..).zip(&states).filter(|(_, it)| it.owner == Some(MONITOR) && !it.is_bad);
        let own: Vec<u32> = own.map(|(block, _)| block).collect();
        let (journal, record) = Journal::open(flash, MAGIC, &own)?;
        let mut ledger = Self { geometry, table: Table::default(), states, journal };
        let Some(record) = record else {
            let has_tenants = ledger.states.iter().any(|state| is_tenant(state.owner));
            return if has_tenants {
                Err(damaged("its table of tenants is gone"))
            } else {
                Ok(ledger)
            };
        };
        let table = Table::decode(&record, geometry);
        ledger.table =
            table.ok_or_else(|| damaged("its table of tenants does not fit its flash"))?;
        if !ledger.journal.is_mirrored() {
            ledger.record(flash, &ledger.table.clone())?;
        }
        ledger.assign_as_in(flash, &ledger.table.clone())?;
        Ok(ledger)
    }

    pub fn blocks_of(&self, die: u32) -> Range<u32> {
        die * self.geometry.die_blocks()..(die + 1) * self.geometry.die_blocks()
    }

    /// A die's blocks that are neither bad nor the monitor's.
    pub fn good_blocks(&self, die: u32) -> impl Iterator<Item = u32> {
        self.blocks_of(die).filter(|&block| {
            let state = self.states[block as usize];
            !state.is_bad && state.owner != Some(MONITOR)
        })
    }

    pub fn mean_erases(&self, die: u32) -> f64 {
        let erases = self.good_blocks(die).map(|it| f64::from(self.states[it as usize].erases));
        erases.sum::<f64>() / self.good_blocks(die).count().max(1) as f64
    }

    /// Whether nobody but the monitor has any of a die's blocks.
    pub fn is_free(&self, die: u32) -> bool {
        let is_unowned =
            |block: u32| self.states[block as usize].owner.is_none_or(|it| it == MONITOR);
        self.table.holder_of(die).is_none() && self.blocks_of(die).all(is_unowned)
    }

    /// Makes `next` the table. The blocks that it newly maps must have their owners already.
    pub fn commit(&mut self, flash: &mut Flash, next: Table) -> Result<()> {
        flash.flush()?;
        let recorded = self.record(flash, &next);
        if recorded.is_ok() {
            self.table = next;
        }
        self.assign_as_in(flash, &self.table.clone()).and(recorded)
    }

    /// Gives the table its blocks. That must come before any tenant gets one.
    pub fn start_table(&mut self, flash: &mut Flash) -> Result<()> {
        if self.table.tenants.is_empty() { self.record(flash, &Table::default()) } else { Ok(()) }
    }

    fn record(&mut self, flash: &mut Flash, table: &Table) -> Result<()> {
        loop {
            while self.journal.copies.len() < 2 {
                let block = self.block_for_table(table).ok_or_else(|| {
                    let remedy =
                        "the flash has no block left for its table of tenants. Use a new image";
                    Error::Refused(remedy.into())
                })?;
                self.assign(flash, &[block], Some(MONITOR))?;
                self.journal.copies.push((block, 0));
            }
            match self.journal.write(flash, &table.encode()) {
                Err(Error::Failed(request, outcome)) if is_worn_out(outcome) => {
                    self.journal.copies.retain(|&(block, _)| block != request.block());
                    self.assign(flash, &[request.block()], None)?;
                }
                written => return written,
            }
        }
    }

    /// From the die that has most to spare.
    fn block_for_table(&self, next: &Table) -> Option<u32> {
        let mapped = [&self.table, next].map(|table| table.mapped(self.geometry));
        let is_spare = |&block: &u32| {
            let owner = self.states[block as usize].owner;
            mapped.iter().all(|it| it[block as usize].is_none())
                && (owner.is_none() || is_tenant(owner))
        };
        let spares = |die| self.good_blocks(die).filter(is_spare);
        spares((0..self.geometry.all_dies()).max_by_key(|&die| spares(die).count())?).last()
    }

    /// A block that a table does not map belongs to whoever has its die.
    pub fn assign_as_in(&mut self, flash: &mut Flash, table: &Table) -> Result<()> {
        let mapped = table.mapped(self.geometry);
        for die in 0..self.geometry.all_dies() {
            let holder = table.holder_of(die).map(|(index, _)| table.tenants[index].owner());
            let wanted = |block: u32| mapped[block as usize].or(holder);
            let is_wrong = |&block: &u32| match self.states[block as usize].owner {
                Some(MONITOR) => false,
                owner => owner != wanted(block) && (owner.is_none() || is_tenant(owner)),
            };
            let wrong: Vec<_> = self.blocks_of(die).filter(is_wrong).collect();
            for blocks in wrong.chunk_by(|&a, &b| wanted(a) == wanted(b)) {
                self.assign(flash, blocks, wanted(blocks[0]))?;
            }
        }
        Ok(())
    }

    /// Takes some blocks from their owners' channels, erases those that hold data, and gives them a new owner.
    pub fn assign(
        &mut self,
        flash: &mut Flash,
        blocks: &[u32],
        owner: Option<Owner>,
    ) -> Result<()> {
        let owner_of = |block: u32| self.states[block as usize].owner;
        let runs = blocks.chunk_by(|&a, &b| a + 1 == b && owner_of(a) == owner_of(b));
        let runs: Vec<_> =
            runs.map(|run| (run[0]..run[0] + run.len() as u32, owner_of(run[0]))).collect();
        for (run, old_owner) in runs {
            old_owner.map(|old_owner| flash.revoke(old_owner, run.clone())).transpose()?;
            flash.assign(run.clone(), owner)?;
            self.read_states(flash, run)?;
        }
        Ok(())
    }

    pub fn read_states(&mut self, flash: &mut Flash, blocks: Range<u32>) -> Result<()> {
        let range = blocks.start as usize..blocks.end as usize;
        self.states[range].copy_from_slice(&flash.states(blocks)?);
        Ok(())
    }
}

fn is_tenant(owner: Option<Owner>) -> bool {
    owner.is_some_and(|owner| TENANT_OWNERS.contains(&owner.number()))
}
