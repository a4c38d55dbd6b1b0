//! The few lines that end a `run`, and begin `stats`.

use moneta_config::show_size;
use moneta_driver::{Energy, Link, Percentiles};
use moneta_fs::Stats;

pub fn summary(stats: &Stats) -> String {
    let reads = (stats.direct_reads, stats.kernel_reads);
    let writes = (stats.direct_writes, stats.kernel_writes);
    let mut lines =
        requests("reads: ", reads, [stats.read_latency_ns, stats.kernel_read_latency_ns]);
    lines.extend(requests(
        "writes:",
        writes,
        [stats.write_latency_ns, stats.kernel_write_latency_ns],
    ));
    if stats.hole_reads > 0 {
        lines.push(format!("holes:  {} direct reads needed no command", stats.hole_reads));
    }
    lines.extend(
        stats
            .kernel_reasons
            .iter()
            .map(|(why, count)| format!("kernel: {count} {}", why.meaning())),
    );
    if stats.page_cache_fills > 0 {
        lines.push(format!(
            "hidden: {} reads filled the page cache; later reads of those pages are hidden, and in no figure",
            stats.page_cache_fills
        ));
    }
    // Quoting keeps a name's control characters from the terminal.
    lines.extend(
        stats.files_with_lost_stores.iter().map(|file| {
            format!("lost:   stores through a mapping of {file:?} could not be written")
        }),
    );
    lines.extend([format!("energy: {}", energy(stats.energy)), wear(stats)]);
    lines.push(format!(
        "{} with {} media ran {} cycles, {:.3} ms{}; times are {}",
        stats.backend,
        stats.media.name(),
        stats.device_cycles,
        1e3 * stats.device_cycles as f64 / stats.geometry.clock_hz as f64,
        on_link(stats.link.as_ref()),
        stats.clock,
    ));
    lines.extend(stats.lateness.filter(|it| it.completions > 0).map(|it| it.to_string()));
    lines.join("\n")
}

pub fn on_link(link: Option<&Link>) -> String {
    let named = link.iter().map(|link| format!(", on the {} link", link.name().escape_debug()));
    named.collect()
}

/// The counts, and a line for the latencies on each path that has any.
fn requests(name: &str, (direct, kernel): (u64, u64), latencies: [Percentiles; 2]) -> Vec<String> {
    let paths = ["direct commands", "kernel requests"].into_iter().zip(latencies);
    let latencies = paths.filter(|(_, latency)| latency.count > 0).map(|(what, latency)| {
        format!("        device latency {latency} over {} {what}", latency.count)
    });
    [format!("{name} {direct} direct, {kernel} through the kernel")]
        .into_iter()
        .chain(latencies)
        .collect()
}

pub fn energy(energy: Energy) -> String {
    let show = |joules: f64| match joules {
        ..1e-3 => format!("{:.1} µJ", 1e6 * joules),
        ..1.0 => format!("{:.1} mJ", 1e3 * joules),
        _ => format!("{joules:.1} J"),
    };
    let memory =
        energy.memory_joules.map_or("no figures for".into(), |joules| show(joules) + " in");
    format!("{memory} the memory, {} in the logic", show(energy.logic_joules))
}

fn wear(stats: &Stats) -> String {
    let total = |name| stats.controller_counters.get(name).into_iter().flatten().sum::<u64>();
    let worst = stats
        .wear
        .map(|wear| format!("; the image's most worn row has had {}", wear.most_writes_per_row));
    let programmed = show_size(total("programmed_bytes"));
    let zeroed = stats
        .counters
        .get("zeroed_bytes")
        .filter(|&&bytes| bytes > 0)
        .map(|&bytes| format!(", {} of it to zero new space", show_size(bytes)));
    format!(
        "wear:   {programmed} programmed in {} row writes{}{}",
        total("row_writes"),
        zeroed.unwrap_or_default(),
        worst.unwrap_or_default()
    )
}
