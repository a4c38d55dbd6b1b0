use std::str::FromStr;

use moneta_abi::Completion;
use moneta_config::parse_choice;

/// An access pattern, under fio's name for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    Read,
    Write,
    RandRead,
    RandWrite,
    /// Half reads and half writes, at random.
    RandRw,
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let patterns = [
            ("randread", Self::RandRead),
            ("randwrite", Self::RandWrite),
            ("randrw", Self::RandRw),
            ("read", Self::Read),
            ("write", Self::Write),
        ];
        parse_choice(name, "patterns", &patterns)
    }
}

impl Pattern {
    pub(crate) fn reads(self) -> bool {
        !matches!(self, Self::Write | Self::RandWrite)
    }

    pub(crate) fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::RandRead)
    }

    pub(crate) fn is_random(self) -> bool {
        !matches!(self, Self::Read | Self::Write)
    }
}

/// Some channels that all do the same thing, each on its own extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Job {
    pub rw: Pattern,
    /// Bytes in each request.
    pub bs: u64,
    /// Requests that each channel keeps in flight.
    pub iodepth: usize,
    pub channels: usize,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Workload {
    /// These run side by side.
    pub jobs: Vec<Job>,
    /// The measurement ends when this many requests have completed, in all jobs together.
    pub ops: u64,
    /// Extents granted to each channel. `None` is 1,000, or as many as fit in the table.
    pub extents: Option<usize>,
    /// The extents touch, so that the driver can merge them. Otherwise a block lies between them.
    pub adjacent: bool,
    pub completion: Completion,
    pub seed: u64,
    /// Runs the jobs on every node of a cluster.
    pub spread: Option<crate::Spread>,
    /// Each slot makes one request, and in a mix they read and write alternately.
    pub(crate) is_batch: bool,
}

impl Workload {
    pub fn new(job: Job, ops: u64) -> Self {
        Self {
            jobs: vec![job],
            ops,
            extents: None,
            adjacent: false,
            completion: Completion::Dma,
            seed: 1,
            spread: None,
            is_batch: false,
        }
    }

    /// Submits all its requests at once. A closed loop ends with requests half done, which it cannot
    /// count, and with large ones that is much of a short run.
    pub(crate) fn batch(job: Job) -> Self {
        Self { is_batch: true, ..Self::new(job, (job.channels * job.iodepth) as u64) }
    }
}
