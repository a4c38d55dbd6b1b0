//! The `sqlite3` shell, with its default cache of 2 MB. A transaction changes one row, and syncs.

use std::io::Write;
use std::process::Stdio;
use std::time::Instant;

use super::programs::program;
use super::step::{Journal, Phase, Step, VALUE_BYTES};
use crate::Error;
use crate::scratch::output;

const STATEMENTS_PER_WRITE: u64 = 100;

pub fn run(step: &Step, journal: Journal) -> Result<f64, Error> {
    std::fs::create_dir_all(&step.dir)?;
    let (mut shell, rows) = (program("sqlite3"), step.sizes.rows);
    shell.args(["-bail", "-init", "/dev/null"]).arg(step.dir.join("test.db"));
    match step.phase {
        Phase::Load => {
            let mode = if journal == Journal::Wal { "WAL" } else { "DELETE" };
            output(shell.arg(format!(
                "CREATE TABLE t(id INTEGER PRIMARY KEY, value BLOB);
                WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {rows})
                    INSERT INTO t SELECT i, randomblob({VALUE_BYTES}) FROM n;
                PRAGMA journal_mode = {mode};"
            )))?;
        }
        Phase::Run { seed, .. } => {
            let (mut random, started) = (fastrand::Rng::with_seed(seed), Instant::now());
            let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
            let (mut input, mut transactions) = (shell.stdin.take().expect("it is piped"), 0);
            let mut script = String::from("PRAGMA synchronous = FULL;\n");
            while started.elapsed() < step.sizes.duration
                && input.write_all(script.as_bytes()).is_ok()
            {
                transactions += script.matches("UPDATE").count();
                let update = |id| {
                    format!("UPDATE t SET value = randomblob({VALUE_BYTES}) WHERE id = {id};\n")
                };
                script = (0..STATEMENTS_PER_WRITE).map(|_| update(random.u64(..rows))).collect();
            }
            drop(input);
            let status = shell.wait()?;
            if !status.success() {
                return Err(Error::Host(format!("sqlite3 failed ({status})")));
            }
            return Ok(transactions as f64 / started.elapsed().as_secs_f64());
        }
        Phase::Check => {
            let said = output(shell.arg("PRAGMA integrity_check; SELECT count(*) FROM t"))?;
            let said = String::from_utf8_lossy(&said);
            if said != format!("ok\n{rows}\n") {
                return Err(Error::Host(format!("SQLite's check of its file found: {said}")));
            }
        }
    }
    Ok(0.0)
}
