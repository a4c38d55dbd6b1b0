use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use moneta_config::{parse_choice, parse_size};
use moneta_driver::{Link, Media};
use moneta_flash::ftl::{FtlKind, Precondition};
use moneta_host::progress::Progress;
use moneta_traces::{Format, ReadOptions, Replay, Report, Run, TimeUnit, Trace};

use crate::device::{Backend, DeviceOptions, parse_media};
use crate::ftl::{SizingOptions, TuningOptions, parse_ftl, parse_precondition};

/// Replay a block trace on flash translation layers, and compare their latency, wear and energy
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  moneta replay Financial1.spc.bz2 --media slc --ftl page,dftl,fast --output replay.html"
)]
pub struct Arguments {
    /// A trace as text, which may be compressed with gzip, bzip2 or zstd. With -, standard input
    trace: PathBuf,
    /// spc, msr, disksim, alibaba, tencent, systor, cloudphysics, fiu, blkparse or fio [default: recognised]
    #[arg(long, value_name = "T")]
    format: Option<Format>,
    /// The unit of its times: ns, 100ns, us, ms or s [default: the format's]
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// The flash: slc, mlc, tlc or a NAND file
    #[arg(long, value_name = "M", default_value = "slc", value_parser = parse_media)]
    media: Media,
    /// The disk's capacity [default: what the trace needs]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The disk's state at the start: none (new), fill (written once) or steady (overwritten at random)
    #[arg(long, value_name = "STATE", default_value = "steady", value_parser = parse_precondition)]
    precondition: Precondition,
    /// What runs the flash: timing (a model with no data), or model or rtl, which verify every read
    #[arg(long, value_name = "B", default_value = "timing", value_parser = parse_backend)]
    backend: Simulator,
    /// The simulated PCIe link: gen1x8, gen3x4, or a TOML file [default: gen1x8]
    #[arg(long, value_name = "L", value_parser = moneta_config::link_named)]
    link: Option<Link>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write a page with plots
    #[arg(long, value_name = "PAGE.html")]
    output: Option<PathBuf>,
    /// One or more of page, dftl and fast, with commas between them
    #[arg(long, value_name = "F", default_value = "page", value_delimiter = ',', value_parser = parse_ftl, help_heading = "FTL")]
    ftl: Vec<FtlKind>,
    #[command(flatten)]
    sizing: SizingOptions,
    #[command(flatten)]
    tuning: TuningOptions,
}

/// `None` is the timing model.
#[derive(Clone, Copy)]
struct Simulator(Option<Backend>);

fn parse_backend(name: &str) -> Result<Simulator, String> {
    let choices = [("timing", None), ("model", Some(Backend::Model)), ("rtl", Some(Backend::Rtl))];
    parse_choice(name, "back ends of a replay", &choices).map(Simulator)
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let Arguments { trace: path, media, output, sizing, tuning, .. } = arguments;
    let Some(spec) = media.as_nand() else {
        bail!(
            "an FTL needs flash, and {:?} is none. Give --media slc, mlc, tlc or a NAND file",
            media.name()
        )
    };
    output.iter().try_for_each(|output| check_output(output, path))?;
    let is_input = path == Path::new("-");
    let name = if is_input { "standard input".into() } else { path.to_string_lossy() };
    let cannot = || format!("cannot replay {name}");
    let trace = read(arguments, is_input).with_context(cannot)?;

    let sizing = sizing.for_disk(arguments.size);
    let replay =
        Replay::new(&trace, media.name(), spec, sizing, (*tuning).into(), arguments.precondition);
    let (replay, link) = (replay.with_context(cannot)?, arguments.link.clone().unwrap_or_default());
    let runs = run_each(arguments, &replay, &link, trace.summary.requests).with_context(cannot)?;
    let report = Report::new(
        &name,
        &replay,
        arguments.backend.0.map_or("timing", Backend::name),
        link.name(),
        runs,
    );
    if arguments.json {
        moneta_host::print(serde_json::to_string_pretty(&report)?)?;
    } else {
        moneta_host::print(&report)?;
    }
    output.iter().try_for_each(|output| {
        fs::write(output, report.html())
            .with_context(|| format!("cannot write the page {}", output.display()))
    })
}

/// Before the run, which may be long.
fn check_output(output: &Path, trace: &Path) -> Result<()> {
    moneta_host::files::check_output(output)?;
    let identity = |path: &Path| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
    let trace = identity(if trace == Path::new("-") { Path::new("/dev/stdin") } else { trace });
    ensure!(
        trace.is_none() || identity(output) != trace,
        "{} is the trace. Name another file for the page",
        output.display()
    );
    let folder = output.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    ensure!(
        folder.is_dir() && !output.is_dir(),
        "cannot write the page {}. Name a file in a folder that exists",
        output.display()
    );
    Ok(())
}

fn read(arguments: &Arguments, is_input: bool) -> Result<Trace> {
    let mut options = ReadOptions::default();
    (options.format, options.time_unit) = (arguments.format, arguments.time_unit);
    if is_input {
        ensure!(!io::stdin().is_terminal(), "it is a terminal. Pipe a trace in, or name a file");
        let progress = Progress::of_bytes("reading", None);
        return Ok(Trace::read(progress.reading(io::stdin().lock()), options)?);
    }
    let file = File::open(&arguments.trace)?;
    let progress =
        Progress::of_bytes("reading", Some(file.metadata()?.len()).filter(|&bytes| bytes > 0));
    Ok(Trace::read(progress.reading(file), options)?)
}

/// On the timing model the FTLs run side by side. With data each has an image in memory, so they take turns.
fn run_each(
    arguments: &Arguments,
    replay: &Replay,
    link: &Link,
    requests: u64,
) -> Result<Vec<Run>> {
    let progress = Progress::of_items("preconditioning", requests * arguments.ftl.len() as u64);
    let device = DeviceOptions {
        backend: arguments.backend.0,
        link: Some(link.clone()),
        ..Default::default()
    };
    let start = |image| Ok(device.start_simulated_flash(image)?);
    let backend = match arguments.backend.0 {
        None => moneta_traces::Backend::Timing(link),
        Some(_) => moneta_traces::Backend::Device(&start),
    };
    let run = |&kind: &FtlKind| {
        let on_progress = |requests| match requests {
            0 => progress.rename("replaying"),
            _ => progress.advance(requests),
        };
        replay.run(kind, backend, on_progress).with_context(|| format!("on {}", kind.name()))
    };
    if arguments.backend.0.is_some() {
        return arguments.ftl.iter().map(run).collect();
    }
    thread::scope(|scope| {
        let threads: Vec<_> = arguments.ftl.iter().map(|kind| scope.spawn(|| run(kind))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a replay does not panic")).collect()
    })
}
