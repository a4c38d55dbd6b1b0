//! The policy level: logical addresses, with a mapping and a cleaning policy for each range of them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use moneta_abi::nand::{Geometry, Spec};
use moneta_block::{Completion, Operation};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::raw::Raw;
use crate::ftl::{
    Cleaning, Counts, FtlKind, Layout, Multiplexer, Port, Sizing, TenantPort, Tuning, Volume,
};
use crate::journal::damaged;
use crate::{Error, Result};

/// The name of the ranges' list in the root record.
const ROOT_NAME: &str = ".ranges";
/// The least that an FTL accepts. The monitor replaces bad blocks before the FTL sees them.
const RESERVE: u32 = 2;
/// The token of the call that is waiting.
const OWN: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Policy {
    /// `page` and `dftl` map pages, and `fast` maps blocks.
    pub mapping: FtlKind,
    /// It has no effect on `fast`, which merges its oldest log.
    pub cleaning: Cleaning,
    /// Physical over logical capacity, less one. A range gets more if its FTL needs that.
    pub spare: f64,
}

impl Policy {
    pub fn page_mapped() -> Self {
        Self { mapping: FtlKind::default(), cleaning: Cleaning::Greedy, spare: 0.25 }
    }

    /// For data that is written and trimmed in whole blocks, which needs no cleaning.
    pub fn block_mapped() -> Self {
        let mapping = FtlKind::named("fast").expect("it is one of the FTLs");
        Self { mapping, spare: 0.0, ..Self::page_mapped() }
    }

    /// The largest range that it can make of some flash. It is a whole number of blocks.
    pub fn room_in(self, geometry: Geometry) -> u64 {
        let fits = |&blocks: &u64| self.layout(geometry, blocks * geometry.block_bytes()).is_some();
        let counts: Vec<u64> = (1..=geometry.all_blocks().into()).collect();
        counts.partition_point(fits) as u64 * geometry.block_bytes()
    }

    fn layout(self, geometry: Geometry, bytes: u64) -> Option<Layout> {
        let sizing =
            Sizing { bytes: Some(bytes), spare: self.spare.max(0.0), reserve: Some(RESERVE) };
        Layout::plan(&Spec::new(geometry), sizing, 0).ok()
    }
}

/// A range, as the root record has it. Its FTL's label has the rest.
#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    bytes: Range<u64>,
    rows: Range<u32>,
    cleaning: Cleaning,
}

/// Each range is a volume of its own, on blocks of all the tenant's dies. This level takes all the tenant's blocks.
///
/// Requests take effect in the order given. Without `close`, the next start scans the flash, as after a power cut.
pub struct Policies {
    shared: Arc<Mutex<Multiplexer>>,
    geometry: Geometry,
    ranges: Vec<(Entry, Volume)>,
    ended: VecDeque<Completion>,
}

impl Policies {
    /// Opens the ranges that the tenant has.
    pub fn new(mut raw: Raw) -> Result<Self> {
        let (geometry, nonsense) =
            (raw.geometry(), || damaged("a tenant's ranges do not fit its flash"));
        let entries =
            raw.root()?.get(ROOT_NAME).map_or(Ok(Vec::new()), |it| postcard::from_bytes(it));
        let shared = Arc::new(Mutex::new(Multiplexer::new(raw)));
        let mut flash = Self { shared, geometry, ranges: Vec::new(), ended: VecDeque::new() };
        for entry in entries.map_err(|_| nonsense())? {
            let Entry { bytes, rows, cleaning } = &entry;
            if rows.start != flash.free_rows().start
                || rows.is_empty()
                || rows.end > geometry.blocks
            {
                return Err(nonsense());
            }
            let volume = Volume::mount(flash.port(rows.clone()), tuning(*cleaning), false)?;
            if bytes.end.checked_sub(bytes.start) != Some(volume.layout().bytes()) {
                return Err(nonsense());
            }
            flash.ranges.push((entry, volume));
        }
        Ok(flash)
    }

    /// Makes a tenant forget its ranges, and their data.
    pub fn forget_ranges(raw: &mut Raw) -> Result<()> {
        raw.change_root(|root| drop(root.remove(ROOT_NAME)))
    }

    /// For the geometry, the clock, the counts and the root record.
    pub fn raw(&self) -> impl std::ops::DerefMut<Target = Raw> + '_ {
        MutexGuard::map(self.shared.lock(), |shared| &mut shared.raw)
    }

    /// In the order of their definition, each with what its FTL has done since it was opened.
    pub fn ranges(&self) -> impl Iterator<Item = (Range<u64>, Counts)> {
        self.ranges.iter().map(|(entry, volume)| (entry.bytes.clone(), volume.counts()))
    }

    fn port(&self, rows: Range<u32>) -> Port {
        Port::tenant(TenantPort::new(&self.shared, rows))
    }

    fn free_rows(&self) -> Range<u32> {
        self.ranges.last().map_or(0, |(entry, _)| entry.rows.end)..self.geometry.blocks
    }

    /// The blocks of some rows.
    fn part(&self, rows: usize) -> Geometry {
        Geometry { blocks: rows as u32, ..self.geometry }
    }

    /// The largest range that can still be defined with a policy.
    pub fn room(&self, policy: Policy) -> u64 {
        policy.room_in(self.part(self.free_rows().len()))
    }

    /// Gives a range of whole pages a policy, which it keeps through restarts. The range then reads as zeros: whatever
    /// another level left in its blocks is erased.
    /// Defining the same range again, with the same mapping, keeps its data and changes only its cleaning.
    pub fn define(&mut self, bytes: Range<u64>, policy: Policy) -> Result<()> {
        let refuse =
            |problem: String| Err(Error::Refused(format!("the range {bytes:?} {problem}")));
        let overlaps =
            |(it, _): &(Entry, Volume)| it.bytes.start < bytes.end && bytes.start < it.bytes.end;
        let page_bytes = u64::from(self.geometry.page_bytes);
        if bytes.is_empty() || !(bytes.start | bytes.end).is_multiple_of(page_bytes) {
            return refuse(format!("is not whole pages. Give multiples of {page_bytes}"));
        } else if !(0.0..=10.0).contains(&policy.spare) {
            return refuse(format!(
                "cannot have a spare share of {}. Give one from 0 to 10",
                policy.spare
            ));
        } else if let Some(index) = self.ranges.iter().position(overlaps) {
            let (entry, volume) = &self.ranges[index];
            if entry.bytes != bytes || volume.kind().name() != policy.mapping.name() {
                let (other, mapping) = (&entry.bytes, volume.kind().name());
                return refuse(format!(
                    "overlaps {other:?}, which is mapped by {mapping}. Use other addresses"
                ));
            }
            return self.set_cleaning(index, policy.cleaning);
        }
        let free = self.free_rows();
        let plan =
            |rows| Some((rows, policy.layout(self.part(rows as usize), bytes.end - bytes.start)?));
        let Some((count, layout)) = (1..=free.len() as u32).find_map(plan) else {
            let room = self.room(policy);
            return refuse(format!(
                "is over the {room} bytes that are left. Ask for less, or for a larger tenant"
            ));
        };
        let rows = free.start..free.start + count;
        let volume = Volume::create(
            self.port(rows.clone()),
            layout,
            policy.mapping,
            tuning(policy.cleaning),
        )?;
        self.raw().flush()?;
        let entry = Entry { bytes, rows, cleaning: policy.cleaning };
        self.record(self.ranges.len(), &entry)?;
        self.ranges.push((entry, volume));
        Ok(())
    }

    fn set_cleaning(&mut self, index: usize, cleaning: Cleaning) -> Result<()> {
        let entry = Entry { cleaning, ..self.ranges[index].0.clone() };
        if self.ranges[index].0.cleaning != cleaning {
            self.record(index, &entry)?;
        }
        self.ranges[index].1.set_cleaning(cleaning);
        self.ranges[index].0 = entry;
        Ok(())
    }

    /// Records the ranges, with one that is new or has changed.
    fn record(&self, index: usize, entry: &Entry) -> Result<()> {
        let mut entries: Vec<_> = self.ranges.iter().map(|(entry, _)| entry).collect();
        entries.splice(index..entries.len().min(index + 1), [entry]);
        let value = postcard::to_stdvec(&entries).expect("they are numbers");
        self.raw().change_root(|root| drop(root.insert(ROOT_NAME.into(), value)))
    }

    /// Starts a request for bytes of one range. `data` is a write's. A flush is of the whole range that has the bytes.
    /// The token may be any but `u64::MAX`.
    pub fn submit(
        &mut self,
        operation: Operation,
        bytes: Range<u64>,
        data: &[u8],
        token: u64,
    ) -> Result<()> {
        let holds = |(it, _): &&mut (Entry, Volume)| {
            it.bytes.start <= bytes.start && bytes.start <= bytes.end && bytes.end <= it.bytes.end
        };
        let Some((entry, volume)) = self.ranges.iter_mut().find(holds) else {
            return Err(Error::Refused(format!(
                "no one range has the bytes {bytes:?}. Define one first"
            )));
        };
        let bytes = bytes.start - entry.bytes.start..bytes.end - entry.bytes.start;
        volume.start(token, operation, bytes, data, volume.now_ns())
    }

    pub fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>> {
        self.run(Operation::Read, bytes, &[])
    }

    pub fn write(&mut self, address: u64, data: &[u8]) -> Result<()> {
        self.run(Operation::Write, address..address.saturating_add(data.len() as u64), data)
            .map(drop)
    }

    /// The bytes then read as zeros, and cleaning need not keep them.
    pub fn trim(&mut self, bytes: Range<u64>) -> Result<()> {
        self.run(Operation::Discard, bytes, &[]).map(drop)
    }

    /// Makes every write and trim so far survive a power cut, and a crash of the host.
    pub fn flush(&mut self) -> Result<()> {
        let ranges: Vec<_> = self.ranges().map(|(bytes, _)| bytes).collect();
        ranges.into_iter().try_for_each(|bytes| self.run(Operation::Flush, bytes, &[]).map(drop))
    }

    /// Flushes, and saves each FTL's map. The ranges are read-only afterwards.
    pub fn close(&mut self) -> Result<()> {
        self.ranges.iter_mut().try_for_each(|(_, volume)| volume.close())
    }

    fn run(&mut self, operation: Operation, bytes: Range<u64>, data: &[u8]) -> Result<Vec<u8>> {
        self.submit(operation, bytes, data, OWN)?;
        loop {
            let is_busy = self.step(true)?;
            if let Some(index) = self.ended.iter().position(|done| done.token == OWN) {
                return Ok(self.ended.remove(index).expect("it was just found").result?);
            } else if !is_busy {
                return Err(Error::NoChannel);
            }
        }
    }

    /// Whether any request has not yet been returned by `poll` or `wait`, or an FTL is still cleaning.
    pub fn is_busy(&self) -> bool {
        !self.ended.is_empty()
            || self.ranges.iter().any(|(_, it)| it.is_busy() || !it.completions.is_empty())
    }

    /// A request that has ended, if there is one.
    pub fn poll(&mut self) -> Result<Option<Completion>> {
        while self.ended.is_empty() && self.step(false)? {}
        Ok(self.ended.pop_front())
    }

    /// Waits for a request to end. `None` if there is none.
    pub fn wait(&mut self) -> Result<Option<Completion>> {
        while self.ended.is_empty() && self.step(true)? {}
        Ok(self.ended.pop_front())
    }

    /// Returns whether anything happened.
    fn step(&mut self, waits: bool) -> Result<bool> {
        let mut shared = self.shared.lock();
        let has_news = self.ranges.iter().any(|(_, volume)| !volume.completions.is_empty())
            || shared.has_mail()
            || shared.fetch(waits)?;
        drop(shared);
        for (_, volume) in &mut self.ranges {
            volume.advance_to(0)?;
            self.ended.extend(volume.completions.drain(..));
        }
        Ok(has_news)
    }
}

fn tuning(cleaning: Cleaning) -> Tuning {
    Tuning { cleaning, ..Tuning::default() }
}
