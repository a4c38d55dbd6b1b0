//! What `moneta stats` adds to the summary.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::Result;
use moneta_config::show_size;
use moneta_fs::Stats;

pub fn details(stats: &Stats) -> Result<String> {
    let geometry = stats.geometry;
    let mut text = String::from("\n");
    writeln!(
        text,
        "space     {} free of {}",
        show_size(stats.free_bytes),
        show_size(geometry.capacity)
    )?;
    writeln!(text, "channels  {} in use of {}", stats.channels_in_use, geometry.channels - 1)?;
    writeln!(
        text,
        "table     {} nodes in use of {}, {} evictions",
        stats.table_nodes_in_use, geometry.nodes, stats.table_evictions
    )?;
    if let Some(wear) = &stats.wear {
        let (most, mean) = (wear.most_writes_per_row, wear.mean_writes_per_row);
        writeln!(
            text,
            "rows      {} of {} ever written; writes to a row: most {most}, mean {mean:.3}",
            wear.rows_written, wear.rows
        )?;
    }
    writeln!(text)?;
    for (name, count) in &stats.counters {
        writeln!(text, "{name:18} {count:>11}")?;
    }
    writeln!(text, "{:18} {:>11}", "late_rows", stats.late_rows)?;
    Ok(text + &counter_rows(18, "controller", geometry.controllers, &stats.controller_counters))
}

/// A table with a column for each controller, and names of this width.
pub fn counter_rows(
    width: usize,
    title: &str,
    controllers: usize,
    counters: &BTreeMap<String, Vec<u64>>,
) -> String {
    let row = |name: &str, values: &[u64]| {
        let cells: Vec<_> = values.iter().map(|value| format!(" {value:>11}")).collect();
        format!("{name:width$}{}\n", cells.concat())
    };
    let numbers: Vec<u64> = (0..controllers as u64).collect();
    let rows: String = counters.iter().map(|(name, counts)| row(name, counts)).collect();
    format!("\n{}{rows}", row(title, &numbers))
}
