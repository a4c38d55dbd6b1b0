//! A report as text.

use std::fmt;

use moneta_config::show_size;
use moneta_flash::ftl::{Cleaning, Counts};

use super::results::{Device, Report};
use crate::replay::Run;
use crate::trace::Summary;

/// To three digits.
pub fn number(value: f64) -> String {
    let decimals =
        if value == 0.0 { 0 } else { (2 - value.abs().log10().floor() as i32).clamp(0, 6) };
    format!("{value:.*}", decimals as usize)
}

pub fn time(ns: f64) -> String {
    let units = [(3.6e12, "h"), (6e10, "min"), (1e9, "s"), (1e6, "ms")];
    let (unit_ns, unit) =
        units.into_iter().find(|&(unit_ns, _)| ns >= unit_ns).unwrap_or((1e3, "µs"));
    format!("{} {unit}", number(ns / unit_ns))
}

/// A row's name, and its cell for a run. A row that has no cell is left out.
type Row = (&'static str, fn(&Run) -> Option<String>);

fn some(count: u64) -> Option<String> {
    (count > 0).then(|| count.to_string())
}

const ROWS: &[Row] = &[
    ("mean latency", |run| Some(time(run.latency_ns.mean))),
    ("  of reads", |run| (run.counts.host_pages_read > 0).then(|| time(run.read_latency_ns.mean))),
    ("  of writes", |run| {
        (run.counts.host_pages_written > 0).then(|| time(run.write_latency_ns.mean))
    }),
    ("p50", |run| Some(time(run.latency_ns.p50 as f64))),
    ("p99", |run| Some(time(run.latency_ns.p99 as f64))),
    ("p99.9", |run| Some(time(run.latency_ns.p999 as f64))),
    ("max", |run| Some(time(run.latency_ns.max as f64))),
    ("host pages written", |run| Some(run.counts.host_pages_written.to_string())),
    ("pages programmed", |run| Some(run.counts.pages_programmed.to_string())),
    ("write amplification", |run| Some(format!("{:.2}", run.write_amplification))),
    ("pages read", |run| Some(run.counts.pages_read.to_string())),
    ("erases", |run| Some(run.counts.erases.to_string())),
    ("  of one block", |run| Some(format!("{} to {}", run.wear.min, run.wear.max))),
    ("  standard deviation", |run| Some(format!("{:.2}", run.wear.standard_deviation))),
    ("switch merges", |run| some(run.counts.switch_merges)),
    ("partial merges", |run| some(run.counts.partial_merges)),
    ("full merges", |run| some(run.counts.full_merges)),
    ("map cache hits", |run| {
        let Counts { map_cache_hits: hits, map_cache_misses: misses, .. } = run.counts;
        (misses + hits > 0).then(|| format!("{:.1}%", 100.0 * hits as f64 / (hits + misses) as f64))
    }),
    ("translation reads", |run| some(run.counts.translation_reads)),
    ("translation writes", |run| some(run.counts.translation_writes)),
    ("write buffer hits", |run| some(run.counts.write_buffer_hits)),
    ("cleaned while idle", |run| some(run.counts.idle_cleanings)),
    ("moved to level wear", |run| some(run.counts.levelling_moves)),
    ("blocks retired", |run| some(run.counts.blocks_retired)),
    ("flash energy", |run| Some(format!("{} J", number(run.energy_joules?)))),
    ("projected lifetime", |run| {
        let years = run.lifetime?.years;
        Some(if years < 1.0 {
            format!("{} days", number(years * 365.25))
        } else {
            format!("{} years", number(years))
        })
    }),
    ("  in host writes", |run| {
        Some(format!("{} TB", number(run.lifetime?.host_bytes_written / 1e12)))
    }),
];

impl Report {
    /// Each is a heading and a sentence.
    pub(super) fn facts(&self) -> Vec<(&'static str, String)> {
        let Summary { format, requests, reads, writes, trims, bytes, span_ns, ref notes, .. } =
            self.trace;
        let Device {
            backend,
            ref media,
            ref link,
            flash,
            logical_bytes,
            spare,
            effective_spare,
            ..
        } = self.device;
        let state = self.device.precondition;
        let cleaning =
            if self.device.cleaning == Cleaning::Greedy { "greedy" } else { "cost-benefit" };
        let data = if backend == "timing" { "with no data" } else { "with every read verified" };
        let trace = format!(
            "{}, {}: {requests} requests ({reads} reads, {writes} writes, {trims} trims), {} in {}",
            self.name.escape_debug(),
            format.name(),
            show_size(bytes),
            time(span_ns as f64)
        );
        let disk = format!(
            "{}, {:.1}% spare ({:.1}% without bad and reserved blocks), {cleaning} cleaning, {state}",
            show_size(logical_bytes),
            100.0 * spare,
            100.0 * effective_spare
        );
        let mut facts = vec![("trace", trace)];
        facts.extend(notes.iter().map(|note| ("", note.clone())));
        facts.extend([
            ("addresses", self.device.addresses.clone()),
            ("flash", format!("{}, {flash}", media.escape_debug())),
            ("disk", disk),
            ("times", format!("simulated by {backend} on the {} link, {data}. They include queueing, and no software", link.escape_debug())),
        ]);
        facts
    }

    /// The first names the FTLs.
    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Vec<String>)> {
        let names = self.runs.iter().map(|run| run.ftl.into()).collect();
        let rows = ROWS.iter().filter(|(_, cell)| self.runs.iter().any(|run| cell(run).is_some()));
        let cells = |cell: fn(&Run) -> Option<String>| {
            self.runs.iter().map(|run| cell(run).unwrap_or("-".into())).collect()
        };
        [("", names)].into_iter().chain(rows.map(move |&(name, cell)| (name, cells(cell))))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.facts().iter().try_for_each(|(heading, fact)| writeln!(f, "{heading:11}{fact}"))?;
        for (name, cells) in self.rows() {
            write!(f, "\n{name:20}")?;
            cells.iter().try_for_each(|cell| write!(f, " {cell:>14}"))?;
        }
        Ok(())
    }
}
