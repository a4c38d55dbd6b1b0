//! Databases on the `model` back end, with the library and without it. All arms use the same mount
//! and device, and none has a page cache, so each database's own cache decides what is read.

mod berkeley;
mod programs;
mod server;
mod sqlite;
mod step;

use std::path::Path;

use crate::Error;
use crate::scratch::{Scratch, on_one_core, output};
use crate::table::{Table, Tables, median};
use programs::find;
use step::{Database, Engine, Journal, Method, Phase, Queries};
pub use step::{Sizes, Step};

/// Each workload's name, and for a server its queries.
const WORKLOADS: [(&str, Database, Queries); 10] = [
    ("sqlite-rollback", Database::Sqlite(Journal::Rollback), Queries::Update),
    ("sqlite-wal", Database::Sqlite(Journal::Wal), Queries::Update),
    ("bdb-btree", Database::Berkeley(Method::Btree), Queries::Update),
    ("bdb-hash", Database::Berkeley(Method::Hash), Queries::Update),
    ("mariadb-simple", Database::Server(Engine::MariaDb), Queries::Simple),
    ("mariadb-update", Database::Server(Engine::MariaDb), Queries::Update),
    ("mariadb-complex", Database::Server(Engine::MariaDb), Queries::Complex),
    ("postgres-simple", Database::Server(Engine::Postgres), Queries::Simple),
    ("postgres-update", Database::Server(Engine::Postgres), Queries::Update),
    ("postgres-complex", Database::Server(Engine::Postgres), Queries::Complex),
];

pub fn workloads() -> impl Iterator<Item = &'static str> {
    WORKLOADS.iter().map(|(name, ..)| *name)
}

/// Waking a thread on an idle core can cost more than a request. So FUSE is also tried with everything
/// on one core, and the library with threads that spin at every size.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Arm {
    Kernel,
    KernelOnOneCore,
    Library,
    LibrarySpinning,
}

impl Step {
    /// Returns transactions a second, or 0 for a phase that has none.
    pub fn run(&self) -> Result<f64, Error> {
        match self.database {
            Database::Sqlite(journal) => sqlite::run(self, journal),
            Database::Berkeley(method) => berkeley::run(self, method),
            Database::Server(engine) => server::run(self, engine),
        }
    }
}

/// Measures the workloads that `begin` accepts. `moneta` is the command, which must pass the
/// argument of `bench step` to [`Step::run`] and print the result, both as JSON.
pub fn measure(
    moneta: &Path,
    sizes: Sizes,
    mut begin: impl FnMut(&str) -> bool,
) -> Result<Tables, Error> {
    let (scratch, mut report, mut rows) = (Scratch::new(moneta)?, Tables::default(), Vec::new());
    for workloads in WORKLOADS.chunk_by(|one, other| one.1 == other.1) {
        let mut trial =
            Trial { scratch: &scratch, database: workloads[0].1, sizes, is_loaded: false };
        for &(name, _, queries) in workloads.iter().filter(|(name, ..)| begin(name)) {
            match trial.missing_package() {
                Some(package) => report.not_run.push(format!("{name}: install {package}")),
                None => rows.push((name.into(), trial.compare(queries)?)),
            }
        }
        if trial.is_loaded {
            trial.step(Phase::Check, Arm::Library)?;
        }
    }
    report.tables.push(Table {
        key: "apps",
        title: "Transactions a second with PCM media on the gen1x8 link, as medians over the rounds. Requests are a run's, with the library. Time that a hypervisor steals spoils the figures",
        columns: &["kernel", "kernel_1_core", "library", "speedup", "least_speedup", "over_1_core", "direct_pct", "requests", "library_dma", "dma_vs_1_core", "stolen_pct"],
        rows,
    });
    Ok(report)
}

struct Trial<'a> {
    scratch: &'a Scratch,
    database: Database,
    sizes: Sizes,
    is_loaded: bool,
}

impl Trial<'_> {
    fn missing_package(&self) -> Option<&'static str> {
        match self.database {
            Database::Sqlite(_) => find("sqlite3").is_none().then_some("sqlite3"),
            Database::Berkeley(_) => find(berkeley::CHECKER).is_none().then_some("db5.3-util"),
            Database::Server(engine) => engine.missing_package(),
        }
    }

    fn step(&self, phase: Phase, arm: Arm) -> Result<f64, Error> {
        let Self { scratch, database, sizes, .. } = *self;
        let step = Step { database, phase, dir: scratch.mount().join("data"), sizes };
        let media = if matches!(phase, Phase::Run { .. }) { "pcm" } else { "instant" };
        let mut run = match arm {
            Arm::Kernel => scratch.run_without_library(media),
            Arm::KernelOnOneCore => on_one_core(&scratch.run_without_library(media)),
            Arm::Library | Arm::LibrarySpinning => scratch.run(media),
        };
        run.envs((arm == Arm::LibrarySpinning).then_some(("MONETA_COMPLETION", "dma")));
        run.arg(scratch.moneta()).args(["bench", "step", &serde_json::to_string(&step)?]);
        Ok(serde_json::from_slice(&output(&mut run)?)?)
    }

    fn compare(&mut self, queries: Queries) -> Result<Vec<f64>, Error> {
        if !std::mem::replace(&mut self.is_loaded, true) {
            self.scratch.format("16G")?;
            self.step(Phase::Load, Arm::Library)?;
        }
        let (mut columns, before): ([Vec<f64>; 9], _) = (Default::default(), processor_ticks()?);
        for round in 0..self.sizes.rounds as u64 {
            // A row that is given the value that it has is not written, so no seed is used twice.
            let run =
                |arm| self.step(Phase::Run { queries, seed: 1 + 4 * round + arm as u64 }, arm);
            let rates = [run(Arm::Kernel)?, run(Arm::KernelOnOneCore)?, run(Arm::Library)?];
            let (direct, kernel) = self.scratch.requests()?;
            let speedups = [rates[2] / rates[0], rates[2] / rates[1]];
            let spinning = run(Arm::LibrarySpinning)?;
            let values = rates
                .into_iter()
                .chain(speedups)
                .chain([100.0 * direct / (direct + kernel), direct + kernel])
                .chain([spinning, spinning / rates[1]]);
            columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
        }
        let least = columns[3].iter().copied().fold(f64::MAX, f64::min);
        let mut row = Vec::from(columns.map(median));
        row.insert(4, least);
        let after = processor_ticks()?;
        row.push(100.0 * (after.stolen - before.stolen) / (after.all - before.all));
        Ok(row)
    }
}

struct Ticks {
    all: f64,
    stolen: f64,
}

/// The time of all cores since the machine started.
fn processor_ticks() -> Result<Ticks, Error> {
    // The eighth figure is the stolen time, and those after it repeat others.
    let text = std::fs::read_to_string("/proc/stat")?;
    let each: Vec<f64> =
        text.split_whitespace().skip(1).map_while(|it| it.parse().ok()).take(8).collect();
    Ok(Ticks { all: each.iter().sum(), stolen: each.get(7).copied().unwrap_or(0.0) })
}
