//! The cluster's published figures, in simulated time on the reference link and switch.

use moneta_bench::Pattern::{self, RandRead, RandRw, RandWrite};
use moneta_bench::Placement::{self, Local, Remote, Uniform};
use moneta_bench::{Error, Job, Plan, Report, Spread, Workload};
use moneta_driver::{Clock, Device, Media};
use moneta_model::Model;
use moneta_sim::Rtl;

/// Bytes a second on a node's wire, each way.
const WIRE: f64 = 1.25e9;
/// When both ends read, 2 KiB cost a reply's 72 bytes more and a request's 88.
const READ_LIMIT: f64 = WIRE * 2048.0 / (2048.0 + 72.0 + 88.0);

fn jumbo(nodes: usize, placement: Placement) -> Spread {
    let mut spread = Spread::new(nodes, placement);
    spread.mtu = 9000;
    spread
}

fn run_on(model: bool, spread: Spread, job: Job, ops: u64) -> Report {
    let mut workload = Workload::new(job, ops);
    workload.spread = Some(spread);
    let node = |image, station| {
        Ok::<_, Error>(
            if model {
                Model::node(Some(image), station)
            } else {
                Rtl::node(Some(image), &Default::default(), station)
            }
            .unwrap(),
        )
    };
    let drive = |backend| Ok(Device::open(backend, &Media::default())?);
    let report = Plan::new(workload)
        .unwrap()
        .run_cluster(1 << 30, 8, Clock::Simulated, node, drive)
        .unwrap();
    println!("{report}\n");
    report
}

fn run(spread: Spread, rw: Pattern, iodepth: usize, ops: u64) -> Report {
    run_on(false, spread, Job { rw, bs: 4096, iodepth, channels: 1 }, ops)
}

fn median_us(report: &Report) -> String {
    format!("{:.2}", report.latency_ns.p50 as f64 / 1e3)
}

#[test]
fn remote_latencies_are_exact() {
    for (spread, expected) in
        [(jumbo(2, Remote), ["11.11", "9.64"]), (Spread::new(2, Remote), ["8.89", "9.05"])]
    {
        assert_eq!([RandRead, RandWrite].map(|rw| median_us(&run(spread, rw, 1, 40))), expected);
    }
}

#[test]
fn mirroring_adds_at_most_six_microseconds_to_a_local_write() {
    for mut spread in [jumbo(2, Local), Spread::new(3, Local)] {
        let alone = run(spread, RandWrite, 1, 40).latency_ns.p50;
        spread.mirror = true;
        assert!((2000..=6000).contains(&(run(spread, RandWrite, 1, 40).latency_ns.p50 - alone)));
    }
}

#[test]
fn remote_reads_fill_the_wire() {
    let each = run(jumbo(2, Remote), RandRead, 32, 1000).bytes_per_second / 2.0;
    assert!((0.92 * WIRE..=READ_LIMIT).contains(&each));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn eight_nodes_read_nine_gigabytes_a_second() {
    // Over 8,000 requests, the seed alone moves the rate by 2%.
    let total = run(jumbo(8, Uniform), RandRead, 32, 24_000).bytes_per_second;
    assert!((9.4e9..=8.0 * 8.0 / 7.0 * READ_LIMIT).contains(&total));
}

#[test]
fn data_stays_right_with_one_frame_in_a_hundred_lost() {
    let mut spread = jumbo(2, Uniform);
    (spread.loss, spread.mirror) = (0.01, true);
    assert!(run(spread, RandRw, 16, 100).cluster.unwrap().retransmissions > 0);
}

/// The median in µs at depth 1, and thousands of requests a second at full depth.
fn local_figures(rw: Pattern, bs: u64) -> [String; 2] {
    let load = |iodepth, channels, ops| {
        run_on(false, jumbo(1, Local), Job { rw, bs, iodepth, channels }, ops)
    };
    let iops = load(64, 4, if bs == 512 { 3000 } else { 1200 }).iops;
    [median_us(&load(1, 1, 100)), format!("{:.1}", iops / 1e3)]
}

#[test]
fn the_network_costs_local_requests_next_to_nothing() {
    assert_eq!(local_figures(RandRw, 4096), ["3.71", "778.9"]);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_network_costs_next_to_nothing_in_each_direction_and_size() {
    let loads = [(RandRead, 4096), (RandWrite, 4096), (RandRead, 512), (RandWrite, 512)];
    let expected = [["3.69", "407.6"], ["4.62", "418.3"], ["1.56", "3115.9"], ["2.54", "3184.6"]];
    assert_eq!(loads.map(|(rw, bs)| local_figures(rw, bs)), expected);
}

#[test]
fn the_model_computes_the_gatewares_times() {
    for (mirror, rw, iodepth) in
        [(false, RandRead, 1), (false, RandWrite, 1), (true, RandWrite, 1), (false, RandRead, 16)]
    {
        let (mut spread, job) = (jumbo(2, Remote), Job { rw, bs: 4096, iodepth, channels: 1 });
        spread.mirror = mirror;
        let [rtl, model] =
            [false, true].map(|model| run_on(model, spread, job, 20 * iodepth as u64).iops);
        assert!(
            (0.9..1.1).contains(&(model / rtl)),
            "{rw:?} at depth {iodepth}: {model} and {rtl}"
        );
    }
}
