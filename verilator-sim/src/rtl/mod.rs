//! Runs the core, the host and the memory ports in step, cycle by cycle.

mod cores;
mod nand;
mod node;
mod options;

use std::ops::Range;
use std::sync::Arc;

use moneta_abi::CYCLE_NS;
use moneta_abi::link::{TICKS_PER_CYCLE, Ticks};
use moneta_abi::media::Shape;
use moneta_abi::nand::BlockState;
use moneta_driver::{Backend, BackendError, ChannelMemory, Clock, Link, Progress};
use moneta_fabric::Station;
use moneta_image::{Image, NandImage};

use crate::host::{self, Host, Memory, Violation};
use crate::mac::Mac;
use crate::port::MemoryPort;
use crate::stress::{Stalls, Stress};
use crate::tlp::DEVICE_ID;
use crate::trace::Trace;
use crate::verilated::{Model, Pin};

pub use options::Options;

/// The most cycles in one `poll`: a doorbell waits no longer than this for the relay.
const POLL_CYCLES: u64 = 64;
/// A register read that takes 1 ms has been lost.
const LOAD_CYCLES: u64 = 1_000_000 / CYCLE_NS;
const RESET_CYCLES: u64 = 4;
/// The most cycles in one leap, so that the driver's time-outs still come in time.
const MAX_LEAP: u64 = 1 << 16;

struct Pins {
    rx_valid: Pin,
    rx_data: Pin,
    rx_last: Pin,
    tx_valid: Pin,
    tx_ready: Pin,
    tx_data: Pin,
    tx_keep: Pin,
    tx_last: Pin,
    interrupt: Pin,
    busy: Pin,
}

/// The ports with which a gated core lets the simulator pass over a wait.
#[derive(Clone, Copy)]
struct Leaping {
    steady: Pin,
    horizon: Pin,
    leap: Pin,
}

/// A simulated device. Its time stands still unless the driver is waiting for it.
pub struct Rtl {
    model: Model,
    pins: Pins,
    /// `None` if every cycle must be seen: stalls are drawn in each, and a MAC keeps its own time.
    leaping: Option<Leaping>,
    needs_settling: bool,
    link: Link,
    host: Host,
    ports: Vec<MemoryPort>,
    mac: Option<Mac>,
    trace: Option<Trace>,
    /// With NAND, `image` is an empty one that nothing reaches.
    image: Image,
    flash: Option<NandImage>,
    link_stalls: Option<Stalls>,
    power_fails_at: u64,
    /// The cycle at which a poll must end.
    alarm: u64,
}

impl Rtl {
    /// Powers the device up with `image` as its media.
    pub fn new(image: Image, options: &Options) -> Result<Self, BackendError> {
        Self::power_up(Some(image), None, options, None)
    }

    /// The same for the core that has NAND controllers.
    pub fn nand(image: NandImage, options: &Options) -> Result<Self, BackendError> {
        Self::power_up(None, Some(image), options, None)
    }

    fn power_up(
        image: Option<Image>,
        flash: Option<NandImage>,
        options: &Options,
        station: Option<Station>,
    ) -> Result<Self, BackendError> {
        let spec = flash.as_ref().map(|flash| *flash.spec());
        let channels = spec.map_or(0, |spec| spec.geometry.channels);
        let controllers = channels as usize;
        let shape = image.as_ref().map_or(Shape { controllers, lines: 0 }, Image::shape);
        let mut image =
            image.map_or_else(|| Image::scratch(Shape { controllers: 1, lines: 1 }), Ok)?;
        let seed = options.stress.map(|stress| stress.seed);
        let mut model = cores::instance(options, station.is_some(), channels, seed.unwrap_or(0))?;
        spec.iter().for_each(|spec| nand::tie_ports(&mut model, spec));

        let (host, mac) = (
            Host::new(&options.link, options.stress),
            station.map(|station| Mac::new(&mut model, station)),
        );
        let size_code = |bytes: usize| u128::from((bytes / 128).ilog2());
        for (name, value) in [
            ("link_id", DEVICE_ID.into()),
            ("link_max_payload", size_code(host.sizes().max_payload)),
            ("link_max_read_request", size_code(host.sizes().max_read_request)),
            ("link_bus_master", 1),
            ("interrupt_ready", 1),
            ("media_lines", shape.lines.into()),
            ("media_controllers", shape.controllers as u128),
            ("reset", 1),
        ] {
            model.set(model.pin(name), value);
        }
        for _ in 0..RESET_CYCLES {
            model.settle();
            model.rise();
        }
        model.set(model.pin("reset"), 0);

        let pins = Pins {
            rx_valid: model.pin("rx_valid"),
            rx_data: model.pin("rx_data"),
            rx_last: model.pin("rx_last"),
            tx_valid: model.pin("tx_valid"),
            tx_ready: model.pin("tx_ready"),
            tx_data: model.pin("tx_data"),
            tx_keep: model.pin("tx_keep"),
            tx_last: model.pin("tx_last"),
            interrupt: model.pin("interrupt_valid"),
            busy: model.pin("busy"),
        };
        let port = |i| {
            MemoryPort::new(
                &model,
                &format!("memory_request_{i}"),
                &format!("memory_response_{i}"),
                i,
                seed,
            )
        };
        let mut ports: Vec<MemoryPort> = (0..shape.controllers).map(port).collect();
        let leap = model.find("leap").filter(|_| seed.is_none());
        if leap.is_some() {
            // From here on their `ready` never changes.
            ports.iter_mut().try_for_each(|port| port.serve(&mut model, &mut image))?;
            model.settle();
        }
        let leaping = leap.filter(|_| mac.is_none()).map(|leap| Leaping {
            steady: model.pin("steady"),
            horizon: model.pin("horizon"),
            leap,
        });
        let link = named(&options.link, options.stress)?;
        let trace = options.trace.as_deref().map(|path| {
            Trace::start(&model, path, link.name(), spec)
                .map_err(|error| format!("cannot write the trace {}: {error}", path.display()))
        });
        Ok(Self {
            needs_settling: leap.is_none() || trace.is_some(),
            leaping,
            link,
            trace: trace.transpose()?,
            model,
            pins,
            host,
            ports,
            mac,
            image,
            flash,
            link_stalls: seed.map(Stalls::new),
            power_fails_at: options.power_fails_at.unwrap_or(u64::MAX),
            alarm: u64::MAX,
        })
    }

    /// The media, as the device has left it so far.
    pub fn image(&self) -> &Image {
        &self.image
    }

    /// Cuts the power, whatever the device is doing.
    pub fn into_image(self) -> Image {
        self.image
    }

    /// As `image`, for a core with NAND.
    pub fn flash(&mut self) -> Option<&mut NandImage> {
        self.flash.as_mut()
    }

    /// As `into_image`, for a core with NAND.
    pub fn into_flash(self) -> Option<NandImage> {
        self.flash
    }

    /// Sends all DMA to another machine's memory.
    pub fn plug_into(&mut self, memory: Box<dyn Memory>) {
        self.host.foreign_memory = Some(memory);
    }

    pub fn set_bus_master(&mut self, on: bool) {
        self.model.set(self.model.pin("link_bus_master"), on.into());
    }

    #[doc(hidden)]
    pub fn split_stores(&mut self) {
        self.host.splits_stores = true;
    }

    /// Changes the fault rates of a device that is under [`Stress`].
    pub fn set_faults(&mut self, error_rate: f64, loss_rate: f64) {
        self.host.set_faults(error_rate, loss_rate);
    }

    fn ticks(&self) -> Ticks {
        self.model.cycles() * TICKS_PER_CYCLE
    }

    /// A core that is not busy would stay as it is until its host or its MAC next has something for it.
    fn next_cycle(&self) -> Option<u64> {
        if self.model.is_high(self.pins.busy) {
            return Some(self.model.cycles());
        }
        let from_host = self.host.next_event().map(cycle_of);
        from_host.into_iter().chain(self.mac.as_ref().and_then(Mac::next_cycle)).min()
    }

    fn take_progress(&mut self) -> Progress {
        Progress {
            statuses: std::mem::take(&mut self.host.status_written),
            interrupt: self.host.take_interrupt(self.ticks()),
            idle: self.next_cycle().is_none(),
        }
    }

    /// Every output of the core comes from a register, so all are read before the clock moves.
    fn cycle(&mut self) -> Result<(), BackendError> {
        if let Some(cycle) = self.next_cycle() {
            self.model.skip_to(cycle);
        }
        if self.model.cycles() >= self.power_fails_at {
            return Err("its power has failed".into());
        }
        let now = self.ticks();
        let Self { model, pins, host, .. } = self;

        let beat = host.beat_for_device(now);
        model.set(pins.rx_valid, beat.is_some().into());
        if let Some((data, last)) = beat {
            model.set(pins.rx_data, data);
            model.set(pins.rx_last, last.into());
        }

        let ready = host.takes_beat(now) && !self.link_stalls.as_mut().is_some_and(Stalls::stalled);
        model.set(pins.tx_ready, ready.into());
        if !model.is_high(pins.tx_valid) {
            if host.in_packet() {
                return Err(Violation::Framing.into());
            }
        } else if ready {
            let (data, keep) = (model.get(pins.tx_data), model.get(pins.tx_keep) as u8);
            host.beat_from_device(now + TICKS_PER_CYCLE, data, keep, model.is_high(pins.tx_last))?;
        }
        if model.is_high(pins.interrupt) {
            host.interrupt(now);
        }
        match &mut self.flash {
            None => {
                self.ports.iter_mut().try_for_each(|port| port.serve(model, &mut self.image))?
            }
            Some(flash) => self.ports.iter_mut().try_for_each(|port| port.serve(model, flash))?,
        }
        if let Some(mac) = &mut self.mac {
            mac.serve(model)?;
            if model.is_high(mac.flush_valid) {
                self.image.flush()?;
            }
        }

        if self.needs_settling {
            model.settle();
        }
        if let Some(trace) = &mut self.trace {
            trace.sample(model);
        }
        match self.leaping.filter(|it| beat.is_none() && self.model.is_high(it.steady)) {
            Some(leaping) => self.leap(leaping),
            None => self.model.rise(),
        }
        Ok(self.host.advance(self.ticks())?)
    }

    /// Ends this cycle, and all those after it in which the core would only count.
    fn leap(&mut self, Leaping { steady, horizon, leap }: Leaping) {
        let Self { model, pins, .. } = self;
        let is_waiting = model.is_high(pins.busy)
            && !model.is_high(pins.tx_valid)
            && !model.is_high(pins.interrupt)
            && self.ports.iter().all(MemoryPort::is_at_rest);
        if !is_waiting {
            return model.rise();
        }
        model.settle();
        let news = self.host.next_event().map_or(u64::MAX, cycle_of).min(self.alarm);
        let last = news.min(self.power_fails_at - 1).saturating_sub(model.cycles());
        let allowed = if model.is_high(steady) { model.get(horizon) as u64 } else { 0 };
        let cycles = last.min(allowed).min(MAX_LEAP);
        model.set(leap, cycles.into());
        model.rise();
        model.set(leap, 0);
        model.skip_to(model.cycles() + cycles);
    }
}

/// The cycle at whose end the host acts on an event.
fn cycle_of(event: Ticks) -> u64 {
    event.saturating_sub(1) / TICKS_PER_CYCLE
}

/// The link as reports should name it.
fn named(link: &Link, stress: Option<Stress>) -> Result<Link, BackendError> {
    let Some(sizes) = stress.map(|stress| stress.sizes()) else { return Ok(link.clone()) };
    let [payload, read_request] = [sizes.max_payload, sizes.max_read_request].map(|it| it as u64);
    let stressed =
        Link::new(&format!("stressed {}", link.name()), link.mb_per_s(), payload, read_request)?;
    Ok(stressed.with_delays(link.flight_ns(), link.host_memory_ns())?)
}

impl Backend for Rtl {
    fn name(&self) -> &'static str {
        "rtl"
    }

    fn clock(&self) -> Clock {
        Clock::Simulated
    }

    fn now_ns(&self) -> u64 {
        self.model.cycles() * CYCLE_NS
    }

    fn store(&mut self, offset: u64, value: u64) {
        self.host.store(self.ticks(), offset, value);
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        let mut values = Vec::with_capacity(offsets.len());
        for together in offsets.chunks(host::TAGS) {
            let deadline = self.model.cycles() + LOAD_CYCLES;
            self.host.start_load(self.ticks(), together);
            values.extend(loop {
                match self.host.finish_load() {
                    Some(values) => break values,
                    None if self.model.cycles() < deadline => self.cycle()?,
                    None => return Err("the device did not answer a read of its registers".into()),
                }
            });
        }
        Ok(values)
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        Ok(self.host.map(memory))
    }

    fn unmap(&mut self, bus_address: u64) {
        self.host.unmap(bus_address);
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        let mut progress = Progress::default();
        for _ in 0..POLL_CYCLES {
            progress = self.take_progress();
            let is_due = self.model.cycles() >= self.alarm;
            if progress.statuses || progress.interrupt || progress.idle || is_due {
                break;
            }
            self.cycle()?;
        }
        Ok(progress)
    }

    fn set_alarm(&mut self, at_ns: Option<u64>) {
        self.alarm = at_ns.map_or(u64::MAX, |ns| ns.div_ceil(CYCLE_NS));
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        Ok(self.flash.as_mut().map_or_else(|| self.image.flush(), NandImage::flush)?)
    }

    fn deallocate(&mut self, range: Range<u64>) -> Result<(), BackendError> {
        Ok(self.image.deallocate(range)?)
    }

    fn holes(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>, BackendError> {
        Ok(self.image.holes(range)?)
    }

    fn link(&self) -> Option<Link> {
        Some(self.link.clone())
    }

    fn wear(&self) -> Option<moneta_abi::media::Wear> {
        self.image.wear().ok().filter(|_| self.flash.is_none())
    }

    fn block_states(&mut self) -> Option<Vec<BlockState>> {
        self.flash.as_mut()?.states().ok()
    }
}
