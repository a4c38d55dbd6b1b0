//! Moves tenants' blocks: off one that has failed, and to the other die of a swap.
//!
//! The tenant need not stop. Its grant goes first, so its next command for the block ends with `Miss`, and its
//! library then asks for the map again.

use moneta_abi::nand::{Fault, Outcome, Owner, Request};

use super::ledger::{Ledger, is_worn_out};
use super::table::Table;
use crate::block_map::LostPage;
use crate::{Error, Flash, Result};

/// One step of a swap ends after the block that takes it past this many pages, since other requests wait for it.
const STEP_PAGES: u32 = 256;

/// Moves whose sources stay as they are until all are committed.
struct Batch<'a> {
    flash: &'a mut Flash,
    ledger: &'a mut Ledger,
    next: Table,
    /// For each block, whether either table maps it.
    is_taken: Vec<bool>,
    moves: usize,
}

/// Does nothing unless the block is bad, and its die has a spare.
pub fn replace(
    flash: &mut Flash,
    ledger: &mut Ledger,
    (tenant, block): (usize, u32),
    pages: u32,
) -> Result<()> {
    let holder = &ledger.table.tenants[tenant];
    let Some(&source) = holder.map.physical.get(block as usize) else { return Ok(()) };
    let dies = [holder.home_of(block), source / ledger.geometry.die_blocks()];
    ledger.read_states(flash, source..source + 1)?;
    if !ledger.states[source as usize].is_bad {
        return Ok(());
    }
    let mut batch = Batch::new(flash, ledger);
    batch.add((tenant, block), &dies, pages)?;
    batch.commit().map(drop)
}

/// Moves some blocks that are not on their dies. Returns whether it could move any.
pub fn settle(flash: &mut Flash, ledger: &mut Ledger) -> Result<bool> {
    let mut astray = Vec::new();
    for (index, tenant) in ledger.table.tenants.iter().enumerate() {
        let homes = (0..).zip(&tenant.map.physical).map(|(it, &at)| (it, at, tenant.home_of(it)));
        let elsewhere = homes.filter(|(_, at, home)| !ledger.blocks_of(*home).contains(at));
        astray
            .extend(elsewhere.map(|(block, at, home)| ((index, block), at, home, tenant.owner())));
    }
    let (mut batch, mut pages, mut full_dies) = (Batch::new(flash, ledger), 0, Vec::new());
    for (block, source, home, owner) in astray {
        if pages >= STEP_PAGES {
            break;
        } else if full_dies.contains(&home) || batch.spare_on(&[home]).is_none() {
            full_dies.extend((!full_dies.contains(&home)).then_some(home));
            continue;
        }
        batch.flash.revoke(owner, source..source + 1)?;
        batch.ledger.read_states(batch.flash, source..source + 1)?;
        // Only the tenant knows whether a bad block's last page counts, so it has that block replaced itself.
        let state = batch.ledger.states[source as usize];
        if !state.is_bad {
            batch.add(block, &[home], u32::MAX)?;
            pages += 1 + state.write_pointer;
        }
    }
    batch.commit()
}

impl<'a> Batch<'a> {
    fn new(flash: &'a mut Flash, ledger: &'a mut Ledger) -> Self {
        let is_taken = ledger.table.mapped(ledger.geometry).iter().map(Option::is_some).collect();
        Self { next: ledger.table.clone(), flash, ledger, is_taken, moves: 0 }
    }

    fn spare_on(&self, dies: &[u32]) -> Option<u32> {
        let mut good = dies.iter().flat_map(|&die| self.ledger.good_blocks(die));
        good.find(|&block| !self.is_taken[block as usize])
    }

    /// Copies up to `pages` of a tenant's block to a spare of one of `dies`, if they have one that takes them.
    fn add(&mut self, (tenant, block): (usize, u32), dies: &[u32], pages: u32) -> Result<()> {
        let holder = &self.next.tenants[tenant];
        let (source, owner) = (holder.map.physical[block as usize], holder.owner());
        let state = self.ledger.states[source as usize];
        let mut contents =
            self.read(source, if state.is_erasing { 0 } else { pages.min(state.write_pointer) })?;
        for lost in &self.next.tenants[tenant].map.lost {
            if (lost.block, lost.erases) == (block, state.erases) {
                contents.get_mut(lost.page as usize).map(Option::take);
            }
        }
        while let Some(target) = self.spare_on(dies) {
            self.is_taken[target as usize] = true;
            if self.write(target, owner, &contents)? {
                let (map, erases) = (
                    &mut self.next.tenants[tenant].map,
                    self.ledger.states[target as usize].erases,
                );
                map.physical[block as usize] = target;
                map.lost.retain(|lost| lost.block != block);
                let lost = (0..).zip(&contents).filter(|(_, data)| data.is_none());
                map.lost.extend(lost.map(|(page, _)| LostPage { block, page, erases }));
                self.moves += 1;
                break;
            }
        }
        Ok(())
    }

    /// `None` for a page that cannot be read.
    fn read(&mut self, block: u32, pages: u32) -> Result<Vec<Option<Vec<u8>>>> {
        let length = self.ledger.geometry.raw_page_bytes();
        let reads =
            (0..pages).map(|page| (Request::Read { block, page, column: 0, length }, &[][..]));
        let contents = self.flash.run_own_with(reads)?.into_iter().map(|it| match it.outcome {
            Outcome::Ok => Ok(Some(it.data)),
            Outcome::Fault(Fault::Uncorrectable) => Ok(None),
            outcome => Err(Error::Failed(it.request, outcome)),
        });
        contents.collect()
    }

    /// Returns whether the block is still good.
    fn write(&mut self, block: u32, owner: Owner, contents: &[Option<Vec<u8>>]) -> Result<bool> {
        self.ledger.assign(self.flash, &[block], Some(owner))?;
        let length = self.ledger.geometry.raw_page_bytes();
        let filler = vec![0xff; length as usize];
        let programs = (0..).zip(contents).map(|(page, data)| {
            (Request::Program { block, page, length }, data.as_deref().unwrap_or(&filler))
        });
        for ended in self.flash.run_own_with(programs)? {
            if ended.outcome != Outcome::Ok && !is_worn_out(ended.outcome) {
                return Err(Error::Failed(ended.request, ended.outcome));
            }
        }
        self.ledger.read_states(self.flash, block..block + 1)?;
        Ok(!self.ledger.states[block as usize].is_bad)
    }

    /// Returns whether any block has moved.
    fn commit(self) -> Result<bool> {
        if self.moves == 0 {
            return self.ledger.assign_as_in(self.flash, &self.next).map(|()| false);
        }
        self.ledger.commit(self.flash, self.next).map(|()| true)
    }
}
