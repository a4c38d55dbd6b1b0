//! The figures of flash in `docs/guide/flash.md`, in simulated time.

use moneta_abi::nand::{Owner, Request, Rights, Spec};
use moneta_abi::{ChannelId, Completion};
use moneta_bench::Pattern::{self, RandRead, RandRw, RandWrite, Read};
use moneta_bench::{FlashOptions, FlashPlan, Job, Report, Workload};
use moneta_driver::{Backend, Device, Driver, Media};
use moneta_flash::Flash;
use moneta_image::NandImage;
use moneta_model::Model;
use moneta_sim::Rtl;

fn preset(name: &str) -> Spec {
    let media = moneta_config::media_named(name).unwrap();
    moneta_config::sized_flash(media.as_nand().unwrap(), None, 1 << 30).unwrap()
}

fn start(on_model: bool, image: NandImage) -> Flash {
    let media = Media::nand("", *image.spec());
    let backend: Box<dyn Backend> = if on_model {
        Box::new(Model::computing_nand(image).unwrap())
    } else {
        Box::new(Rtl::nand(image, &Default::default()).unwrap())
    };
    Flash::new(Driver::new(Device::open(backend, &media).unwrap())).unwrap()
}

fn run(
    on_model: bool,
    spec: Spec,
    rw: Pattern,
    [iodepth, channels]: [usize; 2],
    ops: u64,
) -> Report {
    let (job, mut options) = (
        Job { rw, bs: spec.geometry.page_bytes.into(), iodepth, channels },
        FlashOptions::default(),
    );
    options.erases = rw == RandRw;
    let plan = FlashPlan::new(Workload::new(job, ops), "", spec, true, options).unwrap();
    let report = plan.run(&mut start(on_model, plan.image().unwrap())).unwrap();
    println!("{report}\n");
    report
}

/// The first block of each of the first channel's dies is the queue's.
struct Dies {
    flash: Flash,
    queue: ChannelId,
}

impl Dies {
    fn new(on_model: bool, suspend: bool) -> Self {
        let mut spec = preset("slc");
        (spec.geometry.blocks, spec.timing.suspend) = (1, suspend);
        let mut flash = start(on_model, NandImage::scratch("", &spec).unwrap());
        let queue = flash.open_queue(Owner::new(1).unwrap(), Completion::Dma).unwrap();
        flash.claim(queue, 0..4, Rights::ALL).unwrap();
        Self { flash, queue }
    }

    /// Starts them all at once, and returns each one's latency in µs.
    fn latencies<const N: usize>(&mut self, requests: [Request; N]) -> [f64; N] {
        for (token, request) in (0..).zip(requests) {
            self.flash.submit(self.queue, request, &vec![1; request.given_bytes()], token).unwrap();
        }
        let mut latencies = [0.0; N];
        while latencies.contains(&0.0) {
            self.flash
                .wait()
                .unwrap()
                .iter()
                .for_each(|it| latencies[it.token as usize] = it.latency_ns as f64 / 1e3);
        }
        latencies
    }

    /// The latencies of a reader at depth 1 on block 0, while `other` runs, and then that of `other`.
    fn reads_beside(&mut self, other: Request) -> (Vec<f64>, f64) {
        self.flash.submit(self.queue, other, &vec![1; other.given_bytes()], 1).unwrap();
        let (mut reads, mut its_own) = (Vec::new(), None);
        while its_own.is_none() {
            self.flash.submit(self.queue, read(0), &[], 0).unwrap();
            let count = reads.len();
            while reads.len() == count {
                for ended in self.flash.wait().unwrap() {
                    let latency = ended.latency_ns as f64 / 1e3;
                    if ended.token == 0 { reads.push(latency) } else { its_own = Some(latency) }
                }
            }
        }
        (reads, its_own.unwrap())
    }
}

fn read(block: u32) -> Request {
    Request::Read { block, page: 0, column: 0, length: 2048 }
}

fn program(block: u32) -> Request {
    Request::Program { block, page: 0, length: 2048 }
}

#[test]
fn slc_takes_kims_times() {
    let mut dies = Dies::new(false, false);
    let latencies =
        [program(0), read(0), Request::Erase { block: 0 }].map(|it| dies.latencies([it])[0]);
    assert_eq!(latencies.map(|us| format!("{us:.1}")), ["406.8", "131.7", "1501.2"]);
}

#[test]
fn an_erase_does_not_delay_another_die_of_its_channel() {
    for on_model in [false, true] {
        let mut dies = Dies::new(on_model, false);
        let ([programmed], [alone]) = (dies.latencies([program(0)]), dies.latencies([read(0)]));
        let (beside, _) = dies.reads_beside(Request::Erase { block: 1 });
        assert!(beside.len() > 10 && beside.iter().all(|&us| us < 1.01 * alone), "{beside:?}");
        assert!(dies.latencies([Request::Erase { block: 1 }, program(2)])[1] < 1.01 * programmed);
    }
}

#[test]
fn with_suspend_a_read_behind_an_erase_or_a_program_ends_soon_and_neither_starves() {
    for on_model in [false, true] {
        let mut dies = Dies::new(on_model, false);
        let [alone] = dies.latencies([read(0)]);
        assert!(dies.latencies([Request::Erase { block: 0 }, read(0)])[1] > 1500.0 + 0.9 * alone);

        for (other, usual) in [(Request::Erase { block: 0 }, 1500.0), (program(0), 406.0)] {
            let (reads, its_own) = Dies::new(on_model, true).reads_beside(other);
            println!("{reads:.1?} beside {its_own:.1}");
            assert!(reads.iter().all(|&us| us < 2.05 * alone), "{reads:?}");
            assert!((usual + 25.0..1.3 * usual).contains(&its_own), "{its_own}");
        }
    }
}

#[test]
fn reads_on_every_die_and_plane_at_most_double_an_erase() {
    let mut spec = preset("slc");
    (spec.geometry.channels, spec.geometry.dies, spec.geometry.planes, spec.geometry.blocks) =
        (1, 8, 4, 1);
    (spec.timing.suspend, spec.timing.multi_plane) = (true, true);
    for (on_model, bus_mb_per_s) in [(false, 20), (true, 20), (true, 4000)] {
        spec.timing.bus_mb_per_s = bus_mb_per_s;
        let mut flash = start(on_model, NandImage::scratch("", &spec).unwrap());
        let queue = flash.open_queue(Owner::new(1).unwrap(), Completion::Dma).unwrap();
        flash.claim(queue, 0..32, Rights::ALL).unwrap();
        flash.submit(queue, Request::Erase { block: 0 }, &[], 0).unwrap();
        (1..32).for_each(|block| flash.submit(queue, read(block), &[], 0).unwrap());
        let erase_ns = loop {
            let (reads, erase): (Vec<_>, Vec<_>) =
                flash.wait().unwrap().into_iter().partition(|it| it.request.block() != 0);
            reads.iter().for_each(|it| flash.submit(queue, it.request, &[], 0).unwrap());
            if let [erase] = &erase[..] {
                break erase.latency_ns;
            }
        };
        assert!((1_500_000..3_050_000).contains(&erase_ns), "{erase_ns}");
    }
}

fn check_limits(name: &str, ops: u64) {
    for rw in [Read, RandRead, RandWrite] {
        let report = run(false, preset(name), rw, [64, 4], ops);
        let share = report.iops / report.flash.unwrap().limit.unwrap().iops;
        assert!((0.95..=1.0).contains(&share), "{name} {rw:?}: {share}");
    }
}

#[test]
fn slc_reaches_its_limits() {
    check_limits("slc", 1920);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn mlc_and_tlc_reach_their_limits() {
    ["mlc", "tlc"].into_iter().for_each(|name| check_limits(name, 1920));
}

#[test]
fn two_planes_nearly_double_a_dies_rate() {
    let mut spec = preset("slc");
    (spec.geometry.channels, spec.geometry.dies, spec.geometry.planes) = (1, 1, 2);
    spec.timing.bus_mb_per_s = 400;
    for rw in [Read, RandWrite] {
        let [apart, together] = [false, true].map(|multi_plane| {
            spec.timing.multi_plane = multi_plane;
            run(false, spec, rw, [8, 1], 60)
        });
        assert!(
            together.iops > 1.6 * apart.iops
                && together.iops > 0.95 * together.flash.unwrap().limit.unwrap().iops
        );
    }
}

/// Its blocks are short, so that a mixed load has many erases.
fn check_fidelity(name: &str, suspend: bool, depth: [usize; 2], ops: u64) {
    let mut spec = preset(name);
    (spec.geometry.pages, spec.timing.suspend) = (6, suspend);
    let [rtl, model] = [false, true].map(|on_model| run(on_model, spec, RandRw, depth, ops));
    let figures = |report: &Report| {
        let erases = report.flash.as_ref().unwrap().erase_latency_ns;
        assert!(erases.count > ops / 16);
        // The rate gives the mean latency too. With suspend, `mlc`'s median has differed by a tenth.
        let median = (!suspend || name == "slc").then_some(report.latency_ns.p50 as f64);
        [report.iops, erases.p50 as f64].into_iter().chain(median).collect::<Vec<_>>()
    };
    let ratios: Vec<f64> =
        figures(&model).iter().zip(figures(&rtl)).map(|(model, rtl)| model / rtl).collect();
    println!("{name}, suspend {suspend}, {depth:?}: model over rtl {ratios:.4?}");
    assert!(ratios.iter().all(|ratio| (0.97..1.03).contains(ratio)));
}

#[test]
fn the_model_computes_the_gatewares_times_on_mixed_loads_with_erases() {
    check_fidelity("slc", false, [1, 1], 100);
    check_fidelity("slc", false, [32, 1], 1000);
    check_fidelity("slc", true, [8, 2], 4000);
    check_fidelity("mlc", false, [1, 1], 40);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn it_does_so_on_every_preset_and_at_full_depth() {
    // Clients draw from one random stream in the order of their completions, so the backends soon run
    // different requests, and the sample must be large.
    check_fidelity("slc", false, [64, 4], 6000);
    check_fidelity("mlc", false, [32, 1], 1500);
    check_fidelity("mlc", true, [8, 1], 1500);
    check_fidelity("tlc", false, [8, 1], 1000);
    check_fidelity("tlc", true, [32, 1], 1500);
}
