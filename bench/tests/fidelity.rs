//! The model's times against the gateware's. Both clocks are computed, so the figures are the same on
//! every run.

use moneta_abi::registers::GAP_INTERVAL;
use moneta_bench::Pattern::{self, RandRead, RandRw, RandWrite};
use moneta_bench::{Fidelity, Job, Plan, Report, Workload};
use moneta_block::Pcm;
use moneta_driver::{Backend, Device, Link, Media};
use moneta_model::Model;
use moneta_sim::{Options, Rtl};

/// A range contains no NaN, so a figure that is missing on both sides fails too.
#[track_caller]
fn assert_within_a_tenth(what: &str, [rtl, model]: [f64; 2]) {
    println!("{what}: {rtl:.0} on the gateware, {model:.0} on the model");
    assert!((0.9..=1.1).contains(&(model / rtl)), "{what}: {model} against {rtl}");
}

fn check_sizes(sizes: &[u64]) {
    for rw in [RandRead, RandWrite] {
        for &bs in sizes {
            let Fidelity { latency_ns, iops, .. } = Fidelity::measure(rw, bs).unwrap();
            assert_within_a_tenth(&format!("{rw:?} {bs}, latency"), latency_ns);
            assert_within_a_tenth(&format!("{rw:?} {bs}, rate"), iops);
        }
    }
}

#[test]
fn latency_and_rate_agree_for_small_and_large_requests() {
    check_sizes(&[512, 4096, 64 << 10]);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn latency_and_rate_agree_at_every_size() {
    check_sizes(&Fidelity::SIZES);
}

fn run_both(workload: Workload, gap_interval: u64, link: Link) -> [Report; 2] {
    let mut options = Options::default();
    options.link = link;
    let plan = Plan::new(workload).unwrap();
    let image = || plan.image(0, 8).unwrap();
    let backends: [Box<dyn Backend>; 2] = [
        Box::new(Rtl::new(image(), &options).unwrap()),
        Box::new(Model::computing(image()).unwrap().on_link(&options.link)),
    ];
    backends.map(|backend| {
        let mut device = Device::open(backend, &Media::default()).unwrap();
        device.store(GAP_INTERVAL, gap_interval);
        plan.run(&mut Pcm::from(device)).unwrap()
    })
}

fn check_rate(rw: Pattern, bs: u64, iodepth: usize, gap_interval: u64) -> [Report; 2] {
    let reports = run_both(
        Workload::new(Job { rw, bs, iodepth, channels: 2 }, 400),
        gap_interval,
        Link::default(),
    );
    let what = format!("{rw:?} {bs} at depth {iodepth}, a gap move in {gap_interval}");
    assert_within_a_tenth(&what, reports.each_ref().map(|report| report.iops));
    reports
}

#[test]
fn mixed_traffic_agrees() {
    for (bs, iodepth) in [(512, 32), (4096, 1), (4096, 32)] {
        check_rate(RandRw, bs, iodepth, 256);
    }
}

#[test]
fn traffic_agrees_while_the_gaps_move() {
    for (rw, iodepth) in [(RandWrite, 1), (RandWrite, 32), (RandRw, 4)] {
        let reports = check_rate(rw, 4096, iodepth, 8);
        assert!(reports.iter().all(|report| report.levelling_writes > 0.15));
    }
}

#[test]
fn they_agree_on_a_faster_link() {
    for (rw, bs, iodepth) in [
        (RandRead, 512, 1),
        (RandRead, 4096, 1),
        (RandWrite, 4096, 1),
        (RandRead, 512, 64),
        (RandWrite, 512, 64),
        (RandRw, 4096, 32),
    ] {
        let job = Job { rw, bs, iodepth, channels: 1 };
        let reports = run_both(Workload::new(job, 20 + 10 * iodepth as u64), 256, Link::gen3x4());
        assert_within_a_tenth(&format!("{job:?}"), reports.map(|report| report.iops));
    }
}

#[test]
fn they_make_a_small_request_wait_alike_beside_many_large_ones() {
    let mut workload = Workload::new(Job { rw: RandRead, bs: 4096, iodepth: 1, channels: 1 }, 60);
    workload.jobs.push(Job { rw: RandRead, bs: 16 << 10, iodepth: 1, channels: 64 });
    workload.extents = Some(1);
    let reports = run_both(workload, 256, Link::default());
    assert_within_a_tenth("its median", reports.map(|it| it.jobs[0].latency_ns.p50 as f64));
}
