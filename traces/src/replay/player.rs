//! A new, preconditioned volume on any back end, whose reads are checked if it has data.

use std::ops::Range;

use moneta_abi::nand::Spec;
use moneta_block::{Completion, Operation};
use moneta_config::show_size;
use moneta_driver::{BackendError, Link};
use moneta_flash::Flash;
use moneta_flash::ftl::{FtlKind, Layout, Port, Precondition, Tuning, Volume};
use moneta_image::NandImage;

use super::verifier::{self, Verifier};
use crate::request::Kind;
use crate::{Error, Result};

/// What runs the flash's commands.
#[derive(Clone, Copy)]
pub enum Backend<'a> {
    /// A timing model with no data, behind this link.
    Timing(&'a Link),
    /// The device that this starts on an image.
    Device(&'a (dyn Fn(NandImage) -> std::result::Result<Flash, BackendError> + Sync)),
}

/// All that describes a volume, apart from its FTL.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    pub media: String,
    pub spec: Spec,
    pub layout: Layout,
    pub tuning: Tuning,
    pub precondition: Precondition,
}

impl Setup {
    /// An image is in memory, so preconditioning fills no more of one than this.
    pub const MAX_FILLED_BYTES: u64 = 4 << 30;

    /// The layout decides the number of blocks.
    pub fn new(
        media: &str,
        mut spec: Spec,
        layout: Layout,
        tuning: Tuning,
        precondition: Precondition,
    ) -> Self {
        spec.geometry = layout.geometry();
        Self { media: media.into(), spec, layout, tuning, precondition }
    }

    fn image(&self) -> Result<NandImage> {
        let (filled, geometry) = (self.precondition.filled_bytes(self.layout), self.spec.geometry);
        if filled > Self::MAX_FILLED_BYTES {
            let [filled, most] = [filled, Self::MAX_FILLED_BYTES].map(show_size);
            return Err(Error::Unusable(format!(
                "preconditioning would write {filled} of data in memory, and the most is {most}. Give --precondition none, or a smaller --size"
            )));
        } else if geometry.blocks > geometry.max_blocks() {
            let size = show_size(geometry.capacity());
            return Err(Error::Unusable(format!(
                "this needs {size} of flash, which is more than an image can have. Give a smaller --size"
            )));
        }
        Ok(NandImage::scratch(&self.media, &self.spec)?)
    }
}

pub struct Player {
    pub volume: Volume,
    verifier: Option<Verifier>,
    started: u64,
}

impl Player {
    pub fn new(setup: &Setup, kind: FtlKind, backend: Backend) -> Result<Self> {
        let &Setup { ref spec, layout, tuning, precondition, .. } = setup;
        let port = match backend {
            Backend::Timing(link) => Port::timing(spec, link),
            Backend::Device(_) => Port::image(setup.image()?),
        };
        let mut volume = Volume::create(port, layout, kind, tuning)?;
        let prepared =
            volume.precondition(precondition, |address, page| verifier::fill(address, 0, page));
        prepared.map_err(|error| failure(error, 0))?;
        let Backend::Device(start) = backend else {
            return Ok(Self { volume, verifier: None, started: 0 });
        };
        let volume = volume.change_port(|port| {
            let flash =
                start(port.into_image().expect("it was made on one")).map_err(Error::Device)?;
            Ok::<_, Error>(Port::device(flash)?)
        })?;
        Ok(Self {
            volume,
            verifier: Some(Verifier::new(layout.bytes(), precondition.filled_bytes(layout))),
            started: 0,
        })
    }

    /// Starts a request for whole sectors. No other with its token may be in flight.
    #[inline]
    pub fn start(
        &mut self,
        token: u64,
        kind: Kind,
        range: Range<u64>,
        arrival_ns: u64,
    ) -> Result<()> {
        let data = self.verifier.as_mut().map_or(Vec::new(), |it| it.start(token, kind, &range));
        let operation = match kind {
            Kind::Read => Operation::Read,
            Kind::Write => Operation::Write,
            Kind::Trim => Operation::Discard,
        };
        self.started += 1;
        self.run(|volume| volume.start(token, operation, range, &data, arrival_ns))
    }

    /// Does something that lets the device run.
    #[inline]
    pub fn run(
        &mut self,
        work: impl FnOnce(&mut Volume) -> moneta_flash::Result<()>,
    ) -> Result<()> {
        work(&mut self.volume).map_err(|error| failure(error, self.started))
    }

    /// Checks the requests that have ended, and gives `on_end` each one's token, start and latency.
    #[inline]
    pub fn take_ended(&mut self, mut on_end: impl FnMut(u64, u64, u64)) -> Result<()> {
        for Completion { token, result, started_ns, latency_ns } in
            self.volume.completions.drain(..)
        {
            let data = result.map_err(|error| match error {
                moneta_block::Error::WornOut => Error::WornOut(self.started),
                error => Error::Request(error),
            })?;
            self.verifier.as_mut().map_or(Ok(()), |it| it.check(token, &data))?;
            on_end(token, started_ns, latency_ns);
        }
        Ok(())
    }
}

fn failure(error: moneta_flash::Error, requests: u64) -> Error {
    match error {
        moneta_flash::Error::Serving(moneta_block::Error::WornOut) => Error::WornOut(requests),
        error => error.into(),
    }
}
