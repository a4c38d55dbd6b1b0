use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use moneta_abi::counters::{ControllerCounter, Counter};
use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::{CLOCK_HZ, CYCLE_NS, ChannelId};
use moneta_driver::{Clock, Counters, Device, Percentiles};
use serde::Serialize;

use crate::{Job, Plan};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct JobReport {
    #[serde(flatten)]
    pub job: Job,
    pub ops: u64,
    pub iops: f64,
    pub bytes_per_second: f64,
    pub latency_ns: Percentiles,
    /// Requests completed by the channel that completed fewest, and most.
    pub least_channel_ops: u64,
    pub most_channel_ops: u64,
}

/// Rates and latencies are on `clock`, and are totals over the jobs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub backend: &'static str,
    pub clock: Clock,
    pub media: String,
    pub controllers: usize,
    /// Granted to each channel.
    pub extents: usize,
    pub ops: u64,
    pub iops: f64,
    pub bytes_per_second: f64,
    pub latency_ns: Percentiles,
    /// The mean time of a permission check.
    pub permission_check_ns: f64,
    pub misses: u64,
    /// Bytes that wear levelling wrote for each byte that the load wrote.
    pub levelling_overhead: f64,
    /// The simulator's speed during the measurement.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cycles_per_wall_second: Option<f64>,
    pub jobs: Vec<JobReport>,
}

/// The measurements of a run in progress.
pub(crate) struct Tally {
    started_ns: u64,
    ended_ns: u64,
    /// For each job: its latencies, and the requests that each of its channels completed.
    jobs: Vec<(Histogram<u64>, BTreeMap<ChannelId, u64>)>,
}

impl Tally {
    pub fn new(plan: &Plan, now_ns: u64) -> Self {
        let empty =
            (Histogram::new(3).expect("three digits is a valid precision"), BTreeMap::new());
        Self { started_ns: now_ns, ended_ns: now_ns, jobs: vec![empty; plan.workload.jobs.len()] }
    }

    pub fn ops(&self) -> u64 {
        self.jobs.iter().map(|(latencies, _)| latencies.len()).sum()
    }

    pub fn record(&mut self, job: usize, channel: ChannelId, started_ns: u64, ended_ns: u64) {
        let (latencies, channels) = &mut self.jobs[job];
        *latencies += ended_ns - started_ns;
        *channels.entry(channel).or_default() += 1;
        self.ended_ns = self.ended_ns.max(ended_ns);
    }

    pub fn report(
        &self,
        plan: &Plan,
        device: &Device,
        counters: &Counters,
        wall: Duration,
    ) -> Report {
        let seconds = (self.ended_ns - self.started_ns) as f64 / 1e9;
        let job_report =
            |(&job, (latencies, channels)): (&Job, &(Histogram<u64>, BTreeMap<ChannelId, u64>))| {
                JobReport {
                    job,
                    ops: latencies.len(),
                    iops: latencies.len() as f64 / seconds,
                    bytes_per_second: (latencies.len() * job.bs) as f64 / seconds,
                    latency_ns: latencies.into(),
                    least_channel_ops: channels
                        .values()
                        .copied()
                        .min()
                        .filter(|_| channels.len() == job.channels)
                        .unwrap_or(0),
                    most_channel_ops: channels.values().copied().max().unwrap_or(0),
                }
            };
        let jobs: Vec<JobReport> =
            plan.workload.jobs.iter().zip(&self.jobs).map(job_report).collect();
        let latencies: Histogram<u64> =
            self.jobs.iter().map(|(latencies, _)| latencies.clone()).sum();
        let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        let levelled =
            counters.all_controllers(ControllerCounter::GapMoves) * (LINE_BYTES + WORD_BYTES);
        let is_simulated = device.clock() == Clock::Simulated;
        Report {
            backend: device.backend_name(),
            clock: device.clock(),
            media: device.media().name().to_owned(),
            controllers: device.geometry().controllers,
            extents: plan.extents,
            ops: self.ops(),
            iops: jobs.iter().map(|job| job.iops).sum(),
            bytes_per_second: jobs.iter().map(|job| job.bytes_per_second).sum(),
            latency_ns: (&latencies).into(),
            permission_check_ns: ratio(
                counters.get(Counter::LookupCycles) * CYCLE_NS,
                counters.get(Counter::Lookups),
            ),
            misses: counters.get(Counter::Misses),
            levelling_overhead: ratio(levelled, counters.get(Counter::WrittenBytes)),
            cycles_per_wall_second: is_simulated
                .then(|| seconds * CLOCK_HZ as f64 / wall.as_secs_f64()),
            jobs,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { backend, clock, media, controllers, extents, ops, .. } = self;
        writeln!(
            f,
            "{backend}, {media} media, {controllers} controllers, {extents} extents a channel; times are {clock}"
        )?;
        for JobReport {
            job,
            iops,
            bytes_per_second,
            latency_ns,
            least_channel_ops,
            most_channel_ops,
            ..
        } in &self.jobs
        {
            let rw = format!("{:?}", job.rw).to_lowercase();
            writeln!(f, "{rw} bs={} iodepth={} channels={}", job.bs, job.iodepth, job.channels)?;
            writeln!(
                f,
                "  rate              {:.1} k requests/s, {:.1} MB/s",
                iops / 1e3,
                bytes_per_second / 1e6
            )?;
            writeln!(f, "  latency           {latency_ns}")?;
            if job.channels > 1 {
                writeln!(
                    f,
                    "  each channel      {least_channel_ops} to {most_channel_ops} requests"
                )?;
            }
        }
        writeln!(f, "requests            {ops}, data verified")?;
        writeln!(
            f,
            "permission check    {:.0} ns on average, {} misses",
            self.permission_check_ns, self.misses
        )?;
        write!(
            f,
            "wear levelling      {:.2}% extra bytes written",
            100.0 * self.levelling_overhead
        )?;
        match self.cycles_per_wall_second {
            Some(speed) => {
                write!(f, "\nsimulator           {:.0} k cycles per wall second", speed / 1e3)
            }
            None => Ok(()),
        }
    }
}
