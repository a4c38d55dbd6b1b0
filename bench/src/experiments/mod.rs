//! The main experiments of Caulfield's dissertation, as one page of charts.

mod breakdown;
mod chart;
mod completion;
mod page;
mod sweeps;

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use moneta_driver::{Backend, Clock, Device, Media};
use moneta_fabric::Station;
use moneta_sim::{Options, Rtl};

use crate::{Error, Plan, Report, Workload};
use chart::{Chart, Value};
pub use page::Page;

const IMAGE_BYTES: u64 = 1 << 30;

/// How long each measurement is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Quick,
    Full,
}

impl Effort {
    fn scale(self, quick: u64) -> u64 {
        quick * if self == Self::Quick { 1 } else { 5 }
    }
}

/// One load on the gateware.
#[derive(Clone)]
struct Simulation {
    workload: Workload,
    media: Media,
    controllers: usize,
    options: Options,
}

impl Simulation {
    fn of(workload: Workload) -> Self {
        Self {
            workload,
            media: Media::default(),
            controllers: moneta_abi::media::MAX_CONTROLLERS,
            options: Options::default(),
        }
    }

    fn run(&self) -> Result<Report, Error> {
        let Self { workload, media, controllers, options } = self;
        let stopped = |error: moneta_driver::BackendError| {
            Error::from(moneta_driver::Error::Stopped(error.to_string()))
        };
        let drive = |backend: Box<dyn Backend>| Ok(Device::open(backend, media)?);
        let plan = Plan::new(workload.clone())?;
        if workload.spread.is_some() {
            let node =
                |image, station: Station| Rtl::node(Some(image), options, station).map_err(stopped);
            return plan.run_cluster(IMAGE_BYTES, *controllers, Clock::Simulated, node, drive);
        }
        let rtl = Rtl::new(plan.image(IMAGE_BYTES, *controllers)?, options).map_err(stopped)?;
        plan.run(&mut drive(Box::new(rtl))?)
    }
}

/// Told how many steps are done, how many there are, and what is being measured.
pub type Progress<'a> = &'a (dyn Fn(usize, usize, &str) + Sync);

enum Experiment {
    /// It only plans its points. Those of all sweeps are simulated together.
    Sweep(fn(Effort) -> Vec<Chart>),
    Simulated(fn(Effort) -> Result<Vec<Chart>, Error>),
    /// It runs the `moneta` command on a mount, which not every machine allows.
    Mounted(fn(Effort, &Path) -> Result<Vec<Chart>, Error>),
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
    only: &[String],
    progress: Progress,
) -> Result<Page, Error> {
    let (mut charts, mut not_run) = (Vec::new(), Vec::new());
    let is_wanted = |name| only.is_empty() || only.iter().any(|wanted| wanted == name);
    for (name, experiment) in EXPERIMENTS.into_iter().filter(|&(name, _)| is_wanted(name)) {
        match experiment {
            Experiment::Sweep(plan) => charts.extend(plan(effort)),
            Experiment::Simulated(run) => {
                progress(0, 1, name);
                charts.extend(run(effort)?);
            }
            Experiment::Mounted(run) => {
                progress(0, 1, name);
                match run(effort, moneta) {
                    Err(error @ (Error::Host(_) | Error::Scratch(_))) => {
                        not_run.push(format!("{name}: {error}"));
                    }
                    outcome => charts.extend(outcome?),
                }
            }
        }
    }
    simulate(&mut charts, progress)?;
    sweeps::add_growth(&mut charts);
    Ok(Page { charts, not_run, effort })
}

/// Simulated time does not depend on the machine's load, so these run on all its cores.
fn simulate(charts: &mut [Chart], progress: Progress) -> Result<(), Error> {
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
            results[index].get_or_init(|| simulation.run());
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
