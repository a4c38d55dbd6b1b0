//! Levels wear across tenants. A tenant that erases much changes dies with one that erases little, or with a free die.

use moneta_abi::counters::NandCounter;

use super::ledger::Ledger;
use super::moving::settle;
use crate::{Flash, Result};

#[derive(Default)]
pub struct Leveller {
    /// Every block that can reach its die has.
    is_settled: bool,
    /// The device's count of erases when the wear was last read, and each die's mean then.
    last_look: Option<(u64, Vec<f64>)>,
    pub swaps: u64,
}

impl Leveller {
    /// Returns whether it has more to do at once.
    pub fn step(&mut self, flash: &mut Flash, ledger: &mut Ledger, gap: u32) -> Result<bool> {
        if !self.is_settled {
            self.is_settled = !settle(flash, ledger)?;
            return Ok(true);
        }
        // A look costs a command for each block, so it waits until the wear can have changed.
        let blocks = ledger.geometry.all_blocks();
        let erases: u64 =
            flash.driver().lock().counters()?.each_channel(NandCounter::BlockErases).sum();
        if self.last_look.as_ref().is_some_and(|(then, _)| erases < then + u64::from(blocks / 4)) {
            return Ok(false);
        }
        ledger.read_states(flash, 0..blocks)?;
        let means: Vec<_> =
            (0..ledger.geometry.all_dies()).map(|die| ledger.mean_erases(die)).collect();
        let before = self.last_look.replace((erases, means.clone()));
        let Some([worn, fresh]) =
            before.and_then(|(_, before)| best_swap(ledger, &before, &means, gap))
        else {
            return Ok(false);
        };
        let mut next = ledger.table.clone();
        for (from, to) in [(worn, fresh), (fresh, worn)] {
            if let Some((tenant, die)) = ledger.table.holder_of(from) {
                next.tenants[tenant].homes[die] = to;
            }
        }
        ledger.commit(flash, next)?;
        *self = Self { swaps: self.swaps + 1, ..Self::default() };
        Ok(true)
    }
}

/// A worn die that is still wearing fast, and one that is `gap` erases behind it and is not. Dies of one channel are
/// preferred, since their tenants then keep their buses.
fn best_swap(ledger: &Ledger, before: &[f64], now: &[f64], gap: u32) -> Option<[u32; 2]> {
    let (table, dies) = (&ledger.table, 0..ledger.geometry.all_dies());
    let channel = |die: u32| die / ledger.geometry.dies;
    let growth = |die: u32| now[die as usize] - before[die as usize];
    let lead = |[worn, fresh]: [u32; 2]| now[worn as usize] - now[fresh as usize];
    let tenant_of = |die| table.holder_of(die).map(|(tenant, _)| tenant);
    let can_move = |from: u32, to: u32| match table.holder_of(from) {
        None => ledger.is_free(from),
        Some((tenant, die)) => {
            let (tenant, map) = (&table.tenants[tenant], &table.tenants[tenant].map);
            let roots = map.root_dies.iter().filter(|&&it| it as usize == die).count();
            tenant.may_use(channel(to))
                && ledger.good_blocks(to).count() > map.die_blocks as usize + roots
        }
    };
    let is_worthwhile = |&[worn, fresh]: &[u32; 2]| {
        lead([worn, fresh]) >= gap.into()
            && growth(worn) > 2.0 * growth(fresh).max(0.0)
            && tenant_of(worn) != tenant_of(fresh)
            && can_move(worn, fresh)
            && can_move(fresh, worn)
    };
    let pairs = dies.clone().flat_map(|worn| dies.clone().map(move |fresh| [worn, fresh]));
    pairs
        .filter(is_worthwhile)
        .max_by_key(|&pair| (channel(pair[0]) == channel(pair[1]), lead(pair) as u32))
}
