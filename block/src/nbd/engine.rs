//! Runs every connection's requests on one device. Each is split into parts, and they take turns a part
//! at a time, so a small request does not wait for a large one.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use moneta_abi::Tag;
use moneta_abi::memory::SLICE_BYTES;
use moneta_abi::table::Rights;

use super::protocol::{Command, Payload, Refusal, RequestHeader};
use crate::raw::Disk;
use crate::{
    BlockDevice, BlockingIo, Completion, Error, Operation, QueueId, QueueOptions, Request, Result,
    blocks_around,
};

const DEPTH: usize = Tag::COUNT;
const MAX_TRANSFER_BYTES: u64 = SLICE_BYTES as u64;
/// By one part. All that is in the device is ahead of the next request.
const MAX_ZEROED_BYTES: u64 = 64 << 10;
/// The most that one block status describes. Other requests wait meanwhile.
const MAX_STATUS_BYTES: u64 = 256 << 20;

/// A request that has been checked.
pub struct Task {
    pub header: RequestHeader,
    pub command: Command,
    /// What it writes, and later what it has read.
    pub data: Vec<u8>,
    pub replies: Sender<Reply>,
    /// Its client has gone, or the export is stopping.
    pub is_cancelled: Arc<AtomicBool>,
}

pub struct Reply {
    pub header: RequestHeader,
    pub outcome: std::result::Result<Payload, Refusal>,
}

impl Task {
    fn answer(&self, outcome: std::result::Result<Payload, Refusal>) {
        // Its client may have gone.
        self.replies.send(Reply { header: self.header, outcome }).ok();
    }
}

/// What an export has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub requests: u64,
    pub flushes: u64,
    pub max_in_device: usize,
}

struct Running {
    task: Task,
    operation: Operation,
    /// The bytes that have been submitted or cancelled, and the parts that are still in the device.
    issued: u64,
    in_flight: usize,
    /// It ends with a flush, which has yet to be submitted.
    needs_flush: bool,
    refusal: Option<Refusal>,
}

pub struct Engine {
    device: Box<dyn BlockDevice>,
    queue: Option<QueueId>,
    disk: Disk,
    running: HashMap<u64, Running>,
    /// The tasks that have a part to submit, the next one first.
    ready: VecDeque<u64>,
    /// By token, each part's task and its offset in that task.
    parts: HashMap<u64, (u64, usize)>,
    last_token: u64,
    /// So that the log does not repeat itself.
    last_failure: String,
    totals: Totals,
}

impl Engine {
    /// Where the device has channels, it is granted only the disk, and so enforces its bounds and rights.
    pub fn new(device: Box<dyn BlockDevice>, disk: Disk) -> Result<Self> {
        let mut queue = None;
        if let Some(access) = device.direct_access() {
            let id = access.open_queue(QueueOptions {
                depth: DEPTH,
                max_transfer_bytes: MAX_TRANSFER_BYTES,
                completion: moneta_abi::Completion::Dma,
            })?;
            let blocks: Vec<_> = disk.extents.iter().map(blocks_around).collect();
            access.grant(
                id,
                &blocks,
                if disk.read_only { Rights::READ } else { Rights::READ_WRITE },
            )?;
            queue = Some(id);
        }
        let (running, ready, parts, last_token, last_failure, totals) = Default::default();
        Ok(Self { device, queue, disk, running, ready, parts, last_token, last_failure, totals })
    }

    /// Runs until no sender of tasks is left, or the device fails.
    pub fn run(mut self, tasks: &Receiver<Task>) -> Result<Totals> {
        let outcome = self.serve(tasks);
        self.running.values().for_each(|running| running.task.answer(Err(Refusal::Io)));
        outcome.and_then(|()| self.device.flush()).map(|()| self.totals)
    }

    fn serve(&mut self, tasks: &Receiver<Task>) -> Result<()> {
        let mut completions = Vec::new();
        loop {
            let pause = self.device.poll(&mut completions)?;
            if self.running.is_empty() {
                match tasks.recv_timeout(pause.unwrap_or(Duration::MAX)) {
                    Ok(task) => self.admit(task)?,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
            }
            completions.drain(..).for_each(|completion| self.complete(completion));
            tasks.try_iter().try_for_each(|task| self.admit(task))?;
            while let Some(id) =
                (self.parts.len() < DEPTH).then(|| self.ready.pop_front()).flatten()
            {
                self.submit_part(id)?;
            }
            self.totals.max_in_device = self.totals.max_in_device.max(self.parts.len());
        }
    }

    fn admit(&mut self, mut task: Task) -> Result<()> {
        self.totals.requests += 1;
        let Command::Io(operation) = task.command else {
            let extents =
                self.block_status(&task.header).inspect_err(|_| task.answer(Err(Refusal::Io)))?;
            task.answer(Ok(Payload::Extents(extents)));
            return Ok(());
        };
        if operation == Operation::Read {
            task.data = vec![0; task.header.length as usize];
        }
        let needs_flush = operation == Operation::Flush
            || operation != Operation::Read && task.header.forces_unit_access();
        let (id, is_empty) = (self.totals.requests, task.header.length == 0);
        let running =
            Running { task, operation, issued: 0, in_flight: 0, needs_flush, refusal: None };
        self.running.insert(id, running);
        if is_empty {
            self.advance(id)
        } else {
            self.ready.push_back(id)
        }
        Ok(())
    }

    fn submit_part(&mut self, id: u64) -> Result<()> {
        let running = self.running.get_mut(&id).expect("a ready task is running");
        let (header, start) = (running.task.header, running.issued as usize);
        let left = u64::from(header.length) - running.issued;
        if running.task.is_cancelled.load(Ordering::SeqCst) {
            running.issued += left;
            running.needs_flush = false;
            running.refusal = Some(Refusal::Shutdown);
            self.advance(id);
            return Ok(());
        }

        let part = |max: u64| self.disk.addresses(header.offset + start as u64, left.min(max));
        let request = match running.operation {
            _ if left == 0 => {
                running.needs_flush = false;
                self.totals.flushes += 1;
                Request::new(Operation::Flush, 0..0)
            }
            Operation::Read => Request::new(Operation::Read, part(MAX_TRANSFER_BYTES)),
            Operation::Write => {
                let range = part(MAX_TRANSFER_BYTES);
                let data = &running.task.data[start..][..(range.end - range.start) as usize];
                Request::write(range.start, data.into())
            }
            operation => Request::new(operation, part(MAX_ZEROED_BYTES)),
        };
        running.issued += request.range.end - request.range.start;
        running.in_flight += 1;
        self.ready.extend((running.issued < header.length.into()).then_some(id));
        self.last_token += 1;
        self.parts.insert(self.last_token, (id, start));
        self.device.submit(Request { token: self.last_token, queue: self.queue, ..request })
    }

    fn complete(&mut self, Completion { token, result, .. }: Completion) {
        let (id, start) = self.parts.remove(&token).expect("only submitted parts end");
        let running = self.running.get_mut(&id).expect("a task outlasts its parts");
        running.in_flight -= 1;
        match result {
            Ok(read) if read.is_empty() => {}
            Ok(read) => running.task.data[start..][..read.len()].copy_from_slice(&read),
            Err(error) => {
                let (is_worn_out, cause) = (matches!(error, Error::WornOut), error.to_string());
                running.refusal =
                    Some(if is_worn_out { Refusal::NotPermitted } else { Refusal::Io });
                if cause != self.last_failure {
                    log::error!("a client gets an I/O error: {cause}");
                    self.last_failure = cause;
                }
            }
        }
        self.advance(id);
    }

    /// Once all of a task's data has been moved, it flushes or is answered.
    fn advance(&mut self, id: u64) {
        let running = &self.running[&id];
        if running.in_flight > 0 || running.issued < running.task.header.length.into() {
            return;
        }
        if running.needs_flush {
            return self.ready.push_front(id);
        }
        let Running { mut task, operation, refusal, .. } =
            self.running.remove(&id).expect("it is running");
        let read =
            if operation == Operation::Read { std::mem::take(&mut task.data) } else { Vec::new() };
        task.answer(refusal.map_or(Ok(Payload::Data(read)), Err));
    }

    /// It may describe less than was asked for, and the client then asks again.
    fn block_status(&mut self, header: &RequestHeader) -> Result<Vec<(u32, bool)>> {
        let range = self.disk.addresses(header.offset, MAX_STATUS_BYTES.min(header.length.into()));
        let (mut extents, mut at) = (Vec::new(), range.start);
        for hole in self.device.holes(range.clone())? {
            extents.extend([
                ((hole.start - at) as u32, false),
                ((hole.end - hole.start) as u32, true),
            ]);
            at = hole.end;
        }
        extents.push(((range.end - at) as u32, false));
        extents.retain(|&(length, _)| length > 0);
        extents.truncate(if header.wants_one_extent() { 1 } else { usize::MAX });
        Ok(extents)
    }
}
