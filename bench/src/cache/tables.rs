//! Which runs make each table.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use moneta_abi::nand::Spec;
use moneta_cache::{Cleaning, Level, Options, Spare, Stats};

use super::served;
use super::simulated::{Period, look_aside, sets};
use super::workload::Source;
use crate::Error;
use crate::scratch::Scratch;
use crate::table::{Table, Tables};

const MIB: f64 = (1 << 20) as f64;
/// The flash, as shares of the data.
const SHARES: [f64; 3] = [0.05, 0.08, 0.12];

pub fn parts() -> [&'static str; 5] {
    ["sets", "policies", "hits", "memory", "memcached"]
}

/// `moneta` is the command, and `spec` the flash for the parts whose clock is simulated.
pub fn measure(
    moneta: &Path,
    spec: &Spec,
    mut is_wanted: impl FnMut(&str) -> bool,
) -> Result<Tables, Error> {
    let mut all = Tables { is_simulated: true, ..Tables::default() };
    let at = |level, cleaning, spare| {
        let mut options = Options::default();
        (options.level, options.cleaning, options.spare) = (level, cleaning, spare);
        options
    };
    let (adaptive, queueing) = (Cleaning::Adaptive, Spare::Queueing);
    if is_wanted("sets") {
        let levels = [Level::Baseline, Level::Policy, Level::Function, Level::Raw];
        let mut rows = levels.map(|level| (level.name(), at(level, adaptive, queueing))).to_vec();
        rows.push(("baseline, copying", at(Level::Baseline, Cleaning::Copy, queueing)));
        rows.push(("baseline, dropping", at(Level::Baseline, Cleaning::Drop, queueing)));
        all.tables.push(of_sets(
            ("sets", "Sets, with the dissertation's sizes"),
            spec,
            Source::Dissertation,
            &rows,
        )?);
        all.tables.push(of_sets(
            ("meta_sets", "Sets, with Meta's sizes"),
            spec,
            Source::Meta,
            &rows,
        )?);
    }
    if is_wanted("policies") {
        let rows = [
            ("adaptive, queueing", at(Level::Raw, adaptive, queueing)),
            ("adaptive, heuristic", at(Level::Raw, adaptive, Spare::Heuristic)),
            ("adaptive, 25%", at(Level::Raw, adaptive, Spare::Fixed(0.25))),
            ("copy, queueing", at(Level::Raw, Cleaning::Copy, queueing)),
            ("drop, queueing", at(Level::Raw, Cleaning::Drop, queueing)),
        ];
        let name = (
            "policies",
            "Sets at the raw level, with the dissertation's sizes, by --cleaning and --spare",
        );
        all.tables.push(of_sets(name, spec, Source::Dissertation, &rows)?);
    }
    if is_wanted("hits") {
        let pair = [Level::Baseline, Level::Raw].map(|level| at(level, adaptive, queueing));
        all.tables.push(of_hits(
            ("hits", "Gets, with the dissertation's sizes"),
            spec,
            Source::Dissertation,
            pair,
        )?);
        all.tables.push(of_hits(
            ("meta_hits", "Gets, with Meta's sizes"),
            spec,
            Source::Meta,
            pair,
        )?);
    }
    if is_wanted("memory") {
        let (scratch, mut rows) = (Scratch::new(moneta)?, Vec::new());
        for millions in [1, 10] {
            rows.push((
                format!("{millions} M items"),
                served::memory(&scratch, millions * 1_000_000)?,
            ));
        }
        let columns = &["M items held", "RAM B/item", "index B/item", "pages/miss", "pages/hit"];
        all.tables.push(Table {
            key: "memory",
            title: "The server's RAM, and its reads, for items of 40 B",
            columns,
            rows,
        });
    }
    if is_wanted("memcached") {
        match served::beside_memcached(&Scratch::new(moneta)?) {
            Ok([theirs, ours]) => all.tables.push(Table {
                key: "memcached",
                title: "Under memcaslap, in wall time, with no media delay",
                columns: &["k/wall s", "ratio", "hits %", "RAM MiB"],
                rows: vec![("memcached, extstore".into(), theirs), ("moneta cache".into(), ours)],
            }),
            Err(Error::Host(problem)) => all
                .not_run
                .push(format!("memcached: {problem}. It needs memcached and libmemcached-tools")),
            Err(error) => return Err(error),
        }
    }
    Ok(all)
}

/// Each job on a core of its own, as far as there are cores. The results are in the jobs' order.
fn in_parallel<T: Sync>(
    jobs: &[T],
    run: impl Fn(&T) -> Result<Period, Error> + Sync,
) -> Result<Vec<Period>, Error> {
    let (next, cores) =
        (AtomicUsize::new(0), std::thread::available_parallelism().map_or(1, usize::from));
    let work = || {
        let taken = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        taken.map_while(|index| Some((index, run(jobs.get(index)?)))).collect::<Vec<_>>()
    };
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores.min(jobs.len())).map(|_| scope.spawn(work)).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().expect("a run does not panic"))
            .collect()
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

type Name = (&'static str, &'static str);

fn growth(period: &Period, count: fn(&Stats) -> u64) -> f64 {
    (count(&period.after) - count(&period.before)) as f64
}

/// The ratios are to the first row.
fn of_sets(
    (key, title): Name,
    spec: &Spec,
    source: Source,
    rows: &[(&str, Options)],
) -> Result<Table, Error> {
    let periods = in_parallel(rows, |(_, options)| sets(spec, source, *options))?;
    let (rate, erases) =
        (|it: &Period| it.sets as f64 / it.seconds, |it: &Period| growth(it, |stats| stats.erases));
    let cells = |period: &Period| {
        vec![
            rate(period) / 1e3,
            rate(period) / rate(&periods[0]),
            erases(period),
            erases(period) / erases(&periods[0]),
            growth(period, |stats| stats.bytes_copied) / MIB,
            growth(period, |stats| stats.pages_copied) * f64::from(spec.geometry.page_bytes) / MIB,
            period.after.item_bytes as f64 / MIB,
        ]
    };
    let columns = &[
        "k sets/s",
        "rate ratio",
        "erases",
        "erase ratio",
        "cache copy M",
        "FTL copy M",
        "held MiB",
    ];
    let rows =
        rows.iter().zip(&periods).map(|((name, _), period)| (name.to_string(), cells(period)));
    Ok(Table { key, title, columns, rows: rows.collect() })
}

/// `pair` has the baseline first.
fn of_hits(
    (key, title): Name,
    spec: &Spec,
    source: Source,
    pair: [Options; 2],
) -> Result<Table, Error> {
    // The longest runs start first.
    let jobs: Vec<_> =
        SHARES.iter().rev().flat_map(|&share| pair.map(|options| (share, options))).collect();
    let periods = in_parallel(&jobs, |&(share, options)| look_aside(spec, source, options, share))?;
    let row = |(share, [base, raw]): (&f64, &[Period; 2])| {
        let [base_hits, raw_hits] = [base, raw].map(|it| 100.0 * it.hits as f64 / it.gets as f64);
        let per_set = |it: &Period| growth(it, |stats| stats.erases) / it.sets as f64;
        let rate = |it: &Period| it.gets as f64 / it.seconds;
        let cells = vec![
            base_hits,
            raw_hits,
            raw_hits - base_hits,
            rate(raw) / rate(base),
            per_set(raw) / per_set(base),
        ];
        (format!("flash {:.0}% of the data", 100.0 * share), cells)
    };
    let columns = &["baseline %", "raw %", "points", "rate ratio", "erase ratio"];
    Ok(Table {
        key,
        title,
        columns,
        rows: SHARES.iter().zip(periods.as_chunks().0.iter().rev()).map(row).collect(),
    })
}
