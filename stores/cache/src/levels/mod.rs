//! Slabs on each level of the flash library.

mod function;
mod interface;
mod policy;
mod raw;

pub use interface::{Done, Levelling, SlabStore};
use moneta_abi::nand::Geometry;
use moneta_flash::Result;
use moneta_flash::library::{Policy, Raw};

use crate::options::{Level, Options};

/// The slots that a tenant has at a level, while none has worn out.
pub fn capacity(geometry: Geometry, level: Level) -> u32 {
    let of_range = |policy: Policy| (policy.room_in(geometry) / geometry.block_bytes()) as u32;
    match level {
        Level::Raw | Level::Function => geometry.all_blocks(),
        Level::Policy => of_range(Policy::block_mapped()),
        Level::Baseline => of_range(Policy::page_mapped()),
    }
}

/// Whatever the tenant's slots hold can be read until [`SlabStore::keep_only`].
pub fn open(flash: Raw, options: &Options) -> Result<Box<dyn SlabStore>> {
    let gap = options.wear_gap.unwrap_or(flash.usual_wear_gap());
    Ok(match options.level {
        Level::Raw => Box::new(raw::OnRaw::new(flash, gap)?),
        Level::Function => Box::new(function::OnFunctions::new(flash, gap)?),
        Level::Policy => Box::new(policy::OnRange::new(flash, Policy::block_mapped(), true)?),
        Level::Baseline => Box::new(policy::OnRange::new(flash, Policy::page_mapped(), false)?),
    })
}
