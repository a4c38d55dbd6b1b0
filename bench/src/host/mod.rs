//! The host's side of a request, on the `model` back end, beside baselines from the same run.

mod busy;
mod callgrind;
mod floor;
mod probe;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

pub use probe::Probe;

use crate::scratch::{Scratch, on_one_core, output};
use crate::table::{Table, Tables, medians};
use crate::{Error, Fidelity, Pattern};

const SIZES: [usize; 2] = [4096, 512];
/// Ways that are compared take turns this often, because a host's speed drifts.
const ROUNDS: usize = 15;
const DIRECT_OPS: u64 = 5000;
const KERNEL_OPS: u64 = 500;
const EXTENDED_MIB: u64 = 256;

type Part = fn(&Scratch, &mut Vec<String>) -> Result<Table, Error>;

const PARTS: [(&str, Part); 8] = [
    ("latency", latency),
    ("busy", busy::measure),
    ("fidelity", fidelity),
    ("instructions", instructions),
    ("extending", extending),
    ("elsewhere", elsewhere),
    ("files", files),
    ("extents", extents),
];

pub fn parts() -> impl Iterator<Item = &'static str> {
    PARTS.iter().map(|(name, _)| *name)
}

/// Measures the parts that `begin` accepts. `moneta` is the command, which must pass the argument
/// of `bench probe` to [`Probe::run`] and print the results, both as JSON.
pub fn measure(moneta: &Path, mut begin: impl FnMut(&str) -> bool) -> Result<Tables, Error> {
    let (scratch, mut report) = (Scratch::new(moneta)?, Tables::default());
    for (_, part) in PARTS.iter().filter(|(name, _)| begin(name)) {
        scratch.format("1G")?;
        report.tables.push(part(&scratch, &mut report.not_run)?);
    }
    Ok(report)
}

fn micros(nanoseconds: &[f64]) -> Vec<f64> {
    nanoseconds.iter().map(|ns| ns / 1e3).collect()
}

fn ratios(above: &[f64], below: &[f64]) -> Vec<f64> {
    above.iter().zip(below).map(|(above, below)| above / below).collect()
}

fn latency(scratch: &Scratch, not_run: &mut Vec<String>) -> Result<Table, Error> {
    let probe = |dir: &Path, ops, o_direct| Probe::Latency {
        file: dir.join("file"),
        sizes: SIZES.into(),
        ops,
        o_direct,
    };
    let (mut floor, mut library, mut fuse) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let loads = SIZES.iter().flat_map(|&size| [(size, false), (size, true)]);
        floor.push(
            loads
                .map(|(size, writes)| floor::floor_ns(size, writes, DIRECT_OPS))
                .collect::<Result<Vec<_>, _>>()?,
        );
        library.push(scratch.probe_direct(
            &mut scratch.run("instant"),
            &probe(&scratch.mount(), DIRECT_OPS, false),
        )?);
        fuse.push(scratch.probe(
            &mut scratch.run_without_library("instant"),
            &probe(&scratch.mount(), KERNEL_OPS, false),
        )?);
    }
    let by_round = |above: &[Vec<f64>], below: &[Vec<f64>]| {
        medians(
            &above.iter().zip(below).map(|(above, below)| ratios(above, below)).collect::<Vec<_>>(),
        )
    };
    let (over_floor, under_fuse) = (by_round(&library, &floor), by_round(&fuse, &library));
    let [floor, library, fuse] = [floor, library, fuse].map(|rounds| medians(&rounds));
    let tmpfs =
        scratch.probe(&mut Command::new("env"), &probe(&scratch.path(""), DIRECT_OPS, false))?;
    let mut rows = vec![
        ("library", micros(&library)),
        ("floor", micros(&floor)),
        ("no library", micros(&fuse)),
        ("tmpfs", micros(&tmpfs)),
        ("library / floor", over_floor),
        ("no library / library", under_fuse),
    ];
    match scratch
        .on_xfs()
        .and_then(|mut xfs| scratch.probe(&mut xfs, &probe(&scratch.path("xfs"), KERNEL_OPS, true)))
    {
        Ok(xfs) => {
            rows.insert(3, ("xfs", micros(&xfs)));
            rows.push(("xfs / library", ratios(&xfs, &library)));
        }
        Err(error) => {
            not_run.push(format!("O_DIRECT on XFS: {error}. Run as root, with xfsprogs installed"))
        }
    }
    Ok(Table {
        key: "latency",
        title: "Median pread and pwrite in µs, with instant media",
        columns: &["read_4k", "write_4k", "read_512", "write_512"],
        rows: rows.into_iter().map(|(name, values)| (name.into(), values)).collect(),
    })
}

fn fidelity(scratch: &Scratch, _: &mut Vec<String>) -> Result<Table, Error> {
    let sizes = Fidelity::SIZES.map(|size| size as usize).into();
    let probe =
        Probe::Latency { file: scratch.mount().join("file"), sizes, ops: 2000, o_direct: false };
    let seen = scratch.probe_direct(&mut scratch.run("pcm"), &probe)?;
    let spinning =
        scratch.probe_direct(scratch.run("pcm").env("MONETA_COMPLETION", "dma"), &probe)?;
    let patterns = [("read", Pattern::RandRead), ("write", Pattern::RandWrite)];
    let loads = Fidelity::SIZES.into_iter().flat_map(|bs| patterns.map(|pattern| (pattern, bs)));
    let rows = loads.zip(seen).zip(spinning).map(|((((name, rw), bs), seen), spinning)| {
        let Fidelity { latency_ns: [rtl, model], iops } = Fidelity::measure(rw, bs)?;
        Ok((
            format!("{name} {bs}"),
            [rtl, model, seen, spinning, iops[0], iops[1]].map(|value| value / 1e3).into(),
        ))
    });
    Ok(Table {
        key: "fidelity",
        title: "PCM media on the gen1x8 link, at depths 1 and 64: simulated by rtl, computed by the model, and seen by the program in wall time",
        columns: &["rtl_us", "model_us", "seen_us", "seen_dma_us", "rtl_kiops", "model_kiops"],
        rows: rows.collect::<Result<_, Error>>()?,
    })
}

/// Two runs of different lengths cancel what happens only once.
fn instructions(scratch: &Scratch, not_run: &mut Vec<String>) -> Result<Table, Error> {
    let count = |batches| {
        let mut run = scratch.run("instant");
        run.args([
            "valgrind",
            "--tool=callgrind",
            "--compress-strings=no",
            "--separate-callers=12",
        ]);
        run.arg(format!("--callgrind-out-file={}", scratch.path("calls").display()));
        let probe = Probe::Reads { file: scratch.mount().join("file"), batches };
        scratch.probe_direct(&mut run, &probe)?;
        Ok::<_, Error>(callgrind::library_work(&fs::read_to_string(scratch.path("calls"))?) as f64)
    };
    let mut rows = Vec::new();
    match output(Command::new("valgrind").arg("--version")) {
        Ok(_) => rows.push(("read 512".into(), vec![(count(11)? - count(1)?) / 10_000.0])),
        Err(error) => not_run.push(format!("the instruction count: {error}. Install valgrind")),
    }
    Ok(Table {
        key: "instructions",
        title: "The library's own work, apart from copying and waiting",
        columns: &["instructions"],
        rows,
    })
}

fn extending(scratch: &Scratch, _: &mut Vec<String>) -> Result<Table, Error> {
    let probe = Probe::Extend { file: scratch.mount().join("file"), bytes: EXTENDED_MIB << 20 };
    scratch.probe_direct(&mut scratch.run("instant"), &probe)?;
    let calls = scratch.reported("/daemon_calls")?;
    Ok(Table {
        key: "extending",
        title: "Round trips to the daemon while 8 KiB writes extend a file",
        columns: &["calls", "per_mib"],
        rows: vec![(format!("{EXTENDED_MIB} MiB"), vec![calls, calls / EXTENDED_MIB as f64])],
    })
}

fn elsewhere(scratch: &Scratch, _: &mut Vec<String>) -> Result<Table, Error> {
    let probe = Probe::Reads { file: scratch.path("file"), batches: 300 };
    let round = |_| {
        let with = scratch.probe(scratch.run("instant").arg("env"), &probe)?[0];
        let without = scratch.probe(&mut scratch.run_without_library("instant"), &probe)?[0];
        Ok(vec![with, without, with / without])
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect::<Result<_, Error>>()?;
    Ok(Table {
        key: "elsewhere",
        title: "A file outside the mount, on tmpfs: the median round's best batch",
        columns: &["library_ns", "without_ns", "ratio"],
        rows: vec![("read 512".into(), medians(&rounds))],
    })
}

/// Two times in microseconds, and memory in megabytes.
fn scaled(results: &[f64]) -> Vec<f64> {
    ratios(results, &[1e3, 1e3, 1e6])
}

fn files(scratch: &Scratch, _: &mut Vec<String>) -> Result<Table, Error> {
    let row = |count| {
        scratch.format("64G")?;
        let probe = Probe::Files { dir: scratch.mount(), count };
        let mut values = scaled(&scratch.probe(&mut on_one_core(&scratch.run("instant")), &probe)?);
        let start = Instant::now();
        output(scratch.run("pcm").arg("true"))?;
        values.push(start.elapsed().as_secs_f64());
        Ok((format!("{count} files"), values))
    };
    Ok(Table {
        key: "files",
        title: "Files in one directory of a 64 GiB image, on one core. The last column is a whole `moneta run -- true` afterwards",
        columns: &["create_us", "open_us", "daemon_mb", "mount_s"],
        rows: [10_000, 100_000].into_iter().map(row).collect::<Result<_, Error>>()?,
    })
}

fn extents(scratch: &Scratch, _: &mut Vec<String>) -> Result<Table, Error> {
    let row = |count| {
        scratch.format("1G")?;
        let probe = Probe::Extents { file: scratch.mount().join("file"), count };
        Ok((
            format!("{count} extents"),
            scaled(&scratch.probe_direct(&mut scratch.run("instant"), &probe)?),
        ))
    };
    Ok(Table {
        key: "extents",
        title: "Extents in one file",
        columns: &["add_us", "read_4k_us", "daemon_mb"],
        rows: [1000, 10_000].into_iter().map(row).collect::<Result<_, Error>>()?,
    })
}
