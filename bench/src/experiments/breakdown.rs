//! Where one request's time goes, from a trace of the gateware.

use std::collections::HashMap;
use std::fs;

use moneta_driver::Link;
use serde::Deserialize;

use super::chart::{Chart, Series, Source, Style};
use super::simulation::{Effort, Simulation};
use crate::Pattern::{self, RandRead, RandWrite};
use crate::{Error, Job, Workload};

/// With each: the link's limit, and the prototype's latency in its hardware, in µs.
const LOADS: [(&str, Pattern, u64, f64, f64); 4] = [
    ("read 512 B", RandRead, 512, 1.18, 1.26 + 2.32),
    ("write 512 B", RandWrite, 512, 2.19, 2.18 + 2.68),
    ("read 4 KiB", RandRead, 4096, 3.31, 8.0),
    ("write 4 KiB", RandWrite, 4096, 4.26, 8.2),
];
/// The parts of a bar from the bottom, and the trace's stages in each.
const PARTS: [(&str, &[&str]); 6] = [
    ("doorbell and status in flight", &[]),
    ("permission check", &["permission check"]),
    ("queues and scheduler", &["channel queue", "scheduler", "completion"]),
    ("media", &["media"]),
    ("DMA round trip", &["DMA round trip"]),
    ("DMA transfer", &["DMA from the host", "DMA to the host"]),
];

#[derive(Deserialize)]
struct Event {
    name: String,
    #[serde(default)]
    cat: String,
    #[serde(default)]
    dur: f64,
    pid: u64,
}

/// The mean of each part, in µs.
fn parts(rw: Pattern, bs: u64, ops: u64, link: &Link) -> Result<[f64; PARTS.len()], Error> {
    let trace = tempfile::NamedTempFile::new()?;
    let mut simulation =
        Simulation::of(Workload::new(Job { rw, bs, iodepth: 1, channels: 1 }, ops));
    simulation.options.trace = Some(trace.path().into());
    let report = simulation.run(link)?;

    let (mut totals, mut requests) = (HashMap::<String, f64>::new(), 0);
    let events: Vec<Event> = serde_json::from_slice(&fs::read(trace.path())?)?;
    // The first process is the driver. After the load come the reads that verify it.
    for event in events.into_iter().filter(|event| event.pid > 1) {
        requests += u64::from(event.cat == "request");
        if event.cat == "stage" && requests <= ops {
            *totals.entry(event.name).or_default() += event.dur / ops as f64;
        }
    }
    let mut parts = PARTS.map(|(_, stages)| {
        stages.iter().filter_map(|stage| totals.get(*stage)).fold(0.0, |sum, us| sum + us)
    });
    // One request is in flight at a time, so the rate gives the mean latency.
    parts[0] = 1e6 / report.iops - parts.iter().sum::<f64>();
    Ok(parts)
}

pub fn charts(effort: Effort, link: &Link) -> Result<Vec<Chart>, Error> {
    let bars = LOADS.iter().map(|&(_, rw, bs, ..)| parts(rw, bs, effort.scale(100), link));
    let bars = bars.collect::<Result<Vec<_>, _>>()?;
    let places = || (0..LOADS.len()).map(|place| place as f64);
    let part = |(index, (name, _)): (usize, &(&str, _))| {
        Series::known(
            Source::Moneta,
            name,
            Some(index),
            places().zip(bars.iter().map(|bar| bar[index])),
        )
    };
    let mut series: Vec<Series> = PARTS.iter().enumerate().map(part).collect();
    series.push(Series::known(Source::Limit, "link", None, places().zip(LOADS.map(|load| load.3))));
    series.push(Series::known(
        Source::Prototype,
        "prototype",
        None,
        places().zip(LOADS.map(|load| load.4)),
    ));
    Ok(vec![Chart {
        key: "breakdown",
        title: "Where the time goes",
        caption: "The mean of single random requests to PCM, with 1,000 extents, from the signals that --trace records. Data cuts through, so \
                  \"media\" is the wait for a read's first packet, or after a write's last word. The crosses are the prototype's time in \
                  hardware, with completion."
            .into(),
        style: Style::Bars,
        x_name: "request",
        y_name: "µs, simulated",
        show_x: |place| LOADS[place as usize].0.into(),
        series,
    }])
}
