//! The main experiments of Caulfield's dissertation, as one page of charts.

mod breakdown;
mod chart;
mod completion;
mod page;
mod simulation;
mod sweeps;

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use moneta_driver::Link;

use crate::Error;
use chart::{Chart, Value};
pub use page::Page;
pub use simulation::Effort;

/// Told how many steps are done, how many there are, and what is being measured.
pub type Progress<'a> = &'a (dyn Fn(usize, usize, &str) + Sync);

enum Experiment {
    /// It only plans its points. Those of all sweeps are simulated together.
    Sweep(fn(Effort, &Link) -> Vec<Chart>),
    Simulated(fn(Effort, &Link) -> Result<Vec<Chart>, Error>),
    /// It runs the `moneta` command on a mount, which not every machine allows.
    Mounted(fn(Effort, &Path, &Link) -> Result<Vec<Chart>, Error>),
}

const EXPERIMENTS: [(&str, Experiment); 7] = [
    ("bandwidth", Experiment::Sweep(sweeps::bandwidth)),
    ("breakdown", Experiment::Simulated(breakdown::charts)),
    ("completion", Experiment::Mounted(completion::charts)),
    ("media", Experiment::Sweep(sweeps::media)),
    ("extents", Experiment::Sweep(sweeps::extents)),
    ("depth", Experiment::Sweep(sweeps::depth)),
    ("cluster", Experiment::Sweep(sweeps::cluster)),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    EXPERIMENTS.iter().map(|(name, _)| *name)
}

/// Runs the experiments in `only`, or all if it is empty. `moneta` is as for [`crate::host::measure`].
pub fn measure(
    moneta: &Path,
    effort: Effort,
    link: &Link,
    only: &[String],
    progress: Progress,
) -> Result<Page, Error> {
    let (mut charts, mut not_run) = (Vec::new(), Vec::new());
    let is_wanted = |name| only.is_empty() || only.iter().any(|wanted| wanted == name);
    for (name, experiment) in EXPERIMENTS.into_iter().filter(|&(name, _)| is_wanted(name)) {
        match experiment {
            Experiment::Sweep(plan) => charts.extend(plan(effort, link)),
            Experiment::Simulated(run) => {
                progress(0, 1, name);
                charts.extend(run(effort, link)?);
            }
            Experiment::Mounted(run) => {
                progress(0, 1, name);
                match run(effort, moneta, link) {
                    Err(error @ (Error::Host(_) | Error::Scratch(_))) => {
                        not_run.push(format!("{name}: {error}"));
                    }
                    outcome => charts.extend(outcome?),
                }
            }
        }
    }
    simulate(&mut charts, link, progress)?;
    sweeps::add_growth(&mut charts);
    Ok(Page { charts, not_run, effort, link: link.name().into() })
}

/// Simulated time does not depend on the machine's load, so these run on all its cores.
fn simulate(charts: &mut [Chart], link: &Link, progress: Progress) -> Result<(), Error> {
    let mut pending = Vec::new();
    for Chart { key, series, .. } in charts {
        let values =
            series.iter_mut().flat_map(|series| &mut series.points).map(|(_, value)| value);
        pending.extend(
            values.filter(|value| matches!(value, Value::Bandwidth(_))).map(|value| (*key, value)),
        );
    }
    let results: Vec<_> = pending.iter().map(|_| OnceLock::new()).collect();
    let (started, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let work = || {
        // The last are the longest.
        while let Some(index) = pending.len().checked_sub(started.fetch_add(1, Relaxed) + 1) {
            let (key, Value::Bandwidth(simulation)) = &pending[index] else { continue };
            results[index].get_or_init(|| simulation.run(link));
            progress(done.fetch_add(1, Relaxed) + 1, pending.len(), key);
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from).min(8);
    thread::scope(|threads| (0..cores).for_each(|_| drop(threads.spawn(work))));
    for ((_, value), result) in pending.into_iter().zip(results) {
        *value = Value::Known(result.into_inner().expect("each was run")?.bytes_per_second / 1e9);
    }
    Ok(())
}
