//! What tenants, and whoever runs the device, ask of the monitor.

use moneta_abi::ChannelId;
use moneta_abi::control::TenantName;
use moneta_abi::nand::{Owner, Rights, Spec};
use serde::{Deserialize, Serialize};

use super::dealing::{Deal, deal};
use super::ledger::Ledger;
use super::levelling::Leveller;
use super::moving::replace;
use super::table::{TENANT_OWNERS, Tenant};
use crate::block_map::Holding;
use crate::wear::usual_gap;
use crate::{Error, Flash, Result};

/// Deals out whole dies, hides their bad blocks, and levels wear across tenants. Its table is on the flash, and is
/// first read when a tenant is asked for.
pub struct Monitor {
    flash: Flash,
    spec: Spec,
    ledger: Option<Ledger>,
    /// The ledger had tenants when it was put aside.
    had_tenants: bool,
    leveller: Leveller,
    wear_gap: u32,
}

/// What `moneta flash list` shows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TenantInfo {
    pub name: String,
    pub user: u32,
    /// The number that the media records in its blocks.
    pub owner: u64,
    pub bytes: u64,
    /// Each as its channel, and its place there.
    pub dies: Vec<[u32; 2]>,
    pub mean_erases: f64,
    pub in_use: bool,
}

/// What a new tenant asks for. See `FlashRequest::AttachTenant`.
#[derive(Clone, Copy)]
pub(crate) struct Wish {
    pub name: TenantName,
    pub bytes: u64,
    pub channels: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub user: u32,
    /// It is root, or the monitor's own user.
    pub is_trusted: bool,
}

impl Caller {
    pub fn of(user: u32) -> Self {
        Self { user, is_trusted: user == 0 || user == Self::local().user }
    }

    pub fn local() -> Self {
        Self { user: rustix::process::geteuid().as_raw(), is_trusted: true }
    }
}

impl Monitor {
    pub fn new(flash: Flash) -> Result<Self> {
        let spec = *flash.driver().lock().media().as_nand().ok_or(Error::NoFlash)?;
        let wear_gap = usual_gap(spec.reliability.endurance);
        Ok(Self {
            flash,
            spec,
            ledger: None,
            had_tenants: false,
            leveller: Leveller::default(),
            wear_gap,
        })
    }

    /// Two dies are swapped once their mean erase counts differ by this much. The default is a twentieth of the
    /// endurance, from 2 to 100.
    pub fn set_wear_gap(&mut self, erases: u32) {
        self.wear_gap = erases;
    }

    pub(crate) fn flash(&mut self) -> &mut Flash {
        &mut self.flash
    }

    /// For claims and releases by programs that have no name. The blocks' owners are read again afterwards.
    pub(crate) fn flash_to_reassign(&mut self) -> &mut Flash {
        self.had_tenants |= self.ledger.take().is_some_and(|it| !it.table.tenants.is_empty());
        &mut self.flash
    }

    fn opened(&mut self) -> Result<(&mut Flash, &mut Ledger)> {
        let ledger = self.ledger.take().map_or_else(|| Ledger::open(&mut self.flash), Ok)?;
        Ok((&mut self.flash, self.ledger.insert(ledger)))
    }

    pub fn tenants(&mut self) -> Result<Vec<TenantInfo>> {
        let (flash, ledger) = self.opened()?;
        let geometry = ledger.geometry;
        // It is only a figure, so it need not cost the tenants a command for each block.
        if let Some(states) = flash.driver().lock().block_states() {
            ledger.states.iter_mut().zip(states).for_each(|(old, new)| old.erases = new.erases);
        }
        let describe = |tenant: &Tenant| TenantInfo {
            name: tenant.name.clone(),
            user: tenant.user,
            owner: tenant.number,
            bytes: tenant.map.geometry(geometry).capacity(),
            dies: tenant
                .homes
                .iter()
                .map(|die| [die / geometry.dies, die % geometry.dies])
                .collect(),
            mean_erases: tenant.homes.iter().map(|&die| ledger.mean_erases(die)).sum::<f64>()
                / tenant.homes.len() as f64,
            in_use: flash.has_channel(tenant.owner()),
        };
        Ok(ledger.table.tenants.iter().map(describe).collect())
    }

    /// The place in the table of a tenant that the caller may have, and that no program has.
    fn unused(&mut self, name: &str, caller: Caller) -> Result<Option<usize>> {
        let (flash, ledger) = self.opened()?;
        let Some(index) = ledger.table.named(name) else { return Ok(None) };
        let tenant = &ledger.table.tenants[index];
        if !caller.is_trusted && caller.user != tenant.user {
            let user = tenant.user;
            Err(Error::Refused(format!(
                "the tenant {name} belongs to user {user}. Use another name"
            )))
        } else if flash.has_channel(tenant.owner()) {
            Err(Error::TenantInUse(name.into()))
        } else {
            Ok(Some(index))
        }
    }

    /// Finds a tenant, or makes it. Returns the owner that its one channel must work for.
    pub(crate) fn admit(
        &mut self,
        Wish { name, bytes, channels }: Wish,
        caller: Caller,
    ) -> Result<Owner> {
        let found = self.unused(name.as_str(), caller)?;
        let (flash, ledger) = self.opened()?;
        if let Some(index) = found {
            return Ok(ledger.table.tenants[index].owner());
        }
        let count = ledger.geometry.channels;
        if channels >> count != 0 {
            return Err(Error::Refused(format!(
                "the flash has channels 0 to {}. Name only those",
                count - 1
            )));
        }
        let allowed_channels = if channels == 0 { u64::MAX } else { channels };
        // The first try leaves flash that has no room as it was.
        deal(ledger, bytes, allowed_channels)?;
        ledger.start_table(flash)?;
        let Deal { homes, map } = deal(ledger, bytes, allowed_channels)?;

        let mut next = ledger.table.clone();
        let is_unused = |number: &u64| next.tenants.iter().all(|tenant| tenant.number != *number);
        let number = TENANT_OWNERS.into_iter().find(is_unused).expect("each tenant has a die");
        let name = name.as_str().into();
        let tenant = Tenant { name, user: caller.user, number, allowed_channels, homes, map };
        let owner = tenant.owner();
        next.tenants.push(tenant);
        ledger.assign_as_in(flash, &next)?;
        ledger.commit(flash, next).map(|()| owner)
    }

    /// See `FlashRequest::Map`. `suspect` is a block, and the pages of it to keep.
    pub(crate) fn grant(
        &mut self,
        (channel, owner): (ChannelId, Owner),
        suspect: Option<(u32, u32)>,
    ) -> Result<Holding> {
        let (erase_ns, endurance) = (self.spec.timing.erase_ns, self.spec.reliability.endurance);
        let (flash, ledger) = self.opened()?;
        let index = ledger.table.tenants.iter().position(|tenant| tenant.owner() == owner);
        let index = index.ok_or(Error::NoChannel)?;
        if let Some((block, pages)) = suspect {
            replace(flash, ledger, (index, block), pages)?;
        }
        let mut first = 0;
        for run in ledger.states.chunk_by(|a, b| a.owner == b.owner) {
            let blocks = first..first + run.len() as u32;
            first = blocks.end;
            if run[0].owner == Some(owner) {
                flash.grant(channel, blocks, Rights::ALL)?;
            }
        }
        let map = &mut ledger.table.tenants[index].map;
        let mut still_lost = Vec::new();
        for pages in map.lost.chunk_by(|a, b| a.block == b.block) {
            let block = map.physical[pages[0].block as usize];
            let erases = flash.states(block..block + 1)?[0].erases;
            still_lost.extend(pages.iter().filter(|lost| lost.erases == erases));
        }
        map.lost = still_lost;
        Ok(Holding { map: map.clone(), erase_ns, endurance })
    }

    /// Erases a tenant's dies, and frees them.
    pub fn release(&mut self, name: &str) -> Result<()> {
        self.release_for(name, Caller::local())
    }

    pub(crate) fn release_for(&mut self, name: &str, caller: Caller) -> Result<()> {
        let index = self.unused(name, caller)?.ok_or_else(|| {
            Error::Refused(format!("there is no tenant {name}. `moneta flash list` names them"))
        })?;
        let (flash, ledger) = self.opened()?;
        let mut next = ledger.table.clone();
        next.tenants.remove(index);
        ledger.commit(flash, next)?;
        flash.flush()
    }

    /// Does one step of levelling wear across tenants. Returns whether there is more to do at once.
    pub fn level_wear(&mut self) -> Result<bool> {
        if std::mem::take(&mut self.had_tenants) {
            self.opened()?;
        }
        match &mut self.ledger {
            Some(ledger) if !ledger.table.tenants.is_empty() => {
                self.leveller.step(&mut self.flash, ledger, self.wear_gap)
            }
            _ => Ok(false),
        }
    }

    /// The swaps of two dies that it has begun since it started.
    pub fn swaps(&self) -> u64 {
        self.leveller.swaps
    }
}
