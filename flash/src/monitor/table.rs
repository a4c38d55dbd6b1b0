//! The record of who has what.

use std::collections::BTreeSet;
use std::ops::Range;

use moneta_abi::control::TenantName;
use moneta_abi::nand::{Geometry, Owner};
use serde::{Deserialize, Serialize};

use crate::block_map::BlockMap;

/// An array has at most 64 dies, and so as many tenants. Programs with no name use the numbers below these.
pub const TENANT_OWNERS: Range<u64> = 4000..4064;
/// The owner of the blocks that hold the table.
pub const MONITOR: Owner = Owner::new(4094).expect("only an FTL's is higher");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tenant {
    pub name: String,
    pub user: u32,
    pub number: u64,
    /// The set of channels that its dies must stay on.
    pub allowed_channels: u64,
    /// For each of its dies, the array's. While two dies are being swapped, some blocks are not there yet.
    pub homes: Vec<u32>,
    pub map: BlockMap,
}

impl Tenant {
    pub fn owner(&self) -> Owner {
        Owner::new(self.number).expect("a table's numbers are checked")
    }

    pub fn home_of(&self, block: u32) -> u32 {
        self.homes[self.map.die_of(block)]
    }

    pub fn may_use(&self, channel: u32) -> bool {
        self.allowed_channels >> channel & 1 == 1
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub tenants: Vec<Tenant>,
}

impl Table {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("it has only numbers, text and lists")
    }

    /// `None` unless it fits the flash, and gives nothing to two tenants.
    pub fn decode(bytes: &[u8], geometry: Geometry) -> Option<Self> {
        let table: Self = postcard::from_bytes(bytes).ok()?;
        let is_sound = |tenant: &Tenant| {
            TenantName::new(&tenant.name).is_some()
                && TENANT_OWNERS.contains(&tenant.number)
                && tenant.map.fits(geometry)
                && tenant.homes.len() as u32 == tenant.map.channels * tenant.map.dies
                && tenant.homes.iter().all(|&die| die < geometry.all_dies())
        };
        let all = || table.tenants.iter();
        let is_sound = all().all(is_sound)
            && are_distinct(all().map(|it| &it.name))
            && are_distinct(all().map(|it| it.number))
            && are_distinct(all().flat_map(|it| &it.homes))
            && are_distinct(all().flat_map(|it| &it.map.physical));
        is_sound.then_some(table)
    }

    pub fn named(&self, name: &str) -> Option<usize> {
        self.tenants.iter().position(|tenant| tenant.name == name)
    }

    /// The tenant that has one of the array's dies, and the tenant's number for it.
    pub fn holder_of(&self, die: u32) -> Option<(usize, usize)> {
        let place = |tenant: &Tenant| tenant.homes.iter().position(|&home| home == die);
        self.tenants.iter().enumerate().find_map(|(index, tenant)| Some((index, place(tenant)?)))
    }

    /// For each of the array's blocks, the tenant whose map has it.
    pub fn mapped(&self, geometry: Geometry) -> Vec<Option<Owner>> {
        let mut owners = vec![None; geometry.all_blocks() as usize];
        for tenant in &self.tenants {
            tenant.map.physical.iter().for_each(|&it| owners[it as usize] = Some(tenant.owner()));
        }
        owners
    }
}

fn are_distinct<T: Ord>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    items.all(|item| seen.insert(item))
}

#[test]
fn any_table_is_refused_or_can_be_used() {
    let geometry = Geometry {
        channels: 2,
        dies: 2,
        planes: 1,
        blocks: 10,
        pages: 4,
        page_bytes: 512,
        spare_bytes: 0,
    };
    let tenant = |die: u32| Tenant {
        name: format!("t{die}"),
        user: 0,
        number: TENANT_OWNERS.start + u64::from(die),
        allowed_channels: 3,
        homes: vec![die],
        map: BlockMap {
            channels: 1,
            dies: 1,
            die_blocks: 4,
            physical: [1, 2, 3, 5, 6, 7].map(|block| 10 * die + block).into(),
            ..BlockMap::default()
        },
    };
    let table = Table { tenants: vec![tenant(0), tenant(3)] };
    assert_eq!(Table::decode(&table.encode(), geometry).as_ref(), Some(&table));
    let (mut random, mut usable) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..50_000 {
        let mut bytes = table.encode();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = if random.bool() { random.u8(..) } else { random.u8(..40) };
        }
        let Some(found) = Table::decode(&bytes, geometry) else { continue };
        let blocks = found.tenants.iter().map(|it| it.map.physical.len()).sum::<usize>();
        assert_eq!(found.mapped(geometry).iter().flatten().count(), blocks);
        for tenant in &found.tenants {
            assert!((0..tenant.map.physical.len() as u32).all(|block| tenant.home_of(block) < 4));
        }
        usable += 1;
    }
    assert!((500..25_000).contains(&usable), "{usable}");
}
