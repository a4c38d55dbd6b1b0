//! A device and its channels. Nothing here has a thread: time passes only in [`Device::step`], which
//! every wait calls, so clients are served even while the driver waits for something of its own.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use moneta_abi::media::Wear;
use moneta_abi::registers::{self, Register, channel_probe, channel_setup, geometry, id};
use moneta_abi::{ChannelId, Command, Tag, memory, nand};

use crate::back_off::BackOff;
use crate::channel::{Channel, Done, Doorbells, Observer, Usage};
use crate::permissions::Permissions;
use crate::rate_limiter::RateLimiter;
use crate::stopwatch::Stopwatch;
use crate::{Backend, BackendError, ChannelMemory, Clock, Error, Media, Result};

/// A relay that has a core takes a doorbell well within this.
const UNTAKEN_SPIN_NS: u64 = 5000;

/// How long a client should spin: through a request, which in simulation takes milliseconds. With
/// more waiting threads than spare cores, spinning only takes time from the device.
fn spin_advice(clock: Clock, crowded: bool) -> Duration {
    match (clock, crowded) {
        (Clock::Simulated, false) => Duration::from_millis(50),
        (Clock::Wall, false) => Duration::from_micros(100),
        (_, true) => Duration::from_micros(10),
    }
}

/// About the longest that it takes to wake a thread whose core has gone idle.
const WAKE_UP_NS: u64 = 40_000;

pub(crate) fn is_known(identity: u64) -> bool {
    (id::MAGIC.get(identity), id::VERSION.get(identity)) == (registers::MAGIC, registers::VERSION)
}

/// The sizes that a device reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Geometry {
    pub capacity: u64,
    pub channels: usize,
    pub nodes: usize,
    pub controllers: usize,
    #[serde(default = "reference_hz")]
    pub clock_hz: u64,
}

fn reference_hz() -> u64 {
    moneta_abi::CLOCK_HZ
}

/// Only a device with no capacity is asked for its flash, so a start on PCM takes no longer for it.
fn flash_geometry(
    backend: &mut dyn Backend,
    geometry: Geometry,
    media: &Media,
) -> Result<Option<nand::Geometry>> {
    let mut ask = || {
        backend
            .load(&[registers::NAND_GEOMETRY.offset])
            .map_err(|error| Error::Stopped(error.to_string()))
    };
    let word = if geometry.capacity == 0 { ask()?[0] } else { 0 };
    match (word, media.as_nand()) {
        (0, None) => Ok(None),
        (0, Some(_)) => Err(Error::WrongMedia { device: "PCM", media: media.name().into() }),
        (_, None) => Err(Error::WrongMedia { device: "NAND flash", media: media.name().into() }),
        (_, Some(_)) => nand::Geometry::decode(geometry.controllers as u32, word)
            .map(Some)
            .map_err(|error| Error::Stopped(format!("its flash is not possible: {error}"))),
    }
}

pub struct OpenChannel {
    pub id: ChannelId,
    pub memory: Arc<ChannelMemory>,
    /// A sealed memfd that holds this channel's memory and nothing else.
    pub descriptor: OwnedFd,
}

/// What `watchdog.rs` remembers between steps.
#[derive(Default)]
pub(crate) struct Watchdog {
    pub events: u64,
    /// Since `events` last changed.
    pub quiet: Stopwatch,
    pub probed_at_ns: u64,
}

/// Software that runs on the driver's thread and shares its channel, such as a host's membership of a
/// cluster. The device does not call it again while one of its methods runs.
pub trait Supervisor: Any + Send {
    /// Called at each step. Returns whether it has work for the device.
    fn poll(&mut self, device: &mut Device) -> Result<bool>;

    /// Makes the next `poll` do its periodic work, even if the device's clock has stood still.
    fn wake(&mut self);

    /// Takes the place of the back end's flush.
    fn flush(&mut self, device: &mut Device) -> Result<()>;

    /// One of the driver's own writes has failed, so its caller no longer knows what the media holds.
    fn write_failed(&mut self, device: &mut Device) -> Error;
}

/// How a device differs while it has a [`Supervisor`].
pub struct Supervision {
    /// The ranges of addresses that commands can name.
    pub ranges: Vec<Range<u64>>,
    /// How much longer than usual a command may take.
    pub extra_timeout_ns: u64,
    /// How often the supervisor must be woken while the device is idle.
    pub idle_interval: Duration,
    /// This tag of the driver's channel, and those above it, are the supervisor's.
    pub first_tag: Tag,
    /// Called if the device stops.
    pub on_stop: fn(&mut Device),
}

/// A bounded wait for the device, which its caller takes a step at a time.
pub struct Wait {
    timeout_ns: u64,
    waited: Stopwatch,
    is_busy: bool,
}

pub struct Device {
    pub(crate) backend: Box<dyn Backend>,
    geometry: Geometry,
    flash: Option<nand::Geometry>,
    media: Media,
    pub(crate) channels: BTreeMap<ChannelId, Channel>,
    pub(crate) permissions: Permissions,
    pub(crate) relayed: RateLimiter,
    pub(crate) relay_awake: bool,
    pub(crate) back_off: BackOff,
    /// A client has had a command in the device since the relay last cleared this.
    pub(crate) relayed_any: bool,
    spare_cores: usize,
    spin: Duration,
    pub(crate) done: Vec<Done>,
    pub(crate) own_latency_ns: u64,
    pub(crate) watchdog: Watchdog,
    pub(crate) supervisor: Option<Box<dyn Supervisor>>,
    pub(crate) supervision: Option<Supervision>,
    observer: Option<Observer>,
    stopped: Option<String>,
}

impl Device {
    /// Identifies and resets the device, and makes it emulate `media`.
    pub fn open(mut backend: Box<dyn Backend>, media: &Media) -> Result<Self> {
        let stopped = |error: BackendError| Error::Stopped(error.to_string());
        let identity = backend.load(&[registers::ID.offset]).map_err(stopped)?[0];
        if !is_known(identity) {
            return Err(Error::Unknown(identity));
        }
        let sizes = backend
            .load(&[
                registers::GEOMETRY.offset,
                registers::CAPACITY.offset,
                registers::CLOCK_MHZ.offset,
            ])
            .map_err(stopped)?;
        let geometry = Geometry {
            capacity: sizes[1],
            channels: (geometry::CHANNELS.get(sizes[0]) as usize).min(ChannelId::LIMIT),
            nodes: (geometry::NODES.get(sizes[0]) as usize).min(moneta_abi::table::MAX_NODES),
            controllers: geometry::CONTROLLERS.get(sizes[0]) as usize,
            clock_hz: if sizes[2] == 0 { reference_hz() } else { sizes[2].min(1000) * 1_000_000 },
        };
        let flash = flash_geometry(&mut *backend, geometry, media)?;
        let mut device = Self {
            backend,
            geometry,
            flash,
            media: media.clone(),
            channels: BTreeMap::new(),
            permissions: Permissions::new(geometry.nodes),
            relayed: RateLimiter::default(),
            relay_awake: false,
            back_off: BackOff::default(),
            relayed_any: false,
            spare_cores: std::thread::available_parallelism().map_or(0, |cores| cores.get() - 1),
            spin: Duration::ZERO,
            done: Vec::new(),
            own_latency_ns: 0,
            watchdog: Watchdog::default(),
            supervisor: None,
            supervision: None,
            observer: None,
            stopped: None,
        };

        device.store(registers::RESET, 1);
        device.wait("come out of reset. On a board, its memory may have failed calibration: see its console", |device| {
            Ok(device.load(&[registers::READY.offset])? == [1])
        })?;
        // The core would drop every command of a host that splits its stores.
        let named = channel_probe::CHANNEL.put(1);
        device.store(registers::CHANNEL_PROBE, named);
        if channel_probe::CHANNEL.get(device.load(&[registers::CHANNEL_PROBE.offset])?[0]) != 1 {
            return Err(Error::SplitStores);
        }
        device.set_media(media);
        device.set_up_channel(ChannelId::DRIVER, Doorbells::Local, memory::TOTAL_BYTES)?;
        Ok(device)
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// `None` unless the media is NAND.
    pub fn flash_geometry(&self) -> Option<nand::Geometry> {
        self.flash
    }

    pub fn media(&self) -> &Media {
        &self.media
    }

    pub fn backend_name(&self) -> &'static str {
        self.backend.name()
    }

    pub fn clock(&self) -> Clock {
        self.backend.clock()
    }

    pub fn link(&self) -> Option<crate::Link> {
        self.backend.link()
    }

    pub fn now_ns(&self) -> u64 {
        self.backend.now_ns()
    }

    pub fn wear(&self) -> Option<Wear> {
        self.backend.wear()
    }

    /// As [`Backend::block_states`]. It costs the device no time, so figures that use it do not disturb a load.
    pub fn block_states(&mut self) -> Option<Vec<nand::BlockState>> {
        self.backend.block_states()
    }

    /// Why the device can no longer be used, if it cannot.
    pub fn stopped(&self) -> Option<&str> {
        self.stopped.as_deref()
    }

    /// Changes the memory that the controllers emulate. Requests in flight may see either.
    pub fn set_media(&mut self, media: &Media) {
        for (register, value) in media.settings(self.geometry.clock_hz) {
            self.store(register, value);
        }
        for (offset, value) in
            media.as_nand().into_iter().flat_map(|it| it.settings(self.geometry.clock_hz))
        {
            self.backend.store(offset, value);
        }
        self.media = media.clone();
        self.advise_sizes();
    }

    /// Stores to a control register.
    pub fn store(&mut self, register: Register, value: u64) {
        self.backend.store(register.offset, value);
    }

    /// Stores to one word of a register that has several.
    pub fn store_word(&mut self, register: Register, index: usize, value: u64) {
        self.backend.store(register.at(index), value);
    }

    /// Reads registers by their offsets in the BAR.
    pub fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>> {
        self.using_backend(|backend| backend.load(offsets))
    }

    /// Makes every completed write survive a crash of the host.
    pub fn flush(&mut self) -> Result<()> {
        self.call_supervisor(|supervisor, device| supervisor.flush(device))
            .unwrap_or_else(|| self.using_backend(|backend| backend.flush()))
    }

    /// Gives the host's disk back the space of the zeros in a range, if the media is a file.
    pub fn deallocate(&mut self, range: Range<u64>) -> Result<()> {
        self.using_backend(|backend| backend.deallocate(range))
    }

    /// The parts of a range that are known to be zeros, and to take no space on the host's disk.
    pub fn holes(&mut self, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        self.using_backend(|backend| backend.holes(range))
    }

    fn using_backend<T>(
        &mut self,
        work: impl FnOnce(&mut dyn Backend) -> std::result::Result<T, BackendError>,
    ) -> Result<T> {
        if let Some(reason) = &self.stopped {
            return Err(Error::Stopped(reason.clone()));
        }
        work(&mut *self.backend).map_err(|error| self.stop(error.to_string()))
    }

    /// Gives the device up, and tells every client.
    pub fn stop(&mut self, reason: String) -> Error {
        self.channels.values().for_each(Channel::announce_closed);
        if let Some(on_stop) = self.supervision.as_ref().map(|it| it.on_stop) {
            on_stop(self);
        }
        Error::Stopped(self.stopped.get_or_insert(reason).clone())
    }

    /// Opens a channel with new memory and no grants.
    pub fn open_channel(&mut self, doorbells: Doorbells) -> Result<OpenChannel> {
        self.open_channel_with(doorbells, memory::TOTAL_BYTES)
    }

    /// As `open_channel`, for a relayed client that wants `EXTENDED_BYTES` of memory.
    pub fn open_extended_channel(&mut self) -> Result<OpenChannel> {
        self.open_channel_with(Doorbells::Relayed, memory::EXTENDED_BYTES)
    }

    fn open_channel_with(&mut self, doorbells: Doorbells, bytes: usize) -> Result<OpenChannel> {
        let mut all = (0..self.geometry.channels).filter_map(ChannelId::new);
        let channel =
            all.find(|channel| !self.channels.contains_key(channel)).ok_or(Error::NoChannel)?;
        self.set_up_channel(channel, doorbells, bytes)
    }

    fn set_up_channel(
        &mut self,
        channel: ChannelId,
        doorbells: Doorbells,
        bytes: usize,
    ) -> Result<OpenChannel> {
        let (memory, descriptor) = ChannelMemory::with_bytes(bytes).map_err(Error::Memory)?;
        let memory = Arc::new(memory);
        memory.word(memory::RELAY_AWAKE).store(self.relay_awake.into(), SeqCst);
        memory.word(memory::SPIN_NS).store(self.spin.as_nanos() as u64, Relaxed);
        // The simulator looks at the doorbells only between runs of cycles.
        let untaken_ns = if self.clock() == Clock::Wall { UNTAKEN_SPIN_NS } else { u64::MAX };
        memory.word(memory::UNTAKEN_SPIN_NS).store(untaken_ns, Relaxed);
        let bus_address = self
            .using_backend(|backend| Ok(backend.map(Arc::clone(&memory))))?
            .map_err(Error::Mapping)?;
        let setup = channel_setup::CHANNEL.put(channel.index() as u64)
            | channel_setup::ENABLE.put(1)
            | bus_address;
        self.store(registers::CHANNEL_SETUP, setup);
        let mut state = Channel::new(Arc::clone(&memory), bus_address, doorbells);
        state.observer.clone_from(&self.observer);
        self.channels.insert(channel, state);
        if doorbells == Doorbells::Relayed {
            self.relayed.add(channel);
            self.advise_sizes();
        }
        Ok(OpenChannel { id: channel, memory, descriptor })
    }

    /// Lets a relayed channel's client ring the device itself, if the back end has a BAR. Whoever gets
    /// the descriptor controls the whole device.
    pub fn map_doorbells(&mut self, channel: ChannelId) -> Option<OwnedFd> {
        let ((device, offset), state) =
            (self.backend.bar_place(registers::page(channel))?, self.channels.get_mut(&channel)?);
        state.memory.word(memory::BAR_PAGE).store(offset, SeqCst);
        state.is_mapped = true;
        device.try_clone_to_owned().ok()
    }

    /// Whether a channel has no command waiting or running.
    pub(crate) fn is_idle(&mut self, channel: ChannelId) -> Result<bool> {
        let named = channel_probe::CHANNEL.put(channel.index() as u64);
        self.store(registers::CHANNEL_PROBE, named);
        Ok(self.load(&[registers::CHANNEL_PROBE.offset])? == [named | channel_probe::IDLE.put(1)])
    }

    /// Lets the writes that a client has rung reach their end. A client cannot prolong this by
    /// ringing more, or by spoiling its statuses.
    pub fn finish_writes(&mut self, channel: ChannelId) -> Result<()> {
        let Some(state) = self.channels.get(&channel).filter(|it| !it.is_mapped) else {
            return Ok(());
        };
        let (mut left, last_event) = (state.pending_writes(), state.events + 4 * Tag::COUNT as u64);
        let (limit_ns, mut waited) = (self.timeout_ns(1), Stopwatch::start(self.now_ns()));
        while left != 0 && self.step()? && !waited.exceeds(limit_ns, self.now_ns()) {
            let state = &self.channels[&channel];
            left &= state.pending_writes();
            let are_relayed = left & !state.outstanding == 0;
            if state.events > last_event || left != 0 && are_relayed && self.is_idle(channel)? {
                break;
            }
        }
        Ok(())
    }

    /// Takes a client's channel back, with its grants, once its last command has ended.
    pub fn close_channel(&mut self, channel: ChannelId) -> Result<Usage> {
        if channel == ChannelId::DRIVER || !self.channels.contains_key(&channel) {
            return Ok(Usage::default());
        }
        self.relayed.remove(channel);
        let number = channel.index() as u64;
        self.store(registers::CHANNEL_SETUP, channel_setup::CHANNEL.put(number));
        self.permissions.revoke(channel, 0, u32::MAX);
        self.send_table_changes()?;

        self.wait_for_commands(2 * Tag::COUNT, "drain a channel", |device| {
            device.is_idle(channel)
        })?;
        // The channel's next owner must not inherit a completion.
        self.serve_interrupt()?;
        let closed = self.channels.remove(&channel).expect("checked above");
        self.backend.unmap(closed.bus_address);
        closed.announce_closed();
        self.done.retain(|done| done.channel != channel);
        Ok(closed.usage())
    }

    /// Has `observer` called with each command that succeeds from now on, on any channel.
    pub fn observe(&mut self, observer: Option<Observer>) {
        self.channels.values_mut().for_each(|state| state.observer.clone_from(&observer));
        self.observer = observer;
    }

    /// What an open channel has done so far.
    pub fn usage(&self, channel: ChannelId) -> Option<Usage> {
        self.channels.get(&channel).map(Channel::usage)
    }

    /// Stores any word to a doorbell of a [`Doorbells::Local`] channel.
    pub fn ring(&mut self, channel: ChannelId, tag: Tag, command: Command) {
        if let Some(state) = self.channels.get_mut(&channel) {
            state.memory.word(memory::status(tag)).store(0, SeqCst);
            state.note_rung(tag, command, self.backend.now_ns());
        }
        self.backend.store(registers::doorbell(channel, tag), command.0);
    }

    /// The commands of local channels that have ended since the last call.
    pub fn take_done(&mut self) -> Vec<Done> {
        let is_supervisors =
            |done: &Done| self.supervisor.is_some() && done.channel == ChannelId::DRIVER;
        self.done.extract_if(.., |done| !is_supervisors(done)).collect()
    }

    /// Relays doorbells, lets the device run a little, and passes on what it finished. Returns
    /// whether it has more to do.
    pub fn step(&mut self) -> Result<bool> {
        let supervisor_is_busy = self
            .call_supervisor(|supervisor, device| supervisor.poll(device))
            .unwrap_or(Ok(false))?;
        let doorbells_left = self.relayed.relay(&mut self.channels, &mut *self.backend);
        if !self.backend.sees_idleness() {
            for state in self.channels.values_mut().filter(|state| state.is_mapped) {
                state.outstanding |= state.memory.word(memory::SLEEPERS).load(SeqCst);
            }
        }
        let outstanding = |channel| self.channels[channel].outstanding.count_ones() as usize;
        let waiting: usize = self.relayed.channels().map(outstanding).sum();
        self.advise_spinning(spin_advice(self.clock(), waiting > self.spare_cores));

        let progress = self.using_backend(|backend| backend.poll())?;
        if progress.interrupt {
            self.serve_interrupt()?;
        } else if progress.statuses || progress.idle {
            self.reap();
        }
        let idle = progress.idle || !self.backend.sees_idleness() && self.seems_idle()?;
        let busy = !idle || progress.interrupt || doorbells_left;
        self.relayed_any |= waiting > 0;
        if !busy {
            // A client has cleared these statuses unseen, or the device dropped their doorbells.
            self.channels.values_mut().for_each(|state| state.outstanding = 0);
        }
        Ok(busy || supervisor_is_busy)
    }

    pub(crate) fn reap(&mut self) {
        let mut now_ns = None;
        for (&channel, state) in
            self.channels.iter_mut().filter(|(_, state)| state.outstanding != 0)
        {
            let now_ns = *now_ns.get_or_insert_with(|| self.backend.now_ns());
            state.reap(channel, now_ns, &mut self.done);
        }
    }

    fn advise_spinning(&mut self, spin: Duration) {
        if std::mem::replace(&mut self.spin, spin) != spin {
            self.tell_clients(memory::SPIN_NS, spin.as_nanos() as u64);
        }
    }

    fn advise_sizes(&self) {
        let (reads, writes) = self.media.bytes_within(WAKE_UP_NS);
        self.tell_clients(memory::SPIN_READ_BYTES, reads);
        self.tell_clients(memory::SPIN_WRITE_BYTES, writes);
    }

    /// Tells clients whether someone will keep calling `step`, or whether they must ask for it.
    pub(crate) fn set_relay_awake(&mut self, awake: bool) {
        self.relay_awake = awake;
        self.tell_clients(memory::RELAY_AWAKE, awake.into());
    }

    /// It never does in simulation, where a request outlasts a time slice, nor while it must watch for
    /// the interrupts of commands that it has not seen.
    pub(crate) fn relay_backs_off(&self) -> bool {
        self.back_off.lasts(Instant::now())
            && self.clock() == Clock::Wall
            && !self.channels.values().any(|state| state.is_mapped)
    }

    fn tell_clients(&self, word: usize, value: u64) {
        for channel in self.relayed.channels() {
            self.channels[channel].memory.word(word).store(value, SeqCst);
        }
    }

    /// Steps until `finished`, and gives the device up if it goes idle or takes too long first.
    pub fn wait(
        &mut self,
        what: &str,
        finished: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        self.wait_for_commands(1, what, finished)
    }

    /// As `wait`, but it also returns when the device's clock reaches `deadline_ns`.
    pub fn wait_until(
        &mut self,
        deadline_ns: u64,
        what: &str,
        mut finished: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        self.backend.set_alarm(Some(deadline_ns));
        let waited = self.wait(what, |it| Ok(finished(it)? || it.now_ns() >= deadline_ns));
        self.backend.set_alarm(None);
        waited
    }

    /// The longest that some commands can take, one after another.
    pub fn timeout_ns(&self, commands: usize) -> u64 {
        // The longest request may be ahead on every physical tag, and waiting in every channel.
        let backlog_ns =
            (Tag::COUNT + self.channels.len()) as u64 * self.media.longest_request_ns();
        let scheduling_ns = if self.clock() == Clock::Wall { 10_000_000_000 } else { 0 };
        let extra_ns = self.supervision.as_ref().map_or(0, |it| it.extra_timeout_ns);
        commands as u64 * backlog_ns + scheduling_ns + extra_ns
    }

    /// As `wait`, with the time for several commands one after another.
    fn wait_for_commands(
        &mut self,
        commands: usize,
        what: &str,
        mut finished: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let mut wait = self.start_wait(commands);
        while !finished(self)? {
            self.continue_wait(&mut wait, what)?;
        }
        Ok(())
    }

    /// Starts a wait that allows for this many commands, one after another.
    pub fn start_wait(&self, commands: usize) -> Wait {
        let waited = Stopwatch::start(self.now_ns());
        Wait { timeout_ns: self.timeout_ns(commands), waited, is_busy: true }
    }

    /// Takes one step. It stops the device instead if that has gone idle, or if the time is up.
    pub fn continue_wait(&mut self, wait: &mut Wait, what: &str) -> Result<()> {
        if !wait.is_busy || wait.waited.exceeds(wait.timeout_ns, self.now_ns()) {
            return Err(self.stop(format!("it did not {what}")));
        }
        wait.is_busy = self.step()? || !self.backend.sees_idleness();
        Ok(())
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.channels.values().for_each(Channel::announce_closed);
    }
}
