//! What a process under `moneta run` is told to do.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const VALUE_BYTES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Database {
    Sqlite(Journal),
    Berkeley(Method),
    Server(Engine),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Journal {
    Rollback,
    Wal,
}

/// The values are `DBTYPE`'s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    Btree = 1,
    Hash = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Engine {
    Postgres,
    MariaDb,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Queries {
    /// One row read.
    Simple,
    /// One row changed.
    Update,
    /// Fourteen reads and four changes.
    Complex,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sizes {
    pub rows: u64,
    /// Of one arm in one round.
    pub duration: Duration,
    /// The arms take turns, because a host's speed drifts.
    pub rounds: usize,
    /// The servers' clients.
    pub threads: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Phase {
    Load,
    Run {
        queries: Queries,
        seed: u64,
    },
    /// The database's own check of its files.
    Check,
}

/// One phase of one database, for a process of its own under `moneta run`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub(super) database: Database,
    pub(super) phase: Phase,
    pub(super) dir: PathBuf,
    pub(super) sizes: Sizes,
}
