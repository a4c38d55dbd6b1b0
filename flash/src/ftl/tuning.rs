use std::time::Duration;

/// How the cleaner chooses its victim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cleaning {
    /// The block with the fewest valid pages.
    #[default]
    Greedy,
    /// The block with the highest age × (1 − u) / 2u. Its share of valid pages is u, and its age is the
    /// time since it last lost one.
    CostBenefit,
}

/// Policies that the media does not record. They may differ each time that a volume is mounted.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    pub cleaning: Cleaning,
    /// Cleaning starts early once the device has been idle for this long.
    pub idle_cleaning: Option<Duration>,
    /// Static wear levelling moves the data of a block that is this many erases behind another. The default is
    /// a twentieth of the endurance, from 2 to 100.
    pub wear_gap: Option<u32>,
    pub write_buffer_bytes: u64,
    /// FAST's log blocks, as a share of the logical capacity.
    pub log_share: f64,
    /// DFTL's cache, at 8 bytes an entry. By default its cache and directory take the RAM of FAST's maps.
    pub map_cache_bytes: Option<u64>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            cleaning: Cleaning::Greedy,
            idle_cleaning: None,
            wear_gap: None,
            write_buffer_bytes: 0,
            log_share: 0.03,
            map_cache_bytes: None,
        }
    }
}
