//! Slabs on each level of the flash library.

mod function;
mod interface;
mod policy;
mod raw;

pub use interface::{Done, Levelling, SlabStore};
use moneta_flash::Result;
use moneta_flash::library::{Policy, Raw};

use crate::options::Level;

/// Whatever the tenant's slots hold can be read until [`SlabStore::keep_only`].
pub fn open(flash: Raw, level: Level) -> Result<Box<dyn SlabStore>> {
    Ok(match level {
        Level::Raw => Box::new(raw::OnRaw::new(flash)?),
        Level::Function => Box::new(function::OnFunctions::new(flash)?),
        Level::Policy => Box::new(policy::OnRange::new(flash, Policy::block_mapped(), true)?),
        Level::Baseline => Box::new(policy::OnRange::new(flash, Policy::page_mapped(), false)?),
    })
}
