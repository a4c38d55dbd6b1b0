//! A mounted FTL: it takes requests for ranges of bytes, and says when each ends.

use std::ops::Range;

use moneta_block::{Completion, Operation};

use super::array::{Array, Data};
use super::checkpoint::Checkpoint;
use super::contents::TAG_BYTES;
use super::counts::Counts;
use super::inventory::Found;
use super::layers::FtlKind;
use super::layout::Layout;
use super::pages::Pages;
use super::port::Port;
use super::queues::Group;
use super::reads::{Gathering, pieces};
use super::scheduler::{Halt, Scheduler};
use super::table::Map;
use super::tuning::{Cleaning, Tuning};
use super::{label, scan};
use crate::{Error, Result};

/// How a mount found the valid pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mounted {
    /// The volume is new, or was stopped cleanly.
    Cleanly,
    ByScan,
}

struct InFlight {
    token: u64,
    operation: Operation,
    range: Range<u64>,
    arrival_ns: u64,
    gathering: Option<Box<Gathering>>,
}

/// Requests take effect in the order in which they are started.
pub struct Volume {
    pub(super) array: Array,
    pub(super) pages: Pages,
    pub(super) kind: FtlKind,
    checkpoint: Checkpoint,
    mounted: Mounted,
    /// The user asked for that, so not even a checkpoint is written.
    is_untouched: bool,
    /// A write or a trim has ended that only RAM knows of.
    needs_flush: bool,
    may_clean_ahead: bool,
    /// By group.
    in_flight: Vec<Option<InFlight>>,
    unused_groups: Vec<Group>,
    /// The requests that have ended. The caller empties this.
    pub completions: Vec<Completion>,
}

impl Volume {
    /// Makes an empty volume on new flash, which must have the layout's geometry.
    pub fn create(mut port: Port, layout: Layout, kind: FtlKind, tuning: Tuning) -> Result<Self> {
        assert_eq!(port.spec().geometry, layout.geometry);
        if port.has_data() && (layout.geometry.spare_bytes as usize) < TAG_BYTES {
            let remedy = "an FTL keeps a tag in each page's spare area. Give the media spare_bytes = 16, or more";
            return Err(Error::Layout(remedy.into()));
        }
        port.claim()?;
        let mut array = Array::new(Scheduler::new(port, layout), tuning);
        label::write(&mut array.scheduler, kind);
        array.wait();
        let used = array.scheduler.port.used_blocks()?;
        let mut checkpoint = Checkpoint::new(layout, &used);
        let owners = Map::new(layout.page_limit());
        let found = Found { owners, next_id: 0, is_clean: true, half_written: Vec::new() };
        let pages = Pages::mount(&mut array, kind, &used, &mut checkpoint, found);
        array.scheduler.check()?;
        Ok(Self::of(array, kind, (pages, checkpoint, Mounted::Cleanly)))
    }

    /// Opens the volume that some flash holds. With `is_read_only`, nothing on the flash changes.
    pub fn mount(port: Port, tuning: Tuning, is_read_only: bool) -> Result<Self> {
        let blank = Layout::blank(port.spec().geometry);
        let mut scheduler = Scheduler::new(port, blank);
        let kind;
        (scheduler.layout, kind) = label::read(&mut scheduler)?;
        let mut array = Array::new(scheduler, tuning);
        array.is_read_only = is_read_only;
        let found = Self::find_pages(&mut array, kind)?;
        Ok(Self { is_untouched: is_read_only, ..Self::of(array, kind, found) })
    }

    fn find_pages(array: &mut Array, kind: FtlKind) -> Result<(Pages, Checkpoint, Mounted)> {
        let used = array.scheduler.port.used_blocks()?;
        let mut checkpoint = Checkpoint::new(array.layout, &used);
        let (found, mounted) = match checkpoint.read(&mut array.scheduler)? {
            Some(found) => (found, Mounted::Cleanly),
            None => (scan::scan(&mut array.scheduler, &used)?, Mounted::ByScan),
        };
        let pages = Pages::mount(array, kind, &used, &mut checkpoint, found);
        if matches!(array.scheduler.halt, Some(Halt::WornOut)) {
            array.scheduler.restart()?;
            array.is_read_only = true;
            return Self::find_pages(array, kind);
        }
        array.scheduler.check().map(|()| (pages, checkpoint, mounted))
    }

    fn of(
        array: Array,
        kind: FtlKind,
        (pages, checkpoint, mounted): (Pages, Checkpoint, Mounted),
    ) -> Self {
        Self {
            array,
            pages,
            kind,
            checkpoint,
            mounted,
            is_untouched: false,
            needs_flush: false,
            may_clean_ahead: false,
            in_flight: Vec::new(),
            unused_groups: Vec::new(),
            completions: Vec::new(),
        }
    }

    /// Flushes, and saves a checkpoint. The volume is read-only afterwards.
    pub fn close(&mut self) -> Result<()> {
        if !self.array.is_read_only {
            self.pages.flush(&mut self.array);
            self.pages.ftl.sync(&mut self.array);
            self.needs_flush &= self.array.scheduler.halt.is_some();
        }
        self.drain()?;
        if !std::mem::replace(&mut self.is_untouched, true) {
            self.checkpoint.write(&mut self.array);
        }
        self.array.is_read_only = true;
        self.array.scheduler.check()?;
        if self.needs_flush { Err(moneta_block::Error::WornOut.into()) } else { Ok(()) }
    }

    /// Without `close`, this is a power cut.
    pub fn into_port(self) -> Port {
        self.array.scheduler.port
    }

    /// Once it is idle, moves it to the port that `change` makes of its own, which must have the same flash.
    pub fn change_port<E: From<Error>>(
        mut self,
        change: impl FnOnce(Port) -> std::result::Result<Port, E>,
    ) -> std::result::Result<Self, E> {
        self.drain()?;
        self.array.scheduler.port = change(self.array.scheduler.port)?;
        self.array.scheduler.reset_estimates();
        Ok(self)
    }

    pub fn kind(&self) -> FtlKind {
        self.kind
    }

    pub(crate) fn set_cleaning(&mut self, cleaning: Cleaning) {
        self.array.tuning.cleaning = cleaning;
    }

    pub fn layout(&self) -> Layout {
        self.array.layout
    }

    pub fn mounted(&self) -> Mounted {
        self.mounted
    }

    pub fn is_read_only(&self) -> bool {
        self.array.is_read_only
    }

    /// Commands count once they have started.
    pub fn counts(&self) -> Counts {
        self.array.scheduler.counts
    }

    pub fn reset_counts(&mut self) {
        self.array.scheduler.counts = Counts::default();
    }

    /// All that it has ever queued for its FTL, whether they have started or not.
    pub fn programs_queued(&self) -> u64 {
        self.array.blocks.clock()
    }

    /// Each working block that has been erased, and how often in its life.
    pub fn erases(&self) -> impl Iterator<Item = (u32, u32)> {
        self.array.blocks.erases()
    }

    /// The blocks that share the wear.
    pub fn working_blocks(&self) -> u32 {
        self.array.layout.die_blocks * self.array.layout.geometry.all_dies()
    }

    /// Whether the page at an address has been written, and not trimmed.
    pub fn has_data(&self, address: u64) -> bool {
        self.pages.has_data((address / u64::from(self.array.layout.geometry.page_bytes)) as u32)
    }

    pub fn now_ns(&self) -> u64 {
        self.array.scheduler.port.now_ns()
    }

    pub fn is_busy(&self) -> bool {
        !self.array.scheduler.is_idle()
    }

    /// Brings the tables' entries for some coming requests into the host's cache. Their misses overlap here, and
    /// would not one request at a time.
    pub fn prefetch(&self, addresses: impl Iterator<Item = u64>) {
        let (layout, mut places) = (&self.array.layout, Vec::new());
        let (bits, last) = (layout.geometry.page_bytes.ilog2(), u64::from(layout.disk_pages - 1));
        let pages: Vec<_> = addresses.map(|address| (address >> bits).min(last) as u32).collect();
        self.pages.ftl.peek(&pages, &mut places);
        let load = |&place: &u32| {
            self.array.owner(place).unwrap_or(0) ^ self.array.blocks.valid(layout.split(place).0)
        };
        std::hint::black_box(places.iter().map(load).fold(0, u32::wrapping_add));
    }

    /// Starts a request that arrived at `arrival_ns`, which its latency counts from. `data` is a write's, unless the
    /// port has none. An error means that the device has failed.
    #[inline]
    pub fn start(
        &mut self,
        token: u64,
        operation: Operation,
        range: Range<u64>,
        data: &[u8],
        arrival_ns: u64,
    ) -> Result<()> {
        let mut request = InFlight { token, operation, range, arrival_ns, gathering: None };
        if let Some(refusal) = self.refusal(&request, data) {
            self.complete(&request, Err(refusal), self.now_ns());
            return Ok(());
        }
        let group = self.unused_groups.pop().unwrap_or_else(|| {
            self.in_flight.push(None);
            self.in_flight.len() as Group - 1
        });
        self.array.scheduler.open_group(group);
        self.array.scheduler.arrival_ns = arrival_ns;
        match operation {
            Operation::Read => {
                request.gathering =
                    Gathering::start(&mut self.array, &mut self.pages, &request.range)
            }
            Operation::Write => self.write(&request.range, data),
            Operation::Zero | Operation::Discard => self.trim(&request.range),
            Operation::Flush if self.array.is_read_only => {}
            Operation::Flush => {
                self.pages.flush(&mut self.array);
                self.needs_flush &= self.array.scheduler.halt.is_some();
            }
        }
        self.may_clean_ahead = true;
        match self.array.scheduler.close_group() {
            Some(ended_ns) => self.finish(group, request, ended_ns),
            None => self.in_flight[group as usize] = Some(request),
        }
        self.collect()
    }

    #[inline]
    fn refusal(
        &self,
        InFlight { operation, range, .. }: &InFlight,
        data: &[u8],
    ) -> Option<moneta_block::Error> {
        let needs_data = *operation == Operation::Write && self.array.scheduler.port.has_data();
        if range.start > range.end || range.end > self.array.layout.bytes() {
            return Some(moneta_block::Error::Unsupported("reach beyond its end"));
        } else if needs_data && data.len() as u64 != range.end - range.start {
            return Some(moneta_block::Error::Unsupported(
                "write a range with data of another length",
            ));
        }
        let changes =
            *operation != Operation::Read && (*operation != Operation::Flush || self.needs_flush);
        (changes && self.array.is_read_only).then(|| match self.is_untouched {
            true => moneta_block::Error::Unsupported("be written"),
            false => moneta_block::Error::WornOut,
        })
    }

    #[inline]
    fn write(&mut self, range: &Range<u64>, mut data: &[u8]) {
        self.needs_flush |= self.pages.buffer.is_used();
        for (page, part) in pieces(range, self.array.layout.geometry.page_bytes) {
            let bytes = data.split_off(..part.len()).unwrap_or_default();
            let data = Data { offset: part.start, length: part.end - part.start, bytes };
            self.pages.write(&mut self.array, page, data);
        }
    }

    /// Parts of pages are written with zeros, so that the whole range reads as zeros.
    fn trim(&mut self, range: &Range<u64>) {
        let page_bytes = self.array.layout.geometry.page_bytes;
        self.needs_flush = true;
        for (page, part) in pieces(range, page_bytes) {
            if part == (0..page_bytes) {
                self.pages.trim(&mut self.array, page);
            } else if self.pages.has_data(page) {
                let zeros =
                    vec![0; if self.array.scheduler.port.has_data() { part.len() } else { 0 }];
                let data =
                    Data { offset: part.start, length: part.end - part.start, bytes: &zeros };
                self.pages.write(&mut self.array, page, data);
            }
        }
    }

    /// Lets the device run until the next request arrives. It cleans meanwhile, if it is idle for long enough.
    #[inline]
    pub fn advance_to(&mut self, time_ns: u64) -> Result<()> {
        if let Some(delay) = self.array.tuning.idle_cleaning {
            let mut delay_ns = delay.as_nanos() as u64;
            while self.wants_idle_time() {
                let scheduler = &mut self.array.scheduler;
                let from =
                    scheduler.busy_until_ns().max(scheduler.arrival_ns).saturating_add(delay_ns);
                if from >= time_ns {
                    break;
                }
                scheduler.run_until(from);
                scheduler.arrival_ns = from;
                self.clean_ahead()?;
                delay_ns = 0;
            }
        }
        self.array.scheduler.run_until(time_ns);
        self.collect()
    }

    pub(super) fn wants_idle_time(&self) -> bool {
        self.may_clean_ahead && !self.array.is_read_only
    }

    pub(super) fn clean_ahead(&mut self) -> Result<()> {
        self.may_clean_ahead = self.pages.clean_ahead(&mut self.array);
        self.collect()
    }

    /// Lets the device run until `completions` has a request, or it has nothing to do.
    pub fn wait(&mut self) -> Result<()> {
        while self.completions.is_empty() && self.is_busy() {
            self.array.scheduler.step(u64::MAX);
            self.collect()?;
        }
        Ok(())
    }

    /// Empties the write buffer and records the trims, so that the counts have them.
    pub fn write_back(&mut self) -> Result<()> {
        if !self.array.is_read_only {
            self.pages.write_back(&mut self.array);
        }
        self.drain()
    }

    /// Lets every command end.
    pub fn drain(&mut self) -> Result<()> {
        while {
            self.array.wait();
            self.collect()?;
            self.is_busy()
        } {}
        Ok(())
    }

    #[inline(always)]
    fn complete(&mut self, request: &InFlight, result: moneta_block::Result<Vec<u8>>, now_ns: u64) {
        let &InFlight { token, arrival_ns: started_ns, .. } = request;
        self.completions.push(Completion {
            token,
            result,
            started_ns,
            latency_ns: now_ns.saturating_sub(started_ns),
        });
    }

    #[inline(always)]
    pub(super) fn collect(&mut self) -> Result<()> {
        let scheduler = &self.array.scheduler;
        if scheduler.ended.is_empty() && scheduler.halt.is_none() {
            Ok(())
        } else {
            self.collect_news()
        }
    }

    #[inline(always)]
    fn finish(&mut self, group: Group, mut request: InFlight, ended_ns: u64) {
        let gather =
            |gathering: Box<Gathering>| gathering.finish(&mut self.array, request.range.start);
        let result = request.gathering.take().map_or(Ok(Vec::new()), gather);
        self.complete(&request, result, ended_ns);
        self.unused_groups.push(group);
    }

    fn collect_news(&mut self) -> Result<()> {
        for index in 0..self.array.scheduler.ended.len() {
            let (group, ended_ns) = self.array.scheduler.ended[index];
            let request = self.in_flight[group as usize].take().expect("a group ends once");
            self.finish(group, request, ended_ns);
        }
        self.array.scheduler.ended.clear();
        match self.array.scheduler.halt {
            Some(Halt::WornOut) if self.array.scheduler.port.has_data() => self.become_read_only(),
            _ => self.array.scheduler.check(),
        }
    }

    /// The map is ahead of the flash, so this finds the pages again as after a power cut.
    #[cold]
    fn become_read_only(&mut self) -> Result<()> {
        log::error!("{}", moneta_block::Error::WornOut);
        self.array.scheduler.restart()?;
        self.array.is_read_only = true;
        let pages;
        (pages, self.checkpoint, _) = Self::find_pages(&mut self.array, self.kind)?;
        (self.pages.ftl, self.pages.liveness) = (pages.ftl, pages.liveness);
        self.unused_groups.clear();
        for request in std::mem::take(&mut self.in_flight).into_iter().flatten() {
            match request.operation {
                Operation::Read => self.start(
                    request.token,
                    Operation::Read,
                    request.range,
                    &[],
                    request.arrival_ns,
                )?,
                _ => self.complete(&request, Err(moneta_block::Error::WornOut), self.now_ns()),
            }
        }
        Ok(())
    }
}
