use std::time::Duration;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use moneta_bench::apps::{self, Sizes};
use moneta_config::parse_time;

/// Run databases on the model with the library and without it, and check their files afterwards
///
/// All ten workloads take about 6 minutes, and 2 GB in /dev/shm.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta bench apps --only sqlite-wal,bdb-hash")]
pub struct Arguments {
    /// Measure only these workloads
    #[arg(long, value_name = "WORKLOAD", value_delimiter = ',', value_parser = PossibleValuesParser::new(apps::workloads()))]
    only: Vec<String>,
    /// Rows in each database
    #[arg(long, value_name = "N", default_value_t = 500_000, value_parser = value_parser!(u64).range(1000..=10_000_000))]
    rows: u64,
    /// How long each run lasts
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = parse_seconds)]
    seconds: u64,
    /// Runs of each workload, with the library and without
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,
    /// Clients of PostgreSQL and MariaDB
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    threads: u8,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_seconds(text: &str) -> Result<u64, &'static str> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| parse_time(text));
    let whole = time.ok().filter(|time| time.subsec_nanos() == 0).map(|time| time.as_secs());
    whole.filter(|seconds| (1..=60).contains(seconds)).ok_or("give whole seconds, from 1s to 60s")
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let &Arguments { ref only, rows, seconds, rounds, threads, json } = arguments;
    let duration = Duration::from_secs(seconds);
    let sizes = Sizes { rows, duration, rounds: rounds.into(), threads: threads.into() };
    let report =
        apps::measure(&super::support::this_program()?, sizes, super::support::announcing(only))?;
    super::support::print(&report, json)
}
