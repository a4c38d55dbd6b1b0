/// How well a device that keeps real time has kept it: how many completions the host showed later
/// than they were due.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Lateness {
    pub completions: u64,
    /// Those more than 1 µs late, and the sum of their delays.
    pub late: u64,
    pub late_ns: u64,
    pub over_10_us: u64,
    pub over_100_us: u64,
    pub over_1_ms: u64,
}

impl Lateness {
    pub fn record(&mut self, delay_ns: u64) {
        self.completions += 1;
        if delay_ns > 1000 {
            self.late += 1;
            self.late_ns += delay_ns;
            self.over_10_us += u64::from(delay_ns > 10_000);
            self.over_100_us += u64::from(delay_ns > 100_000);
            self.over_1_ms += u64::from(delay_ns > 1_000_000);
        }
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            completions: self.completions - earlier.completions,
            late: self.late - earlier.late,
            late_ns: self.late_ns - earlier.late_ns,
            over_10_us: self.over_10_us - earlier.over_10_us,
            over_100_us: self.over_100_us - earlier.over_100_us,
            over_1_ms: self.over_1_ms - earlier.over_1_ms,
        }
    }
}

impl std::fmt::Display for Lateness {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { completions, late, late_ns, over_10_us, over_100_us, over_1_ms } = *self;
        write!(f, "{late} of {completions} completions were over 1 µs late")?;
        if late > 0 {
            let mean = late_ns as f64 / late as f64 / 1e3;
            write!(
                f,
                ", by {mean:.1} µs on average ({over_10_us} over 10 µs, {over_100_us} over 100 µs, {over_1_ms} over 1 ms)"
            )?;
        }
        Ok(())
    }
}
