//! What runs a volume's commands. Each die has at most one of them at a time.

mod device;
mod event;
mod image;
mod tenant;
mod timing;

use moneta_abi::nand::{BlockState, Request, Spec};
use moneta_driver::Link;
use moneta_image::NandImage;

use crate::{Flash, Result};
use device::{DevicePort, OWNER};
pub use event::Event;
use image::ImagePort;
pub use tenant::{Multiplexer, TenantPort};
use timing::TimingPort;

enum Kind {
    Timing(Box<TimingPort>),
    Device(Box<DevicePort>),
    Image(Box<ImagePort>),
    Tenant(Box<TenantPort>),
}

/// The flash under a volume.
pub struct Port {
    kind: Kind,
    data: Vec<u8>,
}

/// Calls the same method on any kind of port.
macro_rules! each {
    ($kind:expr, $port:ident => $call:expr) => {
        match $kind {
            Kind::Timing($port) => $call,
            Kind::Device($port) => $call,
            Kind::Image($port) => $call,
            Kind::Tenant($port) => $call,
        }
    };
}

impl Port {
    /// New flash that keeps time and wears out, but holds no data. It may be larger than any image.
    pub fn timing(spec: &Spec, link: &Link) -> Self {
        Self::of(Kind::Timing(Box::new(TimingPort::new(spec, link))))
    }

    /// Takes all the blocks of a running device, on channels that the hardware keeps to them.
    pub fn device(flash: Flash) -> Result<Self> {
        Ok(Self::of(Kind::Device(Box::new(DevicePort::new(flash)?))))
    }

    /// A stopped device's image, on which commands take no time. It is for formatting, checks and preconditioning.
    pub fn image(image: NandImage) -> Self {
        Self::of(Kind::Image(Box::new(ImagePort::new(image))))
    }

    pub(crate) fn tenant(port: TenantPort) -> Self {
        Self::of(Kind::Tenant(Box::new(port)))
    }

    fn of(kind: Kind) -> Self {
        Self { kind, data: Vec::new() }
    }

    pub fn into_image(self) -> Option<NandImage> {
        if let Kind::Image(port) = self.kind { Some(port.image) } else { None }
    }

    #[inline]
    pub(super) fn has_data(&self) -> bool {
        !matches!(self.kind, Kind::Timing(_))
    }

    #[inline(always)]
    pub(super) fn as_timing(&mut self) -> Option<&mut TimingPort> {
        if let Kind::Timing(port) = &mut self.kind { Some(port) } else { None }
    }

    pub(super) fn spec(&self) -> &Spec {
        each!(&self.kind, port => port.spec())
    }

    #[inline(always)]
    pub(super) fn now_ns(&self) -> u64 {
        each!(&self.kind, port => port.now_ns())
    }

    /// In order, the blocks that are not as good ones leave the factory.
    pub(super) fn used_blocks(&mut self) -> Result<Vec<(u32, BlockState)>> {
        let states = match &mut self.kind {
            Kind::Timing(port) => return Ok(port.bad_blocks()),
            Kind::Device(port) => port.states(0..port.spec().geometry.all_blocks())?,
            Kind::Image(port) => port.image.states()?,
            Kind::Tenant(port) => port.states()?,
        };
        let is_used = |(_, it): &(u32, BlockState)| it.is_bad || it.erases + it.write_pointer > 0;
        Ok((0..).zip(states).filter(is_used).collect())
    }

    /// Whether the first block belongs to someone else, whose data may look like a label.
    pub(super) fn is_anothers(&mut self) -> Result<bool> {
        let state = match &mut self.kind {
            Kind::Timing(_) | Kind::Tenant(_) => return Ok(false),
            Kind::Device(port) => port.states(0..1)?[0],
            Kind::Image(port) => port.image.state(port.spec().geometry.place(0))?,
        };
        Ok(state.owner.is_some_and(|owner| owner != OWNER))
    }

    /// Makes every block of new flash the volume's, so that no other owner can claim one.
    pub(super) fn claim(&mut self) -> Result<()> {
        match &mut self.kind {
            Kind::Timing(_) => Ok(()),
            Kind::Device(port) => port.claim(),
            Kind::Image(port) => port.claim(OWNER),
            Kind::Tenant(port) => port.claim(),
        }
    }

    pub(super) fn start(&mut self, die: usize, request: Request, data: &[u8]) -> Result<()> {
        match &mut self.kind {
            Kind::Timing(port) => port.start(die, request),
            Kind::Device(port) => port.start(die, request, data)?,
            Kind::Image(port) => port.start(die, request, data)?,
            Kind::Tenant(port) => port.start(request, data)?,
        }
        Ok(())
    }

    /// The next command to end. It returns `None` when the clock reaches `deadline_ns`, or, if that is `u64::MAX`,
    /// when no command is running.
    pub(super) fn next_event(&mut self, deadline_ns: u64) -> Result<Option<Event>> {
        let ended = match &mut self.kind {
            Kind::Timing(port) => return Ok(port.next_event(deadline_ns)),
            Kind::Device(port) => port.next_event(deadline_ns)?,
            Kind::Image(port) => port.ended.pop_front(),
            Kind::Tenant(port) => port.next_event(deadline_ns)?,
        };
        Ok(ended.map(|(event, data)| {
            self.data = data;
            event
        }))
    }

    /// What the last command to end returned.
    pub(super) fn take_data(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.data)
    }

    /// Makes the commands that have ended survive a crash of the host.
    pub(super) fn flush(&mut self) -> Result<()> {
        match &mut self.kind {
            Kind::Timing(_) => Ok(()),
            Kind::Device(port) => port.flush(),
            Kind::Image(port) => Ok(port.image.flush()?),
            Kind::Tenant(port) => port.flush(),
        }
    }
}
