//! The experiments that vary one thing and measure bandwidth, in simulated time.

use moneta_config::show_size;
use moneta_driver::{Link, Media};

use super::chart::Source::{Limit, Moneta, Prototype};
use super::chart::{Chart, Series, Style};
use super::simulation::{Effort, Simulation};
use crate::Pattern::{self, RandRead, RandRw, RandWrite};
use crate::{Job, Placement, Spread, Workload};

const PATTERNS: [(&str, Pattern); 3] =
    [("reads", RandRead), ("writes", RandWrite), ("half and half", RandRw)];
const ETHERNET_GB_PER_SECOND: f64 = 1.25;
/// The prototype's peak with random reads of 4 KiB.
const PROTOTYPE_READS_PER_SECOND: f64 = 369e3;
const PROTOTYPE_READ_GB_PER_SECOND: f64 = 4096.0 * PROTOTYPE_READS_PER_SECOND / 1e9;

/// In GB/s.
pub fn link_limit(link: &Link, rw: Pattern, bs: u64) -> f64 {
    link.limit(rw.reads(), rw.writes(), bs) * bs as f64 / 1e9
}

fn load(rw: Pattern, bs: u64, iodepth: usize, channels: usize, ops: u64) -> Simulation {
    Simulation::of(Workload::new(Job { rw, bs, iodepth, channels }, ops))
}

fn flat(name: &str, colour: Option<usize>, y: f64, xs: &[f64]) -> Series {
    Series::known(Limit, name, colour, xs.iter().map(|&x| (x, y)))
}

fn chart(
    key: &'static str,
    title: &'static str,
    x_name: &'static str,
    caption: &str,
    series: Vec<Series>,
) -> Chart {
    let show_x = |x: f64| format!("{x:.0}");
    Chart {
        key,
        title,
        caption: caption.into(),
        style: Style::Lines,
        x_name,
        y_name: "GB/s, simulated",
        show_x,
        series,
    }
}

pub fn bandwidth(effort: Effort, link: &Link) -> Vec<Chart> {
    let sizes: Vec<u64> = match effort {
        Effort::Quick => vec![512, 1 << 10, 4 << 10, 16 << 10, 64 << 10, 256 << 10],
        Effort::Full => (9..=19).map(|power| 1 << power).collect(),
    };
    // Requests a second at 512 B and 4 KiB, where it has been published.
    let published = [[1.8e6, PROTOTYPE_READS_PER_SECOND], [1.8e6, 390e3], [0.0, 541e3]];
    let mut series = Vec::new();
    for (colour, ((name, rw), rates)) in PATTERNS.into_iter().zip(published).enumerate() {
        let point = |&bs: &u64| {
            let (iodepth, ops) = (((64 << 10) / bs).clamp(1, 32), ((2 << 20) / bs).clamp(48, 2000));
            // A channel runs one large request at a time, and a mix needs many going each way.
            let batch = Job { rw, bs, iodepth: 1, channels: effort.scale(96) as usize };
            let load = match rw {
                RandRw if bs > 4096 => Simulation::of(Workload::batch(batch)),
                _ => load(rw, bs, iodepth as usize, 4, effort.scale(ops)),
            };
            (bs as f64, load)
        };
        let published = [512.0, 4096.0].into_iter().zip(rates).filter(|it| it.1 > 0.0);
        series.extend([
            Series::simulated(name, colour, sizes.iter().map(point)),
            Series::known(
                Limit,
                &format!("link: {name}"),
                Some(colour),
                sizes.iter().map(|&bs| (bs as f64, link_limit(link, rw, bs))),
            ),
            Series::known(
                Prototype,
                &format!("prototype: {name}"),
                Some(colour),
                published.map(|(bs, rate)| (bs, bs * rate / 1e9)),
            ),
        ]);
    }
    let caption = "Random requests to PCM from 4 channels, with up to 32 in flight on each. A mix of over 4 KiB is one batch, with a channel for each request. The prototype's best at any size was 2.8 GB/s.";
    let chart =
        chart("bandwidth", "Bandwidth against request size", "request size", caption, series);
    vec![Chart { show_x: |bytes| show_size(bytes.round() as u64), ..chart }]
}

pub fn media(effort: Effort, link: &Link) -> Vec<Chart> {
    let latencies_us = [0.0625, 0.25, 1.0, 4.0, 16.0, 64.0];
    let point = |controllers: usize, us: f64| {
        let media = Media::new("", 1e3 * us, 1e3 * us);
        let ops = (1600.0 * controllers as f64 / us).clamp(60.0, 300.0) as u64;
        let load = load(RandRead, 4096, 8, 4, effort.scale(ops));
        (us, Simulation { media: media.expect("these latencies are allowed"), controllers, ..load })
    };
    let mut series: Vec<Series> = [8, 4, 2, 1]
        .into_iter()
        .enumerate()
        .map(|(colour, controllers)| {
            Series::simulated(
                &format!("{controllers} of 8 controllers"),
                colour,
                latencies_us.map(|us| point(controllers, us)),
            )
        })
        .collect();
    series.push(flat("link", None, link_limit(link, RandRead, 4096), &latencies_us));
    series.push(Series::known(
        Prototype,
        "prototype: 8 controllers",
        Some(0),
        [(1.0, PROTOTYPE_READ_GB_PER_SECOND), (4.0, 0.8 * PROTOTYPE_READ_GB_PER_SECOND)],
    ));
    let caption = "Random 4 KiB reads, 32 in flight. Section 3.4.3 says that the prototype hid 1 µs wholly and lost a fifth at 4 µs. \
                   Its crosses apply that to its 4 KiB read rate.";
    let chart = chart(
        "media",
        "Media latency against controller count",
        "media latency, µs",
        caption,
        series,
    );
    vec![Chart { show_x: |us| format!("{}", (us * 1e4).round() / 1e4), ..chart }]
}

pub fn extents(effort: Effort, link: &Link) -> Vec<Chart> {
    let counts = [1, 32, 1024, 4096, 16_384, 32_768];
    let point = |extents: usize, adjacent| {
        let mut load = load(RandRead, 4096, 16, 1, effort.scale(400));
        (load.workload.extents, load.workload.adjacent) = (Some(extents), adjacent);
        (extents as f64, load)
    };
    let series = vec![
        Series::simulated("adjacent, so merged", 0, counts.map(|count| point(count, true))),
        Series::simulated("apart", 1, counts.map(|count| point(count, false))),
        flat("link", None, link_limit(link, RandRead, 4096), &counts.map(|count| count as f64)),
        Series::known(Prototype, "prototype: reads", None, [(1.0, PROTOTYPE_READ_GB_PER_SECOND)]),
    ];
    let caption = "Random 4 KiB reads from one channel, 16 in flight. The table has 16,384 nodes, so half the reads miss at the right-hand end. \
                   The driver's work on a miss costs no simulated time. On the prototype a miss cost 15 to 38 µs, and its rate fell steeply there (figure 4.4).";
    let show_x = |count: f64| {
        if count < 1000.0 { format!("{count:.0}") } else { format!("{:.0}k", count / 1024.0) }
    };
    vec![Chart { show_x, ..chart("extents", "Extents against rate", "extents", caption, series) }]
}

pub fn depth(effort: Effort, link: &Link) -> Vec<Chart> {
    let depths = [1, 2, 4, 8, 16, 32, 64];
    let mut series = Vec::new();
    for (colour, bs) in [4096, 512].into_iter().enumerate() {
        let point = |iodepth| {
            (
                iodepth as f64,
                load(RandRead, bs, iodepth, 1, effort.scale(if bs == 512 { 1000 } else { 300 })),
            )
        };
        series.push(Series::simulated(&show_size(bs), colour, depths.map(point)));
        series.push(flat(
            &format!("link: {}", show_size(bs)),
            Some(colour),
            link_limit(link, RandRead, bs),
            &depths.map(|it| it as f64),
        ));
    }
    let published = [(1.0, 4096.0 / 8e3), (64.0, PROTOTYPE_READ_GB_PER_SECOND)];
    series.push(Series::known(Prototype, "prototype: 4 KiB", Some(0), published));
    let caption = "Random reads from one channel, as one thread keeps them in flight. The crosses are the prototype's 8.0 µs a read, and its peak rate \
                   from many threads. Asynchronous calls made one of its threads 1.1 to 3.0 times as fast (section 4.4.4).";
    vec![chart("depth", "The asynchronous depth", "requests in flight", caption, series)]
}

pub fn cluster(effort: Effort, link: &Link) -> Vec<Chart> {
    let counts = [2, 4, 8, 16];
    let point = |rw, nodes: usize| {
        let mut load = load(rw, 4096, 32, 1, effort.scale(200) * nodes as u64);
        let spread = Spread { mtu: 9000, ..Spread::new(nodes, Placement::Uniform) };
        (load.workload.spread, load.workload.extents) = (Some(spread), Some(256));
        (nodes as f64, load)
    };
    let limit = |rw, nodes: usize| {
        let nodes = nodes as f64;
        (
            nodes,
            nodes * link_limit(link, rw, 4096).min(ETHERNET_GB_PER_SECOND * nodes / (nodes - 1.0)),
        )
    };
    let mut series = Vec::new();
    for (colour, (name, rw)) in PATTERNS.into_iter().enumerate() {
        series.push(Series::simulated(name, colour, counts.map(|nodes| point(rw, nodes))));
    }
    // From 4 nodes on, Ethernet is the limit for all three.
    series.push(Series::known(
        Limit,
        "links: half and half",
        None,
        counts.map(|nodes| limit(RandRw, nodes)),
    ));
    let caption = "Every node keeps 32 random 4 KiB requests in flight, to all nodes alike, over 10 Gbit/s Ethernet with jumbo frames. The rates are totals.";
    vec![chart("cluster", "Cluster scaling", "nodes", caption, series)]
}

/// The prototype's cluster figures are ratios, so they get a chart of ours beside them.
pub fn add_growth(charts: &mut Vec<Chart>) {
    let Some(totals) = charts.iter().find(|chart| chart.key == "cluster") else { return };
    let relative = |series: &Series| {
        let first = series.values().next().map_or(1.0, |(_, y)| y);
        Series::known(
            Moneta,
            &series.name,
            series.colour,
            series.values().map(|(x, y)| (x, y / first)),
        )
    };
    let mut series: Vec<Series> =
        totals.series.iter().filter(|it| it.source == Moneta).map(relative).collect();
    series.push(Series::known(Prototype, "prototype: writes", Some(1), [(2.0, 1.0), (16.0, 3.3)]));
    series.push(Series::known(
        Prototype,
        "prototype: half and half",
        Some(2),
        [(2.0, 1.0), (8.0, 2.0)],
    ));
    let caption = "The same runs, each divided by its rate on 2 nodes, beside the growth that chapter 5 reports for the prototype's cluster.";
    charts.push(Chart {
        y_name: "times the rate of 2 nodes",
        ..chart("growth", "Cluster scaling, relative", "nodes", caption, series)
    });
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn every_size_reaches_97_percent_of_the_links_limit() {
    use super::chart::Value;
    let link = Link::default();
    for series in bandwidth(Effort::Quick, &link).remove(0).series {
        for (bs, value) in &series.points {
            let Value::Bandwidth(simulation) = value else { continue };
            let report = simulation.run(&link).unwrap();
            let share = report.iops / report.jobs[0].link_limit_iops.unwrap();
            println!("{} at {bs}: {share:.3}", series.name);
            assert!((0.97..=1.0).contains(&share));
        }
    }
}
