//! The device: its registers, and the data that each event moves.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::atomic::fence;

use moneta_abi::command::Control;
use moneta_abi::counters::Counter;
use moneta_abi::link::{TICKS_PER_CYCLE, TICKS_PER_NS, Ticks};
use moneta_abi::media::Shape;
use moneta_abi::registers::{self, PAGE_BYTES, channel_probe, channel_setup, geometry, id};
use moneta_abi::{ChannelId, Command, Completion, Status, Tag, memory, table};
use moneta_driver::{BackendError, ChannelMemory, Lateness, Progress};
use moneta_image::{Image, ImageError, NandImage};

use crate::media::{MediaModel, PhysicalLine};
use crate::nand::Flash;
use crate::pcm::Pcm;
use crate::queues::{Core, Event, PHYSICAL_TAGS, READS, TaggedCommand, WRITES};
use crate::request::{Action, Bounds, Role, Segment, decode};
use crate::timing::{TO_BANK, Timing};

pub struct Device {
    pub core: Core,
    pub media: Box<dyn MediaModel>,
    pub has_media: bool,
    /// In place of `media`.
    pub flash: Option<Flash>,
    pub is_clustered: bool,
    pub lateness: Lateness,
    mappings: HashMap<u64, Arc<ChannelMemory>>,
    windows_used: u64,
}

impl Device {
    pub fn new(image: Image) -> Result<Self, ImageError> {
        let (lateness, mappings) = Default::default();
        Ok(Self {
            core: Core::new(),
            media: Box::new(Pcm::new(image)?),
            has_media: true,
            flash: None,
            is_clustered: false,
            lateness,
            mappings,
            windows_used: 0,
        })
    }

    pub fn nand(image: NandImage) -> Result<Self, ImageError> {
        let mut device = Self::new(Image::scratch(Shape { controllers: 1, lines: 1 })?)?;
        device.has_media = false;
        device.flash = Some(Flash::new(image));
        device.core.shares_tags = true;
        Ok(device)
    }

    pub fn capacity(&self) -> u64 {
        if self.has_media { self.media.shape().capacity() } else { 0 }
    }

    pub fn bounds(&self) -> Bounds {
        (!self.is_clustered && self.flash.is_none()).then(|| self.capacity())
    }

    pub fn is_instant(&self) -> bool {
        self.core.settings.is_instant()
    }

    pub fn map(&mut self, memory: Arc<ChannelMemory>) -> u64 {
        self.windows_used += 1;
        self.mappings.insert(self.windows_used, memory);
        channel_setup::WINDOW.put(self.windows_used)
    }

    pub fn unmap(&mut self, bus_address: u64) {
        if let Some(memory) = self.mappings.remove(&channel_setup::WINDOW.get(bus_address)) {
            for channel in &mut self.core.channels {
                channel.memory.take_if(|own| Arc::ptr_eq(own, &memory));
            }
        }
    }

    /// With instant media, a lone sound request within one line waits for nothing. This ends it at
    /// once and does the bookkeeping afterwards. Returns false, with nothing done, for other stores.
    pub fn try_at_once(&mut self, offset: u64, value: u64) -> Result<bool, BackendError> {
        let (core, shape, command) = (&mut self.core, self.media.shape(), Command(value));
        let page = (offset / PAGE_BYTES) as usize % ChannelId::LIMIT;
        let Some(tag) = Tag::new((offset % PAGE_BYTES) as usize / 8) else { return Ok(false) };
        let Ok(action @ (Action::Read | Action::Write)) =
            decode(command, tag, false, Some(shape.capacity()))
        else {
            return Ok(false);
        };
        let segment = Segment::of(command, tag, action, 0, shape);
        let is_alone =
            self.has_media && core.events.is_empty() && page != 0 && core.channels[page].enabled;
        if !(is_alone && segment.last && command.completion() == Some(Completion::Dma)) {
            return Ok(false);
        }
        let (Status::Ok, cycles) = core.look_up(page, command, action) else { return Ok(false) };

        let (memory, line) = (core.channels[page].memory()?, self.media.locate(&segment));
        self.media.transfer(&segment, line, memory)?;
        memory.word(memory::status(tag)).store(Status::Ok as u64, Release);

        core.progress.statuses = true;
        core.count_lookup(cycles);
        core.count_admitted(action, page, segment.length);
        self.media.access((0, 0), &segment, line, &core.settings, &mut core.counters);
        if action == Action::Write {
            self.count_write(&segment, line)?;
        }
        // The driver looks for sleepers next, and a sleeper looks at the status after saying so.
        fence(SeqCst);
        Ok(true)
    }

    fn count_write(&mut self, segment: &Segment, line: PhysicalLine) -> Result<(), ImageError> {
        self.media.note_write(segment, line, &self.core.settings, &mut self.core.counters)
    }

    /// A segment's bytes for the network, and when they have been read.
    pub fn serve_read(
        &mut self,
        now: Ticks,
        segment: &Segment,
    ) -> Result<(Vec<u8>, Ticks), ImageError> {
        let line = self.media.locate(segment);
        Ok((self.media.read(segment, line)?.to_vec(), self.time_served(now, segment, line)))
    }

    /// Stores a segment from the network, and returns when it is on the media.
    pub fn serve_write(
        &mut self,
        now: Ticks,
        segment: &Segment,
        data: &[u8],
    ) -> Result<Ticks, ImageError> {
        let line = self.media.locate(segment);
        self.media.write(segment, line, &|bytes| bytes.copy_from_slice(data))?;
        self.count_write(segment, line)?;
        Ok(self.time_served(now, segment, line))
    }

    fn time_served(&mut self, now: Ticks, segment: &Segment, line: PhysicalLine) -> Ticks {
        let Core { settings, counters, .. } = &mut self.core;
        let (_, free) = self.media.access((now + TO_BANK, 0), segment, line, settings, counters);
        if settings.is_instant() { now } else { free }
    }

    pub fn store(&mut self, now: Ticks, offset: u64, value: u64) {
        let (page, offset) =
            ((offset / PAGE_BYTES) as usize % ChannelId::LIMIT, offset % PAGE_BYTES);
        let named = channel_setup::CHANNEL.get(value) as usize;
        if let Some(tag) = Tag::new(offset as usize / 8) {
            return self.core.ring(now, page, tag, Command(value));
        }
        if page != 0 {
            return;
        }
        if offset == registers::RESET.offset {
            let timing = Timing::new(self.core.timing.link());
            self.core = Core::new();
            self.core.timing = timing;
            self.core.shares_tags = self.flash.is_some();
            self.media.reset();
            self.flash.iter_mut().for_each(Flash::reset);
        } else if offset == registers::CHANNEL_SETUP.offset {
            let channel = &mut self.core.channels[named];
            channel.enabled = channel_setup::ENABLE.get(value) == 1;
            if channel.enabled {
                channel.memory = self.mappings.get(&channel_setup::WINDOW.get(value)).cloned();
            }
        } else if offset == registers::CHANNEL_PROBE.offset {
            let idle = self.core.channels[named].waiting.is_empty()
                && self.core.channels[named].running == 0;
            self.core.probed =
                channel_probe::CHANNEL.put(named as u64) | channel_probe::IDLE.put(idle.into());
        } else {
            self.core.settings.store(offset, value);
            self.flash.iter_mut().for_each(|flash| flash.store(offset, value));
        }
    }

    pub fn load(&mut self, now: Ticks, offset: u64) -> u64 {
        let (page, offset) =
            ((offset / PAGE_BYTES) as usize % ChannelId::LIMIT, offset % PAGE_BYTES);
        let channels =
            self.flash.as_ref().map_or(0, |flash| flash.image.spec().geometry.channels as usize);
        let controllers = if self.has_media { self.media.shape().controllers } else { channels };
        let (capacity, core) = (self.capacity(), &mut self.core);
        let sizes = geometry::CHANNELS.put(ChannelId::LIMIT as u64)
            | geometry::NODES.put(table::MAX_NODES as u64)
            | geometry::TAGS.put(PHYSICAL_TAGS as u64)
            | geometry::CONTROLLERS.put(controllers as u64);
        let own = [
            (
                registers::ID.offset,
                id::MAGIC.put(registers::MAGIC) | id::VERSION.put(registers::VERSION),
            ),
            (registers::GEOMETRY.offset, sizes),
            (registers::CAPACITY.offset, capacity),
            (registers::READY.offset, 1),
            (registers::CLOCK_MHZ.offset, moneta_abi::CLOCK_HZ / 1_000_000),
            (registers::CHANNEL_PROBE.offset, core.probed),
            (Counter::Cycles.offset(), now / TICKS_PER_CYCLE),
        ];
        if offset == registers::TAG_STATUS.offset {
            return core.interrupts.take_tags(page);
        }
        let in_page_zero = || {
            let own = own.into_iter().find_map(|(at, value)| (at == offset).then_some(value));
            own.or(core.settings.load(offset))
                .or(core.counters.load(offset))
                .or_else(|| self.flash.as_ref()?.load(offset))
                .or_else(|| core.interrupts.load(offset))
        };
        (page == 0).then(in_page_zero).flatten().unwrap_or(0)
    }

    pub fn take_progress(&mut self) -> Progress {
        let progress = std::mem::take(&mut self.core.progress);
        let interrupt = progress.interrupt || self.core.interrupts.raise_for_errors_left();
        Progress { idle: self.core.events.is_empty(), interrupt, ..progress }
    }

    pub fn next_event(&self) -> Option<Ticks> {
        self.core.events.peek().map(|Reverse((time, ..))| *time)
    }

    /// Handles the next event, if it is due by `now`, and returns whether it was. `route` sees each
    /// request after its check.
    pub fn handle_next(
        &mut self,
        now: Ticks,
        route: impl FnOnce(&mut TaggedCommand),
    ) -> Result<bool, BackendError> {
        let Some(&Reverse((time, _, event))) =
            self.core.events.peek().filter(|Reverse((time, ..))| *time <= now)
        else {
            return Ok(false);
        };
        let (bounds, core) = (self.bounds(), &mut self.core);
        core.events.pop();
        match event {
            Event::Arrive(channel) => {
                core.channels[channel].arrived += 1;
                core.serve(time, channel, bounds);
            }
            Event::Admit(index) => {
                let request = core.request(index);
                route(request);
                if self.flash.is_some() && !matches!(request.outcome, Ok(Action::Control(_))) {
                    request.role = Role::Initiator;
                }
                core.unadmitted.push_back(index);
            }
            Event::Issue(direction) => self.issue(time, direction)?,
            Event::Send => self.send(time),
            Event::FlashArrival(index) => {
                self.flash.iter_mut().for_each(|it| it.arrive(time, index, core))
            }
            Event::FlashStep(channel) => {
                self.flash.iter_mut().try_for_each(|it| it.step(time, channel, core))?
            }
            Event::End(index) => {
                let channel = core.end(time, index)?;
                core.serve(time, channel, bounds);
                if !core.settings.is_instant() {
                    self.lateness.record((now - time) / TICKS_PER_NS);
                }
            }
        }
        self.core.admit(time);
        self.flash.iter_mut().for_each(|flash| flash.take_admitted(time, &mut self.core));
        Ok(true)
    }

    /// Cuts a segment from the request in front of a queue, and moves its data.
    fn issue(&mut self, now: Ticks, direction: usize) -> Result<(), BackendError> {
        let (core, shape) = (&mut self.core, self.media.shape());
        let index = core.pipelines[direction]
            .queue
            .pop_front()
            .expect("a pipeline with an event has a request");
        let request = *core.request(index);
        let action = request.outcome.expect("only sound requests are queued");
        let segment = Segment::of(request.command, request.tag, action, request.done, shape);
        core.request(index).done += segment.length;

        let (memory, line) =
            (core.channels[request.channel].memory()?, self.media.locate(&segment));
        if action == Action::Control(Control::UpdateTable) {
            let mut batch = vec![0; segment.length as usize];
            memory.read(segment.offset, &mut batch);
            core.table.apply(&batch);
        } else {
            self.media.transfer(&segment, line, memory)?;
        }

        if action == Action::Read {
            let (free, visible) =
                core.timing.read(now, &segment, core.settings.read_window, |times| {
                    self.media.access(times, &segment, line, &core.settings, &mut core.counters)
                });
            core.pipelines[READS].free = free;
            if segment.last {
                core.schedule(visible, Event::End(index));
            }
        } else {
            let (free, first, last) = core.timing.fetch(now, &segment);
            core.pipelines[WRITES].free = free;
            core.fetched.push_back((index, segment, line, last));
            core.schedule(first, Event::Send);
            if !matches!(action, Action::Control(_)) {
                self.count_write(&segment, line)?;
            }
        }

        let (bounds, core) = (self.bounds(), &mut self.core);
        core.pipelines[direction].has_event = false;
        if segment.last {
            core.channels[request.channel].quota_used -= request.quota();
            core.serve(now, request.channel, bounds);
        } else {
            core.pipelines[direction].queue.push_back(index);
        }
        core.wake(now, direction);
        Ok(())
    }

    fn send(&mut self, now: Ticks) {
        let core = &mut self.core;
        let (index, segment, line, last) =
            core.fetched.pop_front().expect("each event has its segment");
        let stored = match segment.action {
            Action::Control(_) => last,
            _ => core.timing.write((now, last.max(now)), &segment, |times| {
                self.media.access(times, &segment, line, &core.settings, &mut core.counters)
            }),
        };
        if segment.last {
            core.finish(stored, index);
        }
    }
}
