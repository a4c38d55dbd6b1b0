//! The cache's value in its tenant's root record. It starts with the format's version, as a little-endian 32-bit word.

use moneta_flash::library::Raw;
use serde::{Deserialize, Serialize};

use crate::options::Level;
use crate::{Error, Result};

const NAME: &str = "cache";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Label {
    pub level: Level,
    /// Only while the cache is stopped, and was stopped cleanly.
    pub checkpoint: Option<Place>,
}

/// Where a checkpoint is.
#[derive(Serialize, Deserialize)]
pub struct Place {
    pub slots: Vec<u32>,
    pub bytes: u64,
    pub checksum: u32,
}

/// `None` for a tenant that is new. It fails on one that holds anything but a cache.
pub fn read(flash: &mut Raw) -> Result<Option<Label>> {
    let root = flash.root()?;
    let Some(value) = root.get(NAME) else {
        let states = flash.states(0..flash.geometry().all_blocks())?;
        let is_new = root.is_empty() && states.iter().all(|state| state.write_pointer == 0);
        return if is_new { Ok(None) } else { Err(Error::OtherData) };
    };
    match value.split_first_chunk().map(|(version, rest)| (u32::from_le_bytes(*version), rest)) {
        Some((VERSION, rest)) => postcard::from_bytes(rest).map(Some).map_err(|_| Error::OtherData),
        Some((version, _)) if version > VERSION => Err(Error::Newer(version)),
        _ => Err(Error::OtherData),
    }
}

pub fn write(flash: &mut Raw, label: &Label) -> Result<()> {
    let value = postcard::to_extend(label, VERSION.to_le_bytes().to_vec()).expect("it is numbers");
    Ok(flash.set_root(NAME, &value)?)
}
