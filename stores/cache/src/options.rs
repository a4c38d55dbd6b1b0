use serde::{Deserialize, Serialize};

/// What the cache keeps its slabs on. The flash records a level's place in this list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Level {
    /// The cache allocates, erases and levels wear itself.
    #[default]
    Raw,
    /// The library does those.
    Function,
    /// A block-mapped range.
    Policy,
    /// A page-mapped FTL with 25% spare, as in a plain SSD.
    Baseline,
}

impl Level {
    pub const ALL: [(&str, Self); 4] = [
        ("raw", Self::Raw),
        ("function", Self::Function),
        ("policy", Self::Policy),
        ("baseline", Self::Baseline),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

/// How slabs are freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cleaning {
    /// Between the watermarks it copies the live items of the emptiest slab. Below the low one it drops a slab
    /// that is nearly empty, or else the least recently used.
    #[default]
    Adaptive,
    /// Writers wait for copying. It drops only when no slab has enough garbage.
    Copy,
    Drop,
}

impl Cleaning {
    pub const ALL: [(&str, Self); 3] =
        [("adaptive", Self::Adaptive), ("copy", Self::Copy), ("drop", Self::Drop)];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

/// What sets the low watermark, which is the slabs that are kept free.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Spare {
    /// The length of the queue that writes and erases would make.
    #[default]
    Queueing,
    /// It doubles when copying falls behind, and falls slowly otherwise.
    Heuristic,
    /// All slabs over those in use, less one.
    Fixed(f64),
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    pub level: Level,
    pub cleaning: Cleaning,
    pub spare: Spare,
    /// At the raw and function levels, a block is levelled once it is this many erases behind.
    pub wear_gap: Option<u32>,
    /// Slabs are dropped to keep the index within about this much RAM.
    pub index_bytes: u64,
    /// The RAM for copies of the items that were last stored or read, which a hit then reads no flash for.
    pub memory_bytes: u64,
    /// For a run that can be repeated. Without it the hash's key is random, so clients cannot make keys collide.
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            level: Level::default(),
            cleaning: Cleaning::default(),
            spare: Spare::default(),
            wear_gap: None,
            index_bytes: 1 << 30,
            memory_bytes: 0,
            seed: None,
        }
    }
}
