use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// A summary of latencies in nanoseconds, to three digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Percentiles {
    /// How many latencies there were. With none, the rest are 0.
    #[serde(default)]
    pub count: u64,
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}

impl From<&Histogram<u64>> for Percentiles {
    fn from(latencies: &Histogram<u64>) -> Self {
        Self {
            count: latencies.len(),
            p50: latencies.value_at_quantile(0.5),
            p99: latencies.value_at_quantile(0.99),
            max: latencies.max(),
        }
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p99, max] = [self.p50, self.p99, self.max].map(|ns| ns as f64 / 1e3);
        write!(f, "p50 {p50:.2} µs, p99 {p99:.2} µs, max {max:.2} µs")
    }
}
