//! One screen of `moneta top`: the difference between two readings of a daemon's figures.

use std::fs;

use moneta_config::show_size;
use moneta_fs::{ProcessStats, Stats};

const BAR_WIDTH: usize = 40;

pub fn screen(before: &Stats, now: &Stats, seconds: f64) -> Vec<String> {
    let rate = |count: fn(&Stats) -> u64| count(now).wrapping_sub(count(before)) as f64 / seconds;
    let cycles = now.device_cycles - before.device_cycles;
    let device_ms = 1e3 * cycles as f64 / now.geometry.clock_hz as f64;
    let mut lines = vec![
        format!(
            "{} with {} media{}; channels in use: {}",
            now.backend,
            now.media.name().escape_debug(),
            super::summary::on_link(now.link.as_ref()),
            now.channels_in_use
        ),
        format!(
            "Rates are per wall second. Latency and load are {}, over {device_ms:.3} ms.",
            now.clock
        ),
        format!(
            "direct {:.0} reads/s, {:.0} writes/s; kernel {:.0} reads/s, {:.0} writes/s",
            rate(|it| it.direct_reads),
            rate(|it| it.direct_writes),
            rate(|it| it.kernel_reads),
            rate(|it| it.kernel_writes),
        ),
        String::new(),
    ];
    let busy =
        |stats: &Stats| stats.controller_counters.get("busy_cycles").cloned().unwrap_or_default();
    for (index, (before, now)) in busy(before).into_iter().zip(busy(now)).enumerate() {
        lines.push(format!("controller {index} {}", bar(now.wrapping_sub(before), cycles)));
    }
    lines.push(String::new());
    lines.push(
        "    PID COMMAND           READS/s  WRITES/s     BYTES/s  MEAN µs   P99 µs  MISSES/s"
            .into(),
    );
    let mut rows: Vec<_> =
        now.processes.iter().map(|process| row(before, process, seconds)).collect();
    rows.sort_by_key(|(commands, _)| std::cmp::Reverse(*commands));
    lines.extend(rows.into_iter().map(|(_, line)| line));
    lines
}

/// A load, as a bar and a percentage.
pub fn bar(busy_cycles: u64, cycles: u64) -> String {
    let load = (busy_cycles as f64 / cycles.max(1) as f64).min(1.0);
    let bar = "#".repeat((load * BAR_WIDTH as f64).round() as usize);
    format!("[{bar:BAR_WIDTH$}] {:5.1}%", 100.0 * load)
}

/// The commands that a process has had end since `before`, and its line.
fn row(before: &Stats, now: &ProcessStats, seconds: f64) -> (u64, String) {
    let commands = |it: &ProcessStats| it.reads + it.writes;
    let total_ns = |it: &ProcessStats| it.mean_ns * commands(it) as f64;
    // After an `exec` it has a new channel, and counts from 0.
    let is_same = |it: &&ProcessStats| it.pid == now.pid && commands(it) <= commands(now);
    let before = before.processes.iter().find(is_same).copied().unwrap_or_default();
    let rate = |count: fn(&ProcessStats) -> u64| {
        count(now).saturating_sub(count(&before)) as f64 / seconds
    };
    let recent = commands(now) - commands(&before);
    let mean = match recent {
        0 => "-".into(),
        _ => format!("{:.2}", (total_ns(now) - total_ns(&before)) / recent as f64 / 1e3),
    };
    let line = format!(
        "{:7} {:15} {:9.0} {:9.0} {:>11} {mean:>8} {:8.2} {:9.0}",
        now.pid,
        name(now.pid),
        rate(|it| it.reads),
        rate(|it| it.writes),
        show_size(rate(|it| it.bytes) as u64),
        now.p99_ns as f64 / 1e3,
        rate(|it| it.misses),
    );
    (recent, line)
}

/// A process chooses its own name, and must not get to drive the terminal with it.
pub fn name(pid: u32) -> String {
    let name = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    String::from_utf8_lossy(&name).trim_end().replace(char::is_control, "?")
}
