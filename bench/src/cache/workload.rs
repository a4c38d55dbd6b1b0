//! Keys, sizes and popularity.

use std::f64::consts::TAU;

use moneta_cache::MAX_VALUE_BYTES;

/// The generalised Pareto distribution of the dissertation's value sizes.
const PARETO_SCALE: f64 = 214.4766;
const PARETO_SHAPE: f64 = 0.348238;
/// Its popularity is normal around a moving mean. It gives neither figure: the standard deviation as a share of the
/// keys, nor the requests in which the mean moves by one key.
const DEVIATION: f64 = 0.025;
const REQUESTS_PER_STEP: u64 = 50;

/// Figures from Meta's `kvcache_l2_wc` workload, which CacheLib publishes under the Apache licence. These are the
/// middles of 48 equally likely ranges of its value sizes. Their mean is within 0.1% of its own.
const META_SIZES: [u32; 48] = [
    16767, 17343, 18015, 18719, 19487, 20319, 21119, 21951, 22815, 23743, 24703, 25727, 26751,
    27839, 28927, 30079, 31327, 32639, 33727, 35327, 37215, 39295, 41535, 43743, 46367, 49151,
    52223, 55551, 59231, 63199, 67615, 72831, 78239, 84415, 91551, 99391, 108127, 117695, 128927,
    142079, 157311, 176223, 201343, 233727, 276639, 364447, 523359, 523423,
];
/// A share of its keys, the most popular first, and their share of its gets.
const META_POPULARITY: [(f64, f64); 16] = [
    (0.0, 0.0),
    (1e-5, 0.1307),
    (1e-4, 0.2058),
    (0.001, 0.2754),
    (0.003, 0.3323),
    (0.01, 0.4387),
    (0.02, 0.5273),
    (0.03, 0.5879),
    (0.05, 0.6698),
    (0.08, 0.7442),
    (0.12, 0.8036),
    (0.2, 0.8699),
    (0.3, 0.9148),
    (0.5, 0.9607),
    (0.7, 0.9828),
    (1.0, 1.0),
];
/// Its sets of keys that are never read, beside its gets.
const META_LONE_SETS: f64 = 0.21 / (0.21 + 0.6);

pub const KEY_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Dissertation,
    Meta,
}

impl Source {
    /// It depends only on the key.
    pub fn value_bytes(self, key: u64) -> usize {
        let chance = fastrand::Rng::with_seed(key).f64();
        match self {
            Self::Dissertation => {
                let bytes =
                    PARETO_SCALE * ((1.0 - chance).powf(-PARETO_SHAPE) - 1.0) / PARETO_SHAPE;
                (bytes as usize).clamp(1, MAX_VALUE_BYTES)
            }
            Self::Meta => META_SIZES[(chance * META_SIZES.len() as f64) as usize] as usize,
        }
    }

    /// How many keys make up this much data.
    pub fn keys_in(self, bytes: f64) -> u64 {
        let sample = (0..100_000).map(|key| (KEY_BYTES + self.value_bytes(key)) as f64);
        (bytes / (sample.sum::<f64>() / 100_000.0)).ceil() as u64
    }
}

#[derive(Clone, Copy)]
pub enum Request {
    Set(u64),
    /// And a set, if it misses.
    Get(u64),
}

pub struct Workload {
    source: Source,
    keys: u64,
    random: fastrand::Rng,
    requests: u64,
}

impl Workload {
    pub fn new(source: Source, keys: u64) -> Self {
        Self { source, keys, random: fastrand::Rng::with_seed(1), requests: 0 }
    }

    pub fn next_key(&mut self) -> u64 {
        self.requests += 1;
        let chance = self.random.f64();
        let share = match self.source {
            Source::Dissertation => {
                let normal = (-2.0 * (1.0 - chance).ln()).sqrt() * (TAU * self.random.f64()).cos();
                (self.requests / REQUESTS_PER_STEP) as f64 / self.keys as f64 + DEVIATION * normal
            }
            Source::Meta => {
                let after = META_POPULARITY.partition_point(|&(_, gets)| gets <= chance);
                let [low, high] = [after - 1, after].map(|index| META_POPULARITY[index]);
                low.0 + (high.0 - low.0) * (chance - low.1) / (high.1 - low.1)
            }
        };
        (share.rem_euclid(1.0) * self.keys as f64) as u64
    }

    /// Of a program that looks in the cache before its database.
    pub fn next_look_aside(&mut self) -> Request {
        if self.source == Source::Meta && self.random.f64() < META_LONE_SETS {
            self.requests += 1;
            return Request::Set(self.keys + self.requests);
        }
        Request::Get(self.next_key())
    }
}

#[test]
fn the_sizes_have_their_sources_means() {
    let pareto_mean = PARETO_SCALE / (1.0 - PARETO_SHAPE);
    for (source, mean) in [(Source::Dissertation, pareto_mean), (Source::Meta, 92_422.0)] {
        let found = 1e12 / source.keys_in(1e12) as f64 - KEY_BYTES as f64;
        assert!((found / mean - 1.0).abs() < 0.02, "{source:?}: {found}");
    }
}
