use moneta_flash::Shape;
use moneta_flash::ftl::{Cleaning, Precondition};
use serde::Serialize;

use crate::replay::{Replay, Run};
use crate::trace::Summary;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Device {
    pub backend: &'static str,
    /// Of every time in the runs.
    pub clock: moneta_driver::Clock,
    pub media: String,
    pub link: String,
    pub flash: Shape,
    pub logical_bytes: u64,
    pub spare: f64,
    /// Without bad, reserved and open blocks.
    pub effective_spare: f64,
    pub precondition: Precondition,
    pub cleaning: Cleaning,
    pub is_packed: bool,
    /// How the trace's addresses were placed.
    pub addresses: String,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The trace's.
    pub name: String,
    pub trace: Summary,
    pub device: Device,
    pub runs: Vec<Run>,
}

impl Report {
    pub fn new(
        name: &str,
        replay: &Replay,
        backend: &'static str,
        link: &str,
        runs: Vec<Run>,
    ) -> Self {
        let (setup, layout) = (&replay.setup, replay.setup.layout);
        let device = Device {
            backend,
            clock: moneta_driver::Clock::Simulated,
            media: setup.media.clone(),
            link: link.into(),
            flash: layout.geometry().into(),
            logical_bytes: layout.bytes(),
            spare: layout.spare(),
            effective_spare: layout.effective_spare(),
            precondition: setup.precondition,
            cleaning: setup.tuning.cleaning,
            is_packed: replay.packing.is_packed(),
            addresses: replay.addresses.clone(),
        };
        Self { name: name.into(), trace: replay.trace.summary.clone(), device, runs }
    }
}
