//! The library beside the kernel's path, while other threads want every core.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Probe;
use crate::Error;
use crate::scratch::Scratch;
use crate::table::Table;
use crate::table::medians;

const ROUNDS: usize = 9;
const DURATION: Duration = Duration::from_millis(500);
const PAUSES_US: [u64; 2] = [0, 100];
const RIVALS_PER_CORE: [usize; 2] = [1, 2];

fn among_rivals<T>(rivals: usize, work: impl FnOnce() -> T) -> T {
    thread::scope(|threads| {
        // Dropped however `work` ends, so that the scope can.
        let working = Arc::new(());
        for _ in 0..rivals {
            let working = Arc::downgrade(&working);
            threads.spawn(move || {
                while working.strong_count() > 0 {
                    std::hint::spin_loop()
                }
            });
        }
        work()
    })
}

pub fn measure(scratch: &Scratch, _: &mut Vec<String>) -> Result<Table, Error> {
    let cores = thread::available_parallelism()?.get();
    let row = |(rivals, pause_us)| {
        let pause = Duration::from_micros(pause_us);
        let probe = Probe::Rate { file: scratch.mount().join("file"), pause, duration: DURATION };
        let round = |_| {
            let with = scratch.probe_direct(&mut scratch.run("pcm"), &probe)?[0];
            let without = scratch.probe(&mut scratch.run_without_library("pcm"), &probe)?[0];
            Ok(vec![with, without, with / without])
        };
        let rounds: Result<Vec<_>, Error> =
            among_rivals(rivals * cores, || (0..ROUNDS).map(round).collect());
        Ok((format!("{rivals} a core, sleep {pause_us}"), medians(&rounds?)))
    };
    let loads =
        RIVALS_PER_CORE.into_iter().flat_map(|rivals| PAUSES_US.map(|pause| (rivals, pause)));
    Ok(Table {
        key: "busy",
        title: "4 KiB reads a second with PCM media on the gen1x8 link, by the threads that spin beside it and its own sleep between reads in µs",
        columns: &["library", "without", "ratio"],
        rows: loads.map(row).collect::<Result<_, Error>>()?,
    })
}
