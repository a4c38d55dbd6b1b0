//! The raw level: pages and erases.

use std::collections::VecDeque;
use std::ops::Range;

use moneta_abi::Status;
use moneta_abi::nand::{BlockState, Fault, Geometry, Outcome, Request};
use serde::Serialize;

use super::lane::{Job, Lane};
use super::link::{Link, Reply};
use crate::block_map::Holding;
use crate::journal::Commands;
use crate::monitor::is_worn_out;
use crate::wear::usual_gap;
use crate::{Error, Result};

/// A command fails once it has been sent again this often.
const MAX_RETRIES: u32 = 100;

/// Work that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completed {
    pub token: u64,
    /// Its last command.
    pub request: Request,
    pub outcome: Outcome,
    /// What a read returned.
    pub data: Vec<u8>,
    pub latency_ns: u64,
}

impl Completed {
    pub fn into_result(self) -> Result<Vec<u8>> {
        if self.outcome == Outcome::Ok {
            Ok(self.data)
        } else {
            Err(Error::Failed(self.request, self.outcome))
        }
    }
}

/// The commands that have succeeded since the tenant attached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    pub pages_read: u64,
    pub pages_programmed: u64,
    pub erases: u64,
}

/// A tenant's dies, as flash that has no bad blocks. A program or an erase fails only once its die has no spare left.
///
/// Work on one block takes effect in the order given. The library has no thread: work that has been submitted moves
/// on during any call that polls or waits.
pub struct Raw {
    link: Box<dyn Link>,
    holding: Holding,
    geometry: Geometry,
    lanes: Vec<Lane>,
    /// The lanes whose chosen command has not been sent.
    ready: VecDeque<usize>,
    running: usize,
    /// Commands that wait until the device is idle, and the monitor has been asked for the map.
    stalled: Vec<Reply>,
    ended: VecDeque<Completed>,
    awaited: Option<Completed>,
    traffic: Traffic,
}

impl Raw {
    pub(super) fn new(mut link: Box<dyn Link>) -> Result<Self> {
        let holding = link.grant(None)?;
        let geometry = holding.map.geometry(link.geometry());
        Ok(Self {
            link,
            holding,
            geometry,
            lanes: (0..geometry.all_dies()).map(|_| Lane::default()).collect(),
            ready: VecDeque::new(),
            running: 0,
            stalled: Vec::new(),
            ended: VecDeque::new(),
            awaited: None,
            traffic: Traffic::default(),
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The media's nominal time for an erase.
    pub fn erase_ns(&self) -> u32 {
        self.holding.erase_ns
    }

    pub fn endurance(&self) -> u32 {
        self.holding.endurance
    }

    /// How far apart erase counts may grow before levelling is worth its cost: a twentieth of the endurance, from 2 to 100.
    pub fn usual_wear_gap(&self) -> u32 {
        usual_gap(self.holding.endurance)
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// The device's clock if it runs in this process, and otherwise wall time.
    pub fn now_ns(&self) -> u64 {
        self.link.now_ns()
    }

    /// The bytes that a die has yet to read and program. An erase counts as one.
    pub fn load(&self, die: u32) -> usize {
        self.lanes.get(die as usize).map_or(0, Lane::load)
    }

    /// Whether any work has not yet been returned by `poll` or `wait`.
    pub fn is_busy(&self) -> bool {
        self.running > 0 || !self.ended.is_empty()
    }

    pub(super) fn root_blocks(&self) -> [u32; 2] {
        self.holding.map.root_blocks()
    }

    /// Starts one command. `data` is a program's, and otherwise empty.
    pub fn submit(&mut self, request: Request, data: Vec<u8>, token: u64) -> Result<()> {
        self.add_command(Some(token), request, data)
    }

    /// Starts to read some bytes of a block. They may span pages, and leave out the spare areas.
    pub fn submit_read(&mut self, block: u32, bytes: Range<u32>, token: u64) -> Result<()> {
        self.add_read(Some(token), block, bytes)
    }

    /// Starts to program a block from a page on. The last page is filled up with `0xff`.
    pub fn submit_write(&mut self, block: u32, page: u32, data: Vec<u8>, token: u64) -> Result<()> {
        self.add_write(Some(token), block, page, data)
    }

    /// As `submit`, but it waits for the command, and returns what that read.
    pub fn run(&mut self, request: Request, data: &[u8]) -> Result<Vec<u8>> {
        self.add_command(None, request, data.into()).and_then(|()| self.wait_for_own())
    }

    pub fn read(&mut self, block: u32, bytes: Range<u32>) -> Result<Vec<u8>> {
        self.add_read(None, block, bytes).and_then(|()| self.wait_for_own())
    }

    pub fn write(&mut self, block: u32, page: u32, data: &[u8]) -> Result<()> {
        self.add_write(None, block, page, data.into()).and_then(|()| self.wait_for_own()).map(drop)
    }

    pub fn erase(&mut self, block: u32) -> Result<()> {
        self.run(Request::Erase { block }, &[]).map(drop)
    }

    /// Each block's write pointer and erase count. The count is that of the place where the block is now.
    pub fn states(&mut self, blocks: Range<u32>) -> Result<Vec<BlockState>> {
        let state = |block| {
            let request = Request::State { block };
            BlockState::from_bytes(&self.run(request, &[])?).ok_or(Error::Impossible(request))
        };
        blocks.map(state).collect()
    }

    /// Makes every program and erase that has ended survive a crash of the host. It is a call to the server.
    pub fn flush(&mut self) -> Result<()> {
        self.link.flush()
    }

    /// Work that has ended, if there is any.
    pub fn poll(&mut self) -> Result<Option<Completed>> {
        while self.ended.is_empty() && self.step(false)? {}
        Ok(self.ended.pop_front())
    }

    /// Waits for work to end. `None` if there is none.
    pub fn wait(&mut self) -> Result<Option<Completed>> {
        while self.ended.is_empty() && self.step(true)? {}
        Ok(self.ended.pop_front())
    }

    fn wait_for_own(&mut self) -> Result<Vec<u8>> {
        while self.awaited.is_none() && self.step(true)? {}
        self.awaited.take().ok_or(Error::NoChannel)?.into_result()
    }

    fn add_command(&mut self, token: Option<u64>, request: Request, data: Vec<u8>) -> Result<()> {
        let is_possible = !matches!(request, Request::Assign { .. })
            && request.command(self.geometry).is_some()
            && data.len() == request.given_bytes();
        let bytes = request.given_bytes() + request.returned_bytes();
        if is_possible {
            self.add(token, request, data, bytes)
        } else {
            Err(Error::Impossible(request))
        }
    }

    fn add_read(&mut self, token: Option<u64>, block: u32, bytes: Range<u32>) -> Result<()> {
        let page_bytes = self.geometry.page_bytes;
        let (page, column) = (bytes.start / page_bytes, bytes.start % page_bytes);
        let request = Request::Read {
            block,
            page,
            column,
            length: (bytes.len() as u32).min(page_bytes - column),
        };
        self.check_span(request, bytes.start.into(), bytes.len())?;
        self.add(token, request, Vec::new(), bytes.len())
    }

    fn add_write(
        &mut self,
        token: Option<u64>,
        block: u32,
        page: u32,
        mut data: Vec<u8>,
    ) -> Result<()> {
        let length = self.geometry.page_bytes;
        let (request, bytes) = (
            Request::Program { block, page, length },
            data.len().next_multiple_of(length as usize),
        );
        self.check_span(request, u64::from(page) * u64::from(length), bytes)?;
        data.resize(bytes, 0xff);
        self.add(token, request, data, bytes)
    }

    fn check_span(&self, first: Request, start: u64, bytes: usize) -> Result<()> {
        let fits = first.block() < self.geometry.all_blocks()
            && bytes > 0
            && start + bytes as u64 <= self.geometry.block_bytes();
        if fits { Ok(()) } else { Err(Error::Impossible(first)) }
    }

    fn add(
        &mut self,
        token: Option<u64>,
        request: Request,
        data: Vec<u8>,
        bytes: usize,
    ) -> Result<()> {
        let index = self.holding.map.die_of(request.block());
        self.lanes[index].push(Job::new(token, request, data, bytes, self.link.now_ns()));
        self.activate(index);
        self.send()
    }

    fn activate(&mut self, index: usize) {
        let lane = &mut self.lanes[index];
        if !lane.is_active && !lane.is_empty() {
            lane.is_active = true;
            lane.choose();
            self.ready.push_back(index);
        }
    }

    fn send(&mut self) -> Result<()> {
        while let Some(&index) = self.ready.front().filter(|_| self.stalled.is_empty()) {
            let job = self.lanes[index].chosen();
            let request =
                on_block(job.request, self.holding.map.physical[job.request.block() as usize]);
            if !self.link.start(index, request, job.given())? {
                break;
            }
            self.ready.pop_front();
            self.running += 1;
        }
        Ok(())
    }

    /// Handles the next command to end. Returns whether there was one.
    fn step(&mut self, waits: bool) -> Result<bool> {
        if self.running == 0 {
            return Ok(false);
        }
        let Some(reply) = self.link.next(waits)? else { return Ok(false) };
        self.running -= 1;
        if reply.outcome == Outcome::Failed(Status::Miss) || is_worn_out(reply.outcome) {
            self.stalled.push(reply);
        } else {
            self.finish(reply);
        }
        if self.running == 0 && !self.stalled.is_empty() {
            self.ask_for_map()?;
        }
        self.send().map(|()| true)
    }

    /// No command may be in the device: one that was sent by the old map could meet a grant of the new one.
    #[cold]
    fn ask_for_map(&mut self) -> Result<()> {
        let (before, stalled) =
            (self.holding.map.physical.clone(), std::mem::take(&mut self.stalled));
        let mut suspects = Vec::new();
        for reply in stalled.iter().filter(|reply| is_worn_out(reply.outcome)) {
            suspects.push(match self.lanes[reply.lane].chosen().request {
                Request::Program { block, page, .. } => (block, page),
                Request::Erase { block } => (block, 0),
                request => (request.block(), u32::MAX),
            });
        }
        let mut asks = [suspects.pop()].into_iter().chain(suspects.into_iter().map(Some));
        let asked =
            asks.try_for_each(|suspect| self.link.grant(suspect).map(|it| self.holding = it));
        for reply in stalled {
            let job = self.lanes[reply.lane].chosen();
            let block = job.request.block() as usize;
            let is_mended =
                !is_worn_out(reply.outcome) || self.holding.map.physical[block] != before[block];
            job.retries += 1;
            if asked.is_ok() && is_mended && job.retries <= MAX_RETRIES {
                self.ready.push_back(reply.lane);
            } else {
                self.finish(reply);
            }
        }
        self.send().and(asked)
    }

    fn finish(&mut self, Reply { lane: index, mut outcome, data, ended_ns }: Reply) {
        let (lane, lost) = (&mut self.lanes[index], &mut self.holding.map.lost);
        match lane.chosen().request {
            _ if outcome != Outcome::Ok => {}
            Request::Read { block, page, .. }
                if lost.iter().any(|it| (it.block, it.page) == (block, page)) =>
            {
                outcome = Outcome::Fault(Fault::Uncorrectable);
            }
            Request::Read { .. } => self.traffic.pages_read += 1,
            Request::Program { .. } => self.traffic.pages_programmed += 1,
            Request::Erase { block } => {
                self.traffic.erases += 1;
                lost.retain(|it| it.block != block);
            }
            _ => {}
        }
        if outcome != Outcome::Ok || !lane.chosen().advance(data, self.geometry.page_bytes) {
            let Job { token, request, data, started_ns, .. } = lane.pop_chosen();
            let has_data = outcome == Outcome::Ok && request.returned_bytes() > 0;
            let completed = Completed {
                token: token.unwrap_or(0),
                request,
                outcome,
                data: if has_data { data } else { Vec::new() },
                latency_ns: ended_ns.saturating_sub(started_ns),
            };
            match token {
                Some(_) => self.ended.push_back(completed),
                None => self.awaited = Some(completed),
            }
        }
        lane.is_active = false;
        self.activate(index);
    }
}

/// It can also reach the root record's blocks.
impl Commands for Raw {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn run(&mut self, request: Request, data: &[u8]) -> Result<Vec<u8>> {
        self.add(None, request, data.into(), request.given_bytes() + request.returned_bytes())?;
        self.wait_for_own()
    }

    fn flush(&mut self) -> Result<()> {
        self.link.flush()
    }
}

/// The same command for another block.
pub(crate) fn on_block(mut request: Request, other: u32) -> Request {
    if let Request::Read { block, .. }
    | Request::Program { block, .. }
    | Request::Erase { block }
    | Request::State { block } = &mut request
    {
        *block = other;
    }
    request
}
