//! Gives each write data of its own, and checks every read against that.

use std::collections::HashMap;
use std::ops::Range;

use moneta_flash::ftl::Table;

use crate::request::{Kind, SECTOR_BYTES};
use crate::{Error, Result};

/// A sector's version counts its writes. This bit marks one that has since been trimmed.
const TRIMMED: u32 = 1 << 31;

/// Version 0 is what preconditioning writes.
pub fn fill(address: u64, version: u32, into: &mut [u8]) {
    for (word, at) in into.as_chunks_mut().0.iter_mut().zip((address..).step_by(8)) {
        *word = (at ^ u64::from(version) << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes();
    }
}

pub struct Verifier {
    versions: Table<u32>,
    /// Preconditioning has written the sectors below this.
    filled_bytes: u64,
    /// By token: where each read starts, and the versions that it must find.
    reads: HashMap<u64, (u64, Vec<u32>)>,
}

impl Verifier {
    pub fn new(bytes: u64, filled_bytes: u64) -> Self {
        Self { versions: Table::new(bytes / SECTOR_BYTES), filled_bytes, reads: HashMap::new() }
    }

    /// Returns a write's data. The range is whole sectors.
    pub fn start(&mut self, token: u64, kind: Kind, range: &Range<u64>) -> Vec<u8> {
        let (sectors, mut data) =
            (range.start / SECTOR_BYTES..range.end / SECTOR_BYTES, Vec::new());
        match kind {
            Kind::Read => {
                drop(self.reads.insert(
                    token,
                    (range.start, sectors.map(|it| self.versions.get(it)).collect()),
                ))
            }
            Kind::Trim => sectors.for_each(|sector| *self.versions.get_mut(sector) |= TRIMMED),
            Kind::Write => {
                data.resize((range.end - range.start) as usize, 0);
                for (sector, into) in sectors.zip(data.chunks_mut(SECTOR_BYTES as usize)) {
                    let version = self.versions.get_mut(sector);
                    *version = (*version + 1) & !TRIMMED;
                    fill(sector * SECTOR_BYTES, *version, into);
                }
            }
        }
        data
    }

    pub fn check(&mut self, token: u64, data: &[u8]) -> Result<()> {
        let Some((start, versions)) = self.reads.remove(&token) else { return Ok(()) };
        let mut sectors = data.chunks(SECTOR_BYTES as usize);
        for (address, version) in (start..).step_by(SECTOR_BYTES as usize).zip(versions) {
            let mut expected = [0; SECTOR_BYTES as usize];
            if version & TRIMMED == 0 && (version > 0 || address < self.filled_bytes) {
                fill(address, version, &mut expected);
            }
            if sectors.next() != Some(&expected) {
                return Err(Error::WrongData(address));
            }
        }
        Ok(())
    }
}

#[test]
fn stale_misplaced_or_missing_data_is_caught() {
    let mut verifier = Verifier::new(4096, 0);
    let [old, new] = [0, 1].map(|token| verifier.start(token, Kind::Write, &(512..1536)));
    let swapped = [&new[512..], &new[..512]].concat();
    for (data, is_right) in
        [(&old[..], false), (&swapped, false), (&new[..512], false), (&new, true)]
    {
        verifier.start(2, Kind::Read, &(512..1536));
        assert_eq!(verifier.check(2, data).is_ok(), is_right);
    }
}
