//! The published figures, in simulated time on the reference link. Cycle counts are exact, so these
//! do not depend on the machine. A result beyond the link's limit would be a fault in its model.

use moneta_bench::Pattern::{self, RandRead, RandRw, RandWrite};
use moneta_bench::{Error, Job, Plan, Report, Workload};
use moneta_block::Pcm;
use moneta_driver::{Device, Link, Media};
use moneta_image::Image;
use moneta_sim::{Options, Rtl};

/// Bytes a second on the link, each way.
const LINK: f64 = 2e9;
/// Requests a second that it can carry: each 128 bytes cost 24 more going up and 20 coming down, and
/// a status or a doorbell costs 32.
const READ_4K_LIMIT: f64 = LINK / (32.0 * 152.0 + 32.0);
const WRITE_4K_LIMIT: f64 = LINK / (32.0 * 148.0 + 32.0);
const MIXED_4K_LIMIT: f64 = 2.0 * LINK / (32.0 * 152.0 + 8.0 * 24.0 + 2.0 * 32.0);
const READ_512_LIMIT: f64 = LINK / (4.0 * 152.0 + 32.0);
const WRITE_512_LIMIT: f64 = LINK / (4.0 * 148.0 + 32.0);

fn load(rw: Pattern, bs: u64, iodepth: usize, channels: usize, ops: u64) -> Workload {
    Workload::new(Job { rw, bs, iodepth, channels }, ops)
}

fn run_on(plan: &Plan, image: Image, media: &Media) -> Result<Report, Error> {
    let rtl = Rtl::new(image, &Default::default()).unwrap();
    plan.run(&mut Pcm::from(Device::open(Box::new(rtl), media).unwrap()))
}

fn run_with(workload: Workload, media: &Media) -> Report {
    let plan = Plan::new(workload).unwrap();
    let report = run_on(&plan, plan.image(1 << 30, 8).unwrap(), media).unwrap();
    println!("{report}\n");
    report
}

fn run(workload: Workload) -> Report {
    run_with(workload, &Media::default())
}

/// Medians in microseconds.
fn check_latencies(ops: u64, expected: [&str; 4]) {
    let loads = [(RandRead, 4096), (RandWrite, 4096), (RandRead, 512), (RandWrite, 512)];
    let medians = loads.map(|(rw, bs)| {
        let report = run(load(rw, bs, 1, 1, ops));
        assert_eq!(report.extents, 1000);
        assert!(report.latency_ns.p99 <= report.latency_ns.p50 + 50);
        assert!(report.permission_check_ns <= 130.0 && report.late_rows == 0);
        format!("{:.2}", report.latency_ns.p50 as f64 / 1e3)
    });
    assert_eq!(medians, expected);
}

/// Thousands of requests a second, with four channels at depth 64.
fn check_rates(ops: [u64; 5], expected: [&str; 5]) {
    let loads = [
        (RandRead, 4096, READ_4K_LIMIT),
        (RandWrite, 4096, WRITE_4K_LIMIT),
        (RandRw, 4096, MIXED_4K_LIMIT),
        (RandRead, 512, READ_512_LIMIT),
        (RandWrite, 512, WRITE_512_LIMIT),
    ];
    let rates = loads.into_iter().zip(ops).map(|((rw, bs, limit), ops)| {
        let iops = run(load(rw, bs, 64, 4, ops)).iops;
        assert!(iops <= limit);
        format!("{:.1}", iops / 1e3)
    });
    assert_eq!(rates.collect::<Vec<_>>(), expected);
}

/// Filling and draining the queues weighs more in these than in the published runs.
#[test]
fn the_figures_of_short_runs_are_exact() {
    check_latencies(200, ["3.67", "4.59", "1.54", "2.52"]);
    check_rates([600, 600, 1500, 3000, 3000], ["407.5", "418.0", "780.0", "3119.1", "3187.9"]);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_published_figures_are_exact() {
    check_latencies(1000, ["3.67", "4.60", "1.54", "2.53"]);
    check_rates([10_000; 5], ["408.4", "419.4", "781.1", "3123.2", "3198.4"]);
}

fn check_1023_channels(bs: u64) {
    let (few, many) =
        (run(load(RandRead, bs, 64, 4, 1000)), run(load(RandRead, bs, 4, 1023, 12 * 1023)));
    assert!(many.iops >= 0.95 * few.iops);
    let (least, most) =
        (many.jobs[0].least_channel_ops as f64, many.jobs[0].most_channel_ops as f64);
    assert!(least >= 0.9 * 12.0 && most <= 1.1 * 12.0);
}

#[test]
fn all_1023_channels_share_the_full_rate() {
    check_1023_channels(512);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn all_1023_channels_share_the_full_rate_at_4k() {
    check_1023_channels(4096);
}

#[test]
fn small_readers_get_a_fifth_of_the_link_beside_large_ones() {
    for iodepth in [1, 2] {
        let mut workload = load(RandRead, 4096, 1, 4, 200);
        workload.jobs.push(Job { rw: RandRead, bs: 512 << 10, iodepth, channels: 4 });
        // Unfinished large requests are not counted, so this compares with all that the link carries.
        assert!(run(workload).jobs[0].bytes_per_second >= 0.2 * LINK * 128.0 / 152.0);
    }
}

#[test]
fn beside_sixteen_busy_channels_a_reader_waits_for_a_stripe_of_twelve() {
    let mut workload = load(RandRead, 4096, 1, 1, 60);
    workload.jobs.push(Job { rw: RandRead, bs: 64 << 10, iodepth: 4, channels: 16 });
    workload.extents = Some(16);
    assert!((1..(12 + 6) * 4900).contains(&run(workload).jobs[0].latency_ns.max));
}

#[test]
fn sixty_four_channels_of_large_requests_leave_a_newcomer_a_tag() {
    for (rw, bs) in [(RandRead, 1 << 20), (RandRead, 8192), (RandRw, 64 << 10)] {
        let mut workload = load(RandRead, 4096, 1, 1, if bs == 1 << 20 { 6 } else { 100 });
        workload.jobs.insert(0, Job { rw, bs, iodepth: 1, channels: 64 });
        workload.extents = Some(1);
        let newcomer = &run(workload).jobs[1];
        assert!(newcomer.ops >= 4 && newcomer.latency_ns.max < 100_000);
    }
}

#[test]
fn the_core_keeps_up_with_gen3x4() {
    let mut options = Options::default();
    options.link = Link::gen3x4();
    for (rw, bs, ops, share) in [
        (RandRead, 4096, 600, 0.95),
        (RandWrite, 4096, 600, 0.95),
        (RandRw, 4096, 1500, 0.90),
        (RandRead, 512, 3000, 0.90),
        (RandWrite, 512, 3000, 0.90),
    ] {
        let plan = Plan::new(load(rw, bs, 64, 4, ops)).unwrap();
        let rtl = Rtl::new(plan.image(1 << 30, 8).unwrap(), &options).unwrap();
        let device = Device::open(Box::new(rtl), &Media::default()).unwrap();
        let report = plan.run(&mut Pcm::from(device)).unwrap();
        let limit = report.jobs[0].link_limit_iops.unwrap();
        assert!((share..=1.0).contains(&(report.iops / limit)), "{report}");
    }
}

#[test]
fn a_flood_leaves_a_neighbour_under_50_microseconds() {
    for (rw, bs) in
        [(RandRead, 4096), (RandRead, 16 << 10), (RandWrite, 16 << 10), (RandRw, 16 << 10)]
    {
        for neighbour in [RandRead, RandWrite] {
            let mut workload = load(neighbour, 4096, 1, 1, 150);
            workload.jobs.push(Job { rw, bs, iodepth: 64, channels: 1 });
            workload.extents = Some(100);
            let measured = &run(workload).jobs[0];
            assert!(measured.ops >= 10 && measured.latency_ns.max < 50_000);
        }
    }
}

fn check_slow_media(rw: Pattern, limit: f64, ns: u32) {
    let media = Media::new("slow", ns.into(), ns.into()).unwrap();
    assert!(run_with(load(rw, 4096, 64, 4, 800), &media).iops > 0.98 * limit);
}

#[test]
fn slow_media_hides_behind_the_link() {
    check_slow_media(RandRw, MIXED_4K_LIMIT, 4000);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn slow_media_hides_behind_the_link_in_each_direction() {
    for ns in [1000, 4000] {
        check_slow_media(RandRead, READ_4K_LIMIT, ns);
        check_slow_media(RandWrite, WRITE_4K_LIMIT, ns);
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn wear_levelling_costs_under_one_percent_and_little_rate() {
    let report = run(load(RandWrite, 4096, 64, 4, 10_000));
    assert!(
        [report.levelling_writes, report.levelling_bytes]
            .iter()
            .all(|share| (0.005..0.01).contains(share))
    );
    assert!(report.iops >= 419e3);
}

fn over_extents(extents: usize, adjacent: bool, rw: Pattern, ops: u64) -> Report {
    let mut workload = load(rw, 4096, 64, 1, ops);
    (workload.extents, workload.adjacent) = (Some(extents), adjacent);
    run(workload)
}

#[test]
fn adjacent_extents_cost_nothing_once_merged() {
    let (one, many) =
        (over_extents(1, true, RandRead, 400), over_extents(32_768, true, RandRead, 400));
    assert!(many.iops >= 0.9 * one.iops && many.misses == 0);
}

#[test]
fn more_extents_than_the_table_holds_miss_and_stay_correct() {
    assert!(over_extents(20_000, false, RandRw, 400).misses > 40);
}

#[test]
fn wrong_data_fails_the_benchmark() {
    let plan = Plan::new(load(RandRead, 512, 1, 1, 10)).unwrap();
    let blank = Image::scratch(moneta_image::shape_for(1 << 30, 8).unwrap()).unwrap();
    assert!(matches!(run_on(&plan, blank, &Media::default()), Err(Error::WrongData(_))));
}
