//! The figures of one FTL on one trace.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use moneta_abi::nand::Spec;
use moneta_abi::nand::aging::Aging;
use moneta_flash::ftl::{Counts, Volume};
use serde::Serialize;

const YEAR_NS: f64 = 365.25 * 86_400e9;

/// From a request's time in the trace to its end, so with any queueing. Percentiles are to three digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Latency {
    pub mean: f64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

#[derive(Clone)]
pub struct Latencies {
    pub histogram: Histogram<u64>,
    sum: u128,
    max: u64,
}

impl Default for Latencies {
    fn default() -> Self {
        Self {
            histogram: Histogram::new(3).expect("three digits is a valid precision"),
            sum: 0,
            max: 0,
        }
    }
}

impl Latencies {
    #[inline]
    pub fn record(&mut self, latency_ns: u64) {
        self.histogram += latency_ns;
        (self.sum, self.max) = (self.sum + u128::from(latency_ns), self.max.max(latency_ns));
    }

    pub fn add(&mut self, other: &Self) {
        self.histogram += &other.histogram;
        (self.sum, self.max) = (self.sum + other.sum, self.max.max(other.max));
    }

    pub fn at(&self, quantile: f64) -> u64 {
        self.histogram.value_at_quantile(quantile).min(self.max)
    }

    pub fn summary(&self) -> Latency {
        let [p50, p90, p99, p999] = [0.5, 0.9, 0.99, 0.999].map(|quantile| self.at(quantile));
        let mean = self.sum as f64 / self.histogram.len().max(1) as f64;
        Latency { mean, p50, p90, p99, p999, max: self.max }
    }
}

/// The erases of each working block during the run.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Wear {
    pub min: u32,
    pub mean: f64,
    pub max: u32,
    pub standard_deviation: f64,
    /// For each number of erases, the blocks that had it.
    pub blocks: BTreeMap<u32, u64>,
}

impl Wear {
    /// `before` has the erases of preconditioning.
    pub fn of(volume: &Volume, before: &BTreeMap<u32, u32>) -> Self {
        let (mut blocks, all) = (BTreeMap::new(), u64::from(volume.working_blocks()));
        for (block, erases) in volume.erases() {
            *blocks.entry(erases - before.get(&block).unwrap_or(&0)).or_default() += 1;
        }
        let never_erased = all.saturating_sub(blocks.values().sum());
        *blocks.entry(0).or_default() += never_erased;
        blocks.retain(|_, count| *count > 0);
        let mean_of = |value: &dyn Fn(f64) -> f64| {
            blocks.iter().map(|(&erases, &count)| value(erases.into()) * count as f64).sum::<f64>()
                / all as f64
        };
        let mean = mean_of(&|erases| erases);
        Self {
            min: blocks.keys().copied().min().unwrap_or(0),
            mean,
            max: blocks.keys().copied().max().unwrap_or(0),
            standard_deviation: mean_of(&|erases| (erases - mean).powi(2)).sqrt(),
            blocks,
        }
    }
}

/// Until blocks begin to fail, if the trace went on at its own rate and its wear were spread evenly.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Lifetime {
    pub years: f64,
    pub host_bytes_written: f64,
}

impl Lifetime {
    /// `None` if the trace wrote nothing.
    pub fn of(volume: &Volume, spec: &Spec, duration_ns: u64) -> Option<Self> {
        let (counts, geometry) = (volume.counts(), spec.geometry);
        let programs = f64::from(Aging::of(spec).worn_from)
            * f64::from(volume.working_blocks())
            * f64::from(geometry.pages);
        let repeats = programs / counts.pages_programmed as f64;
        (counts.host_pages_written > 0 && counts.pages_programmed > 0).then(|| Self {
            years: repeats * duration_ns as f64 / YEAR_NS,
            host_bytes_written: repeats
                * counts.host_pages_written as f64
                * f64::from(geometry.page_bytes),
        })
    }
}

/// Preconditioning is in none of these. Times are simulated, and the FTL's own work takes none.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Run {
    pub ftl: &'static str,
    pub completed: u64,
    pub latency_ns: Latency,
    pub read_latency_ns: Latency,
    pub write_latency_ns: Latency,
    /// From the first request to the end of the last.
    pub duration_ns: u64,
    #[serde(flatten)]
    pub counts: Counts,
    pub write_amplification: f64,
    pub wear: Wear,
    /// Of the flash alone. `None` for media without such figures.
    pub energy_joules: Option<f64>,
    pub lifetime: Option<Lifetime>,
    /// Each is a share of the requests, and the latency within which that share ended.
    #[serde(skip)]
    pub(crate) distribution: Vec<(f64, u64)>,
    /// Each is a time, and the host's page writes and the flash's programs up to then.
    #[serde(skip)]
    pub(crate) history: Vec<[u64; 3]>,
}

pub fn energy_joules(counts: &Counts, spec: &Spec) -> Option<f64> {
    let energy = spec.energy?;
    let costs = [
        (counts.pages_read, energy.read_uj),
        (counts.pages_programmed, energy.program_uj),
        (counts.erases, energy.erase_uj),
    ];
    Some(costs.iter().map(|&(count, uj)| count as f64 * uj * 1e-6).sum())
}
