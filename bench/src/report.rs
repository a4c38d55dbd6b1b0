use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use moneta_abi::ChannelId;
use moneta_abi::counters::{ControllerCounter, Counter};
use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_block::DeviceInfo;
use moneta_driver::{Clock, Counters, Lateness, Media, Percentiles};
use serde::Serialize;

use crate::{FlashReport, FtlReport, Job, Pattern, Spread, Workload};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct JobReport {
    #[serde(flatten)]
    pub job: Job,
    pub ops: u64,
    pub iops: f64,
    pub bytes_per_second: f64,
    pub latency_ns: Percentiles,
    /// The most requests like these that the link carries, if the job has one simulated link to itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_limit_iops: Option<f64>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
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
    /// Rows that a board's memory was too slow to emulate in time.
    pub late_rows: u64,
    /// Row writes that wear levelling made for each of the load's, and bytes for each byte.
    pub levelling_writes: f64,
    pub levelling_bytes: f64,
    /// The simulator's speed during the measurement.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cycles_per_wall_second: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lateness: Option<Lateness>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flash: Option<FlashReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ftl: Option<FtlReport>,
    pub jobs: Vec<JobReport>,
}

/// The counts are of all nodes together, over the whole run.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct ClusterReport {
    #[serde(flatten)]
    pub spread: Spread,
    pub frames: u64,
    pub retransmissions: u64,
    pub pauses: u64,
}

impl fmt::Display for ClusterReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            spread: Spread { nodes, placement, mirror, mtu, .. },
            frames,
            retransmissions,
            pauses,
        } = self;
        let (placement, mirrored) =
            (format!("{placement:?}").to_lowercase(), if *mirror { ", mirrored" } else { "" });
        write!(
            f,
            "{nodes} nodes, {placement}{mirrored}, MTU {mtu}: {frames} frames, {retransmissions} sent again, {pauses} pauses"
        )
    }
}

/// A node, and one of its channels.
type Origin = (usize, ChannelId);

/// A request that has completed.
pub(crate) struct Sample {
    pub job: usize,
    pub channel: Origin,
    pub is_write: bool,
    pub started_ns: u64,
    pub ended_ns: u64,
}

/// The measurements of a run in progress.
pub(crate) struct Tally {
    started_ns: u64,
    ended_ns: u64,
    wanted: u64,
    /// The reads and the writes that may still be counted. A mix is counted exactly half and half,
    /// since a few more writes than reads would beat the link's limit for one.
    allowed: [u64; 2],
    /// For each job: its latencies, and the requests that each of its channels completed.
    jobs: Vec<(Histogram<u64>, BTreeMap<Origin, u64>)>,
}

impl Tally {
    pub fn new(workload: &Workload, now_ns: u64) -> Self {
        let Workload { ref jobs, ops, .. } = *workload;
        let is_mix = jobs.iter().all(|job| job.rw == Pattern::RandRw);
        let empty =
            (Histogram::new(3).expect("three digits is a valid precision"), BTreeMap::new());
        Self {
            started_ns: now_ns,
            ended_ns: now_ns,
            wanted: ops,
            allowed: if is_mix { [ops.div_ceil(2), ops / 2] } else { [ops; 2] },
            jobs: vec![empty; jobs.len()],
        }
    }

    fn ops(&self) -> u64 {
        self.jobs.iter().map(|(latencies, _)| latencies.len()).sum()
    }

    pub fn is_full(&self) -> bool {
        self.ops() == self.wanted
    }

    pub fn record(&mut self, sample: Sample) {
        let direction = usize::from(sample.is_write);
        if self.is_full() || self.allowed[direction] == 0 {
            return;
        }
        self.allowed[direction] -= 1;
        let (latencies, channels) = &mut self.jobs[sample.job];
        *latencies += sample.ended_ns - sample.started_ns;
        *channels.entry(sample.channel).or_default() += 1;
        self.ended_ns = self.ended_ns.max(sample.ended_ns);
    }

    pub fn report(
        &self,
        workload: &Workload,
        extents: usize,
        device: &DeviceInfo,
        counters: &Counters,
        wall: Duration,
    ) -> Report {
        let seconds = (self.ended_ns - self.started_ns) as f64 / 1e9;
        let is_alone = workload.jobs.len() == 1 && workload.spread.is_none();
        let link = device.link.as_ref().filter(|_| is_alone && device.media != Media::instant());
        let job_report =
            |(&job, (latencies, channels)): (&Job, &(Histogram<u64>, BTreeMap<Origin, u64>))| {
                JobReport {
                    job,
                    ops: latencies.len(),
                    iops: latencies.len() as f64 / seconds,
                    bytes_per_second: (latencies.len() * job.bs) as f64 / seconds,
                    latency_ns: latencies.into(),
                    link_limit_iops: link
                        .map(|it| it.limit(job.rw.reads(), job.rw.writes(), job.bs)),
                    least_channel_ops: channels
                        .values()
                        .copied()
                        .min()
                        .filter(|_| {
                            channels.len()
                                == job.channels * workload.spread.map_or(1, |it| it.nodes)
                        })
                        .unwrap_or(0),
                    most_channel_ops: channels.values().copied().max().unwrap_or(0),
                }
            };
        let jobs: Vec<JobReport> = workload.jobs.iter().zip(&self.jobs).map(job_report).collect();
        let latencies: Histogram<u64> =
            self.jobs.iter().map(|(latencies, _)| latencies.clone()).sum();
        let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        // A move writes a line and a record.
        let moves = counters.all_controllers(ControllerCounter::GapMoves);
        let rows_per_move = LINE_BYTES / device.media.row_bytes() + 1;
        let row_writes = counters.all_controllers(ControllerCounter::RowWrites);
        let clock_hz = device.geometry.clock_hz as f64;
        let is_simulated = device.clock == Clock::Simulated;
        Report {
            backend: device.backend,
            clock: device.clock,
            media: device.media.name().to_owned(),
            link: device.link.as_ref().map(|link| link.name().to_owned()),
            controllers: device.geometry.controllers,
            extents,
            ops: self.ops(),
            iops: jobs.iter().map(|job| job.iops).sum(),
            bytes_per_second: jobs.iter().map(|job| job.bytes_per_second).sum(),
            latency_ns: (&latencies).into(),
            permission_check_ns: ratio(
                counters.get(Counter::LookupCycles),
                counters.get(Counter::Lookups),
            ) * 1e9
                / clock_hz,
            misses: counters.get(Counter::Misses),
            late_rows: counters.late_rows(),
            levelling_writes: ratio(
                moves * rows_per_move,
                row_writes.saturating_sub(moves * rows_per_move),
            ),
            levelling_bytes: ratio(
                moves * (LINE_BYTES + WORD_BYTES),
                counters.get(Counter::WrittenBytes),
            ),
            cycles_per_wall_second: is_simulated.then(|| seconds * clock_hz / wall.as_secs_f64()),
            lateness: counters.lateness(),
            cluster: None,
            flash: None,
            ftl: None,
            jobs,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { backend, clock, media, controllers, extents, ops, .. } = self;
        let link: String =
            self.link.iter().map(|it| format!(", {} link", it.escape_debug())).collect();
        writeln!(
            f,
            "{backend}, {media} media, {controllers} controllers, {extents} extents a channel{link}; times are {clock}"
        )?;
        if let Some(shape) =
            self.flash.as_ref().map(|it| it.shape).or(self.ftl.as_ref().map(|it| it.flash))
        {
            writeln!(f, "{shape}")?;
        }
        if let Some(cluster) = &self.cluster {
            writeln!(f, "{cluster}")?;
        }
        for JobReport {
            job,
            iops,
            bytes_per_second,
            latency_ns,
            link_limit_iops,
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
            if let Some(flash) = &self.flash {
                if let Some(limit) = flash.limit {
                    let (thousands, share) = (limit.iops / 1e3, 100.0 * iops / limit.iops);
                    writeln!(
                        f,
                        "  limit             {thousands:.2} k requests/s, of which this is {share:.1}%"
                    )?;
                    writeln!(f, "                    {limit}")?;
                }
            } else if let Some(limit) = link_limit_iops {
                let (thousands, share) = (limit / 1e3, 100.0 * iops / limit);
                writeln!(
                    f,
                    "  link's limit      {thousands:.1} k requests/s, of which this is {share:.1}%"
                )?;
            }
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
        let [writes, bytes] =
            [self.levelling_writes, self.levelling_bytes].map(|share| 100.0 * share);
        match (&self.flash, &self.ftl) {
            (Some(flash), _) => write!(f, "{flash}"),
            (_, Some(ftl)) => write!(f, "{ftl}"),
            _ => {
                write!(f, "wear levelling      {writes:.2}% extra writes, {bytes:.2}% extra bytes")
            }
        }?;
        if self.late_rows > 0 {
            write!(f, "\nlate rows           {}", self.late_rows)?;
        }
        if let Some(lateness) = self.lateness.filter(|lateness| lateness.completions > 0) {
            write!(f, "\nkeeping time        {lateness}")?;
        }
        match self.cycles_per_wall_second {
            Some(speed) => {
                write!(f, "\nsimulator           {:.0} k cycles per wall second", speed / 1e3)
            }
            None => Ok(()),
        }
    }
}
