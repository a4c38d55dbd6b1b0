//! What `moneta stats` and `moneta run` report.

use std::collections::BTreeMap;

use moneta_abi::counters::{ControllerCounter, Counter};
use moneta_block::DeviceInfo;
use moneta_driver::{
    Clock, Energy, Geometry, Lateness, Link, Media, Percentiles, Usage, counter_key,
};
use serde::{Deserialize, Serialize};

use super::accounts::{AccountId, EVERYTHING};
use super::daemon::Daemon;
use super::shares::Uid;
use crate::{Fault, KernelReason, Outcome};

/// No more fit in a reply.
const MAX_PROCESSES: usize = 200;

/// Requests and latencies cover one process tree, or everything since the daemon started. The
/// device's figures cover everything that it did over the same time.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    pub image: String,
    pub backend: String,
    /// Of the latencies.
    pub clock: Clock,
    pub media: Media,
    /// A board has none.
    #[serde(default)]
    pub link: Option<Link>,
    pub geometry: Geometry,
    /// Calls that the library served through its channel.
    pub direct_reads: u64,
    pub direct_writes: u64,
    /// Those of `direct_reads` that met only holes, and so never reached the device.
    #[serde(default)]
    pub hole_reads: u64,
    /// Data requests that came through FUSE.
    pub kernel_reads: u64,
    pub kernel_writes: u64,
    /// Why they did.
    #[serde(default)]
    pub kernel_reasons: BTreeMap<KernelReason, u64>,
    /// Those of `kernel_reads` that filled the page cache. If there are any, the cache hides further
    /// reads of those pages.
    #[serde(default)]
    pub page_cache_fills: u64,
    /// Up to eight files, from the mount's root, that have lost stores made through a mapping.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub files_with_lost_stores: Vec<String>,
    /// Round trips to the daemon for a lease, an extent or a file's size.
    pub daemon_calls: u64,
    /// Of direct commands, from the doorbell to the status.
    pub read_latency_ns: Percentiles,
    pub write_latency_ns: Percentiles,
    /// Of the commands that moved each kernel request's data. The kernel's and the daemon's time is not in it.
    #[serde(default)]
    pub kernel_read_latency_ns: Percentiles,
    #[serde(default)]
    pub kernel_write_latency_ns: Percentiles,
    /// Time on `clock`. Simulated time passes only while the device or its link has work.
    pub device_cycles: u64,
    /// The hardware counters, by name.
    pub counters: BTreeMap<String, u64>,
    /// The controllers' counters by name, with a value for each controller.
    pub controller_counters: BTreeMap<String, Vec<u64>>,
    /// Rows that a board's memory was too slow to emulate in time.
    #[serde(default)]
    pub late_rows: u64,
    pub energy: Energy,
    /// On a back end that keeps real time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lateness: Option<Lateness>,
    /// Over the life of the image, on a back end that can see it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wear: Option<Wear>,
    pub channels_in_use: usize,
    pub table_nodes_in_use: usize,
    pub table_evictions: u64,
    pub free_bytes: u64,
    /// The busiest of those that hold channels now, and that the asker may see. Only for the whole daemon.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub processes: Vec<ProcessStats>,
}

/// The commands that have ended on one process's channels.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProcessStats {
    pub pid: u32,
    pub reads: u64,
    pub writes: u64,
    pub bytes: u64,
    pub misses: u64,
    /// Of the reads and writes together.
    pub mean_ns: f64,
    pub p99_ns: u64,
}

fn busiest(usages: BTreeMap<u32, Usage>) -> Vec<ProcessStats> {
    let describe = |(pid, Usage { bytes, misses, latencies, .. })| {
        let (reads, writes) = (latencies.reads.len(), latencies.writes.len());
        let both = latencies.reads + latencies.writes;
        ProcessStats {
            pid,
            reads,
            writes,
            bytes,
            misses,
            mean_ns: both.mean(),
            p99_ns: both.value_at_quantile(0.99),
        }
    };
    let mut processes: Vec<ProcessStats> = usages.into_iter().map(describe).collect();
    processes.sort_by_key(|process| std::cmp::Reverse(process.reads + process.writes));
    processes.truncate(MAX_PROCESSES);
    processes
}

/// Writes to each 8 KiB row of the media. With smaller rows it bounds the wear of each inside one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wear {
    pub rows: u64,
    pub rows_written: u64,
    pub mean_writes_per_row: f64,
    pub most_writes_per_row: u64,
}

impl Daemon {
    pub fn stats(&self, id: AccountId, asker: Uid) -> Outcome<Stats> {
        let accounts = self.accounts.lock();
        let (mut account, clients) = accounts.get(id).ok_or(Fault::NOENT)?;
        // As in /proc, a process's I/O is its own user's business.
        let sees_all = [0, rustix::process::geteuid().as_raw()].contains(&asker);
        let mut usages = BTreeMap::<u32, Usage>::new();
        let room = self.with_store(|store| {
            for (key, owner) in clients {
                let Some(usage) = store.direct_path().and_then(|it| it.usage(key)) else {
                    continue;
                };
                account.add(&usage);
                if id == EVERYTHING && (sees_all || owner.user == asker) {
                    usages.entry(owner.pid).or_default().add(&usage.channel);
                }
            }
            Ok(store.space_usage())
        })?;

        let (Some(monitor), Some(now), Some(at_start)) =
            (&self.monitor, self.counters()?, &account.counters_at_start)
        else {
            return Err(Fault::OPNOTSUPP);
        };
        let counters = now.since(at_start);
        let DeviceInfo {
            backend,
            clock,
            media,
            link,
            geometry,
            table_nodes_in_use,
            table_evictions,
        } = monitor.info();
        let wear = monitor.wear().map(|wear| Wear {
            rows: wear.lines,
            rows_written: wear.lines_written,
            mean_writes_per_row: wear.total as f64 / wear.lines as f64,
            most_writes_per_row: wear.most,
        });
        let of_controllers =
            |&counter| (counter_key(counter), counters.each_controller(counter).collect());
        Ok(Stats {
            image: self.image.clone(),
            backend: backend.into(),
            clock,
            energy: Energy::of(&counters, &media, geometry),
            media,
            link,
            geometry,
            direct_reads: account.usage.direct_reads,
            direct_writes: account.usage.direct_writes,
            hole_reads: account.hole_reads,
            kernel_reads: account.kernel_reads,
            kernel_writes: account.kernel_writes,
            kernel_reasons: account.reasons,
            page_cache_fills: account.cache_fills,
            // Others may not be allowed to see the names.
            files_with_lost_stores: account
                .losses
                .into_values()
                .filter(|_| id != EVERYTHING || sees_all)
                .collect(),
            kernel_read_latency_ns: (&account.kernel_latencies.reads).into(),
            kernel_write_latency_ns: (&account.kernel_latencies.writes).into(),
            daemon_calls: account.daemon_calls,
            read_latency_ns: (&account.usage.latencies.reads).into(),
            write_latency_ns: (&account.usage.latencies.writes).into(),
            device_cycles: (u128::from(counters.elapsed_ns()) * u128::from(geometry.clock_hz)
                / 1_000_000_000) as u64,
            counters: Counter::ALL
                .iter()
                .map(|&counter| (counter_key(counter), counters.get(counter)))
                .collect(),
            controller_counters: ControllerCounter::ALL.iter().map(of_controllers).collect(),
            late_rows: counters.late_rows(),
            lateness: counters.lateness(),
            wear,
            channels_in_use: accounts.clients(),
            table_nodes_in_use,
            table_evictions,
            processes: busiest(usages),
            free_bytes: room.free_blocks * moneta_abi::BLOCK_BYTES,
        })
    }
}
