mod apps;
mod cache;
mod host;
mod report;
mod support;

use anyhow::{Result, ensure};
use moneta_abi::Completion;
use moneta_abi::media::MAX_CONTROLLERS;
use moneta_abi::nand::Spec;
use moneta_bench::apps::Step;
use moneta_bench::host::Probe;
use moneta_bench::{
    FlashOptions, FlashPlan, Job, Pattern, Placement, Plan, Report, Spread, Workload,
};
use moneta_config::{parse_chance, parse_choice, parse_count, parse_size};
use moneta_flash::ftl::{FtlKind, Layout, Precondition};
use moneta_host::progress::Progress;
use moneta_traces::Setup;

use crate::device::DeviceOptions;
use crate::format::DEFAULT_BYTES;
use crate::ftl::{SizingOptions, TuningOptions, parse_ftl, parse_precondition};

/// Measure the device alone, on a scratch image, and verify the data
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta bench --rw randread --bs 4k --iodepth 64 --channels 4")]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Arguments {
    #[command(subcommand)]
    other: Option<Other>,
    /// randread, randwrite, randrw (half and half), read or write
    #[arg(long, value_name = "PATTERN", required = true)]
    rw: Option<Pattern>,
    /// Bytes in each request, up to 1M. On flash, a page or part of one [default: 4k, or a page]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    bs: Option<u64>,
    /// Requests that each channel keeps in flight: up to 64, and as many as fit in its 1 MiB buffer
    #[arg(long, value_name = "N", default_value_t = 1)]
    iodepth: usize,
    /// Channels that run the load, up to 1023
    #[arg(long, value_name = "N", default_value_t = 1)]
    channels: usize,
    /// Requests to measure, in all channels together [default: 2000, or fewer above 4k]
    #[arg(long, value_name = "N", value_parser = parse_count::<u64>)]
    ops: Option<u64>,
    /// Extents in each channel's permission tree [default: 1000, or as many as fit in the table]
    #[arg(long, value_name = "N", value_parser = parse_count::<usize>)]
    extents: Option<usize>,
    /// Let the extents touch, so that the driver can merge them
    #[arg(long)]
    adjacent: bool,
    /// Another load to run at the same time, on channels of its own, such as randread:512k:1:4
    #[arg(long, value_name = "RW:BS:IODEPTH:CHANNELS", value_parser = parse_job)]
    beside: Vec<Job>,
    /// How requests complete: dma, or by interrupt with forward or sleep
    #[arg(long, value_name = "MODE", default_value = "dma", value_parser = parse_completion)]
    completion: Completion,
    /// The scratch array's capacity, if the load needs less [default: 1G]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Memory controllers to stripe PCM over, from 1 to 8 [default: 8]
    #[arg(long, value_name = "N")]
    controllers: Option<usize>,
    /// On flash, erase each block before its first program, as a used device must
    #[arg(long)]
    erase: bool,
    /// On flash, start with blocks that have had this many erases
    #[arg(long, value_name = "N", value_parser = parse_count::<u32>)]
    wear: Option<u32>,
    /// Seeds the choice of addresses
    #[arg(long, value_name = "N", default_value_t = 1)]
    randseed: u64,
    /// Run the load on each of this many nodes of a cluster, up to 16. The rates are totals
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// Where a node's requests go: local, remote (all other nodes) or uniform [default: uniform]
    #[arg(long, value_name = "WHERE", requires = "nodes")]
    placement: Option<Placement>,
    /// Keep a second copy of each node's data on the next node
    #[arg(long, requires = "nodes")]
    mirror: bool,
    /// The network's MTU: 1500, or 9000 for jumbo frames [default: 1500]
    #[arg(long, value_name = "BYTES", requires = "nodes", value_parser = parse_mtu)]
    mtu: Option<u64>,
    /// Have the switch lose this share of the frames, such as 1%
    #[arg(long, value_name = "SHARE", requires = "nodes", value_parser = parse_chance)]
    loss: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    device: DeviceOptions,
    /// On flash, go through this translation layer: page, dftl or fast
    #[arg(long, value_name = "F", value_parser = parse_ftl, conflicts_with_all = ["erase", "wear"], help_heading = "FTL")]
    ftl: Option<FtlKind>,
    /// The disk's state at the start: none, fill or steady [default: steady, or above 4G new but for the 256M that the load uses]
    #[arg(long, value_name = "STATE", value_parser = parse_precondition, requires = "ftl", help_heading = "FTL")]
    precondition: Option<Precondition>,
    #[command(flatten)]
    sizing: SizingOptions,
    #[command(flatten)]
    tuning: TuningOptions,
}

#[derive(clap::Subcommand)]
enum Other {
    Report(report::Arguments),
    Host(host::Arguments),
    Apps(apps::Arguments),
    Cache(Box<cache::Arguments>),
    /// The program that `host` measures. Its argument is not a stable interface
    #[command(hide = true)]
    Probe {
        probe: String,
    },
    /// The same for `apps`
    #[command(hide = true)]
    Step {
        step: String,
    },
}

fn parse_job(text: &str) -> Result<Job, String> {
    let count = |text: &str| text.parse().map_err(|_| format!("{text:?} is not a whole number"));
    match text.split(':').collect::<Vec<_>>()[..] {
        [rw, bs, iodepth, channels] => Ok(Job {
            rw: rw.parse()?,
            bs: parse_size(bs)?,
            iodepth: count(iodepth)?,
            channels: count(channels)?,
        }),
        _ => Err("give four parts, such as randread:512k:1:4".into()),
    }
}

fn parse_mtu(text: &str) -> Result<u64, String> {
    moneta_config::checked_mtu(parse_count(text).unwrap_or(0))
}

fn parse_completion(name: &str) -> Result<Completion, String> {
    let modes =
        [("dma", Completion::Dma), ("forward", Completion::Forward), ("sleep", Completion::Sleep)];
    parse_choice(name, "completion modes", &modes)
}

pub fn main(arguments: &Arguments) -> Result<()> {
    match &arguments.other {
        None => device_alone(arguments),
        Some(Other::Report(arguments)) => report::main(arguments),
        Some(Other::Host(arguments)) => host::main(arguments),
        Some(Other::Apps(arguments)) => apps::main(arguments),
        Some(Other::Cache(arguments)) => cache::main(arguments),
        Some(Other::Probe { probe }) => moneta_host::print(serde_json::to_string(
            &serde_json::from_str::<Probe>(probe)?.run()?,
        )?),
        Some(Other::Step { step }) => {
            moneta_host::print(serde_json::from_str::<Step>(step)?.run()?)
        }
    }
}

fn device_alone(arguments: &Arguments) -> Result<()> {
    let media = arguments.device.media.as_ref();
    ensure!(
        arguments.ftl.is_some() || (arguments.sizing, arguments.tuning) == Default::default(),
        "the options that size and tune an FTL need one. Give --ftl page, dftl or fast"
    );
    let report = match media.and_then(|media| Some((media.name(), media.as_nand()?))) {
        Some((name, spec)) => on_flash(arguments, name, spec)?,
        None => on_pcm(arguments)?,
    };
    support::print(&report, arguments.json)
}

fn workload(arguments: &Arguments, bs: u64, usual_ops: u64) -> Workload {
    let &Arguments { rw, iodepth, channels, .. } = arguments;
    let rw = rw.expect("clap requires it without a subcommand");
    let mut workload =
        Workload::new(Job { rw, bs, iodepth, channels }, arguments.ops.unwrap_or(usual_ops));
    workload.jobs.extend(&arguments.beside);
    (workload.extents, workload.adjacent) = (arguments.extents, arguments.adjacent);
    (workload.completion, workload.seed) = (arguments.completion, arguments.randseed);
    workload
}

fn on_flash(arguments: &Arguments, name: &str, spec: &Spec) -> Result<Report> {
    if arguments.nodes.is_some() {
        arguments.device.refuse_flash("a cluster")?;
    }
    ensure!(
        arguments.controllers.is_none() && arguments.extents.is_none() && !arguments.adjacent,
        "--controllers, --extents and --adjacent are for PCM. Leave them out, and set channels in a NAND file"
    );
    let bs = arguments.bs.unwrap_or(spec.geometry.page_bytes.into());
    // Both are whole rounds of the presets' dies, and of the pages of their cells.
    let workload = workload(arguments, bs, if bs <= 4096 { 1920 } else { 960 });
    if let Some(kind) = arguments.ftl {
        return on_ftl(arguments, workload, kind, name, spec);
    }
    let may_grow = spec.geometry.blocks == 0;
    let spec = moneta_config::sized_flash(spec, arguments.size, DEFAULT_BYTES)
        .map_err(anyhow::Error::msg)?;
    let mut options = FlashOptions::default();
    (options.erases, options.wear) = (arguments.erase, arguments.wear.unwrap_or(0));
    let plan = FlashPlan::new(workload, name, spec, may_grow, options)?;
    Ok(plan.run(&mut arguments.device.start_flash(plan.image()?)?)?)
}

fn on_ftl(
    arguments: &Arguments,
    mut workload: Workload,
    kind: FtlKind,
    name: &str,
    spec: &Spec,
) -> Result<Report> {
    ensure!(
        arguments.completion == Completion::Dma,
        "an FTL polls for its commands. Leave out --completion"
    );
    // Cleaning makes each request several commands.
    workload.ops = arguments.ops.unwrap_or(workload.ops / 4);
    let layout = Layout::plan(spec, arguments.sizing.for_disk(arguments.size), 0)?;
    let is_large = layout.bytes() > Setup::MAX_FILLED_BYTES;
    let usual = if is_large { Precondition::FillStart(256 << 20) } else { Precondition::Steady };
    let setup = Setup::new(
        name,
        *spec,
        layout,
        arguments.tuning.into(),
        arguments.precondition.unwrap_or(usual),
    );
    let _progress = Progress::of_unknown_length("measuring");
    Ok(moneta_bench::run_on_ftl(workload, &setup, kind, &|image| {
        Ok(arguments.device.start_flash(image)?)
    })?)
}

fn on_pcm(arguments: &Arguments) -> Result<Report> {
    ensure!(
        !arguments.erase && arguments.wear.is_none() && arguments.ftl.is_none(),
        "--erase, --wear and --ftl are for flash. Give --media slc, mlc or tlc"
    );
    let bs = arguments.bs.unwrap_or(4096);
    // A few seconds of simulation, whatever the size.
    let ops = (2000 * 4096 / bs.max(4096)).max(16)
        * arguments.nodes.map_or(1, |nodes| nodes.clamp(2, 16) as u64 / 2);
    let mut workload = workload(arguments, bs, ops);
    workload.spread = arguments.nodes.map(|nodes| {
        let mut spread = Spread::new(nodes, arguments.placement.unwrap_or(Placement::Uniform));
        (spread.mirror, spread.mtu) = (arguments.mirror, arguments.mtu.unwrap_or(spread.mtu));
        spread.loss = arguments.loss.unwrap_or(0.0);
        spread
    });

    let (plan, device) = (Plan::new(workload)?, &arguments.device);
    let (size, controllers) =
        (arguments.size.unwrap_or(DEFAULT_BYTES), arguments.controllers.unwrap_or(MAX_CONTROLLERS));
    Ok(if arguments.nodes.is_some() {
        let node = |image, station: moneta_fabric::Station| {
            device.node(Some(image), station, station.node == 0)
        };
        plan.run_cluster(size, controllers, device.cluster_clock()?, node, |backend| {
            device.drive(backend)
        })?
    } else {
        plan.run(&mut moneta_block::Pcm::from(device.start(plan.image(size, controllers)?)?))?
    })
}
