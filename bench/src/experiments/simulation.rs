use moneta_block::Pcm;
use moneta_driver::{Backend, Clock, Device, Link, Media};
use moneta_fabric::Station;
use moneta_sim::{Options, Rtl};

use crate::{Error, Plan, Report, Workload};

const IMAGE_BYTES: u64 = 1 << 30;

/// How long each measurement is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Quick,
    Full,
}

impl Effort {
    pub fn scale(self, quick: u64) -> u64 {
        quick * if self == Self::Quick { 1 } else { 5 }
    }
}

/// One load on the gateware.
#[derive(Clone)]
pub struct Simulation {
    pub workload: Workload,
    pub media: Media,
    pub controllers: usize,
    pub options: Options,
}

impl Simulation {
    pub fn of(workload: Workload) -> Self {
        Self {
            workload,
            media: Media::default(),
            controllers: moneta_abi::media::MAX_CONTROLLERS,
            options: Options::default(),
        }
    }

    pub fn run(&self, link: &Link) -> Result<Report, Error> {
        let Self { workload, media, controllers, .. } = self;
        let mut options = self.options.clone();
        options.link = link.clone();
        let options = &options;
        let stopped = |error: moneta_driver::BackendError| {
            Error::from(moneta_driver::Error::Stopped(error.to_string()))
        };
        let drive = |backend: Box<dyn Backend>| Ok(Device::open(backend, media)?);
        let plan = Plan::new(workload.clone())?;
        if workload.spread.is_some() {
            let node =
                |image, station: Station| Rtl::node(Some(image), options, station).map_err(stopped);
            return plan.run_cluster(IMAGE_BYTES, *controllers, Clock::Simulated, node, drive);
        }
        let rtl = Rtl::new(plan.image(IMAGE_BYTES, *controllers)?, options).map_err(stopped)?;
        plan.run(&mut Pcm::from(drive(Box::new(rtl))?))
    }
}
