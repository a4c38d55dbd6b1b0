//! Fits a trace's addresses on one disk.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use moneta_config::show_size;

use crate::request::Request;

/// Packing moves addresses by multiples of this, so each keeps its place in its page and, on most flash, its block.
const EXTENT_BYTES: u64 = 1 << 20;
const RECENT: usize = 1 << 12;

/// The extents that a trace touches.
pub struct Footprint {
    extents: HashSet<(u32, u64)>,
    /// Some that are known to be among them, which saves most of the hashing.
    recent: Vec<Option<(u32, u64)>>,
    /// Of the highest request.
    pub end: u64,
}

impl Default for Footprint {
    fn default() -> Self {
        Self { extents: HashSet::new(), recent: vec![None; RECENT], end: 0 }
    }
}

impl Footprint {
    #[inline]
    pub fn add(&mut self, request: &Request) {
        let range = request.range();
        self.end = self.end.max(range.end);
        for extent in
            range.start / EXTENT_BYTES..=range.end.saturating_sub(1).max(range.start) / EXTENT_BYTES
        {
            let (key, slot) = (
                (request.device, extent),
                (extent as usize + 61 * request.device as usize) % RECENT,
            );
            if self.recent[slot].replace(key) != Some(key) {
                self.extents.insert(key);
            }
        }
    }

    /// Lays the extents end to end, in the order of their devices' names and their addresses.
    pub fn pack(&self, names: &[Vec<u8>]) -> Packing {
        let mut extents: Vec<_> = self.extents.iter().copied().collect();
        extents.sort_unstable_by_key(|&(device, extent)| (&names[device as usize], extent));
        let mut runs = BTreeMap::new();
        for (place, &(device, extent)) in extents.iter().enumerate() {
            if place == 0 || extents[place - 1] != (device, extent.wrapping_sub(1)) {
                runs.insert((device, extent * EXTENT_BYTES), place as u64 * EXTENT_BYTES);
            }
        }
        Packing { runs: Some(runs), bytes: extents.len() as u64 * EXTENT_BYTES }
    }
}

pub struct Packing {
    /// From the device and address at which each run of extents starts, to its place. `None` keeps the addresses.
    runs: Option<BTreeMap<(u32, u64), u64>>,
    /// What the disk must hold.
    pub bytes: u64,
}

impl Packing {
    pub fn unchanged(bytes: u64) -> Self {
        Self { runs: None, bytes }
    }

    pub fn is_packed(&self) -> bool {
        self.runs.is_some()
    }

    #[inline]
    pub fn place(&self, request: &Request) -> Range<u64> {
        let range = request.range();
        let Some(runs) = &self.runs else { return range };
        let run = runs.range(..=(request.device, range.start)).next_back();
        let (&(_, start), &place) = run.expect("the footprint has every request");
        place + (range.start - start)..place + (range.end - start)
    }

    pub fn describe(&self, devices: usize, end: u64) -> String {
        let (count, packed) = (self.bytes / EXTENT_BYTES, show_size(self.bytes));
        let whose =
            if devices == 1 { "its device".into() } else { format!("its {devices} devices") };
        match self.runs {
            None => "kept as they are in the trace".into(),
            Some(_) => format!(
                "packed into {packed}: the {count} extents of 1 MiB that it touches on {whose}, up to {}, lie end to end in order",
                show_size(end)
            ),
        }
    }
}
