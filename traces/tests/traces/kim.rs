//! Table 3.5 of Y. Kim's dissertation, on loads that are generated from the statistics of its table 3.3.
//! `--nocapture` prints the mean responses.

use std::fmt::Write;

use moneta_driver::Link;
use moneta_flash::ftl::{FtlKind, Precondition, Sizing, Tuning};
use moneta_traces::{Backend, Replay};

use crate::replays::slc;
use crate::samples::read;

const REQUESTS: u64 = 100_000;
/// The table gives no locality. Here four requests in five go to a fifth of these sectors.
const SECTORS: u64 = 1 << 20;

/// Sizes and gaps are exponential, with the table's means. Returns the mean response of each FTL, in ms.
fn responses(name: &str, [kilobytes, reads, sequential, gap_ms]: [f64; 4]) -> Vec<f64> {
    let (mut random, mut file) = (fastrand::Rng::with_seed(1), String::new());
    let (mut time_ms, mut next) = (0.0, 0);
    for _ in 0..REQUESTS {
        time_ms -= gap_ms * (1.0 - random.f64()).ln();
        let sectors = 1 + (-(2.0 * kilobytes - 0.5) * (1.0 - random.f64()).ln()) as u64;
        let anywhere = if random.u8(..5) > 0 {
            random.u64(..SECTORS / 5)
        } else {
            random.u64(SECTORS / 5..SECTORS)
        };
        let sector = if 100.0 * random.f64() < sequential { next } else { anywhere };
        next = sector + sectors;
        writeln!(
            file,
            "{time_ms:.3} 0 {sector} {sectors} {}",
            u8::from(100.0 * random.f64() < reads)
        )
        .unwrap();
    }
    let trace = read(file).unwrap();
    let replay =
        Replay::new(&trace, "", &slc(), Sizing::default(), Tuning::default(), Precondition::Fill)
            .unwrap();
    let run = |&kind| {
        replay.run(kind, Backend::Timing(&Link::default()), drop).unwrap().latency_ns.mean / 1e6
    };
    let means: Vec<f64> = FtlKind::ALL.iter().map(run).collect();
    println!("{name}: {means:.2?}");
    means
}

#[test]
fn dftl_is_far_ahead_of_fast_where_writes_are_random() {
    for (name, statistics, share) in [
        ("Financial", [4.38, 9.0, 2.0, 133.5], 0.3),
        ("Cello99", [5.03, 35.0, 1.0, 41.01], 0.3),
        ("TPC-H", [12.82, 95.0, 18.0, 155.56], 1.0),
    ] {
        let means = responses(name, statistics);
        assert!(means[0] < means[1] && means[1] < share * means[2], "{name}");
    }
}

#[test]
fn and_behind_it_on_reads_until_fast_has_to_merge() {
    let means = responses("WebSearch", [14.86, 99.0, 14.0, 9.97]);
    assert!(means[0] < means[1]);
    let means =
        responses("WebSearch with the public trace's 0.02% of writes", [14.86, 99.98, 14.0, 9.97]);
    assert!(means[2] < means[1]);
}
