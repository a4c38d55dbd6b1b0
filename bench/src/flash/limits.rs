//! The most requests that the dies, their buses and the link can each serve.

use std::fmt;

use moneta_abi::nand::Spec;
use moneta_driver::Link;
use serde::Serialize;

use crate::Job;

/// In requests a second.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct FlashLimits {
    pub dies_iops: f64,
    pub buses_iops: f64,
    pub link_iops: f64,
    /// The least of the three.
    pub iops: f64,
}

impl FlashLimits {
    /// `None` for flash that takes no time. A mix is half and half. With `erases`, each program bears its share of one.
    pub(super) fn of(job: Job, spec: &Spec, link: &Link, erases: bool) -> Option<Self> {
        let Spec { geometry, timing, .. } = *spec;
        let erase_ns =
            if erases { f64::from(timing.erase_ns) / f64::from(geometry.pages) } else { 0.0 };
        let kinds = [
            job.rw.reads().then(|| spec.mean_ns(timing.read_ns)),
            job.rw.writes().then(|| spec.mean_ns(timing.program_ns) + erase_ns),
        ];
        let array_ns = kinds.iter().flatten().sum::<f64>() / kinds.iter().flatten().count() as f64;
        let (bus_ns, together) =
            (spec.bus_ns(job.bs), if timing.multi_plane { geometry.planes } else { 1 });
        // A die has one register for each plane, so it is also held while its pages are on the bus.
        let dies_iops =
            1e9 * f64::from(geometry.all_dies()) / (array_ns / f64::from(together) + bus_ns);
        let buses_iops = 1e9 * f64::from(geometry.channels) / bus_ns;
        let link_iops = link.limit(job.rw.reads(), job.rw.writes(), job.bs);
        (bus_ns > 0.0).then(|| Self {
            dies_iops,
            buses_iops,
            link_iops,
            iops: dies_iops.min(buses_iops).min(link_iops),
        })
    }
}

impl fmt::Display for FlashLimits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [dies, buses, link] =
            [self.dies_iops, self.buses_iops, self.link_iops].map(|iops| iops / 1e3);
        write!(
            f,
            "the least of the dies' {dies:.2} k, the buses' {buses:.2} k and the link's {link:.1} k"
        )
    }
}
