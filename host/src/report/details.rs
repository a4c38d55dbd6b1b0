//! What `moneta stats` adds to the summary.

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
    let row = |values: &mut dyn Iterator<Item = u64>| {
        values.map(|value| format!(" {value:>11}")).collect::<Vec<_>>().concat()
    };
    writeln!(text, "{:18} {:>11}", "late_rows", stats.late_rows)?;
    writeln!(text, "\n{:18}{}", "controller", row(&mut (0..geometry.controllers as u64)))?;
    for (name, counts) in &stats.controller_counters {
        writeln!(text, "{name:18}{}", row(&mut counts.iter().copied()))?;
    }
    Ok(text)
}
