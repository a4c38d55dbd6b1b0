//! How close the times that the model computes are to the gateware's.

use moneta_abi::media::MAX_CONTROLLERS;
use moneta_block::Pcm;
use moneta_driver::{Backend, BackendError, Device, Media};
use moneta_image::Image;
use moneta_model::Model;
use moneta_sim::Rtl;

use crate::{Error, Job, Pattern, Plan, Report, Workload};

/// One load on PCM media, on the gateware and then on the model.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Fidelity {
    /// The median at depth 1.
    pub latency_ns: [f64; 2],
    /// At depth 64, or as many requests as fit in the buffer.
    pub iops: [f64; 2],
}

impl Fidelity {
    pub const SIZES: [u64; 8] =
        [512, 1 << 10, 2 << 10, 4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10];

    pub fn measure(rw: Pattern, bs: u64) -> Result<Self, Error> {
        let both = |iodepth, ops| -> Result<[Report; 2], Error> {
            let plan = Plan::new(Workload::new(Job { rw, bs, iodepth, channels: 1 }, ops))?;
            let rtl = run(&plan, |image| Rtl::new(image, &Default::default()))?;
            Ok([rtl, run(&plan, Model::computing)?])
        };
        Ok(Self {
            latency_ns: both(1, 21)?.map(|report| report.latency_ns.p50 as f64),
            iops: both(64, ((1 << 20) / bs).clamp(48, 400))?.map(|report| report.iops),
        })
    }
}

fn run<B: Backend + 'static>(
    plan: &Plan,
    start: impl FnOnce(Image) -> Result<B, BackendError>,
) -> Result<Report, Error> {
    let backend = start(plan.image(0, MAX_CONTROLLERS)?)
        .map_err(|error| moneta_driver::Error::Stopped(error.to_string()))?;
    plan.run(&mut Pcm::from(Device::open(Box::new(backend), &Media::default())?))
}
