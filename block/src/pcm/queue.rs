//! A channel that carries this process's own requests, one command for each.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use moneta_abi::memory::{self, SLICE_BYTES};
use moneta_abi::{Command, Status, Tag};
use moneta_driver::{ChannelMemory, Device, Done, Doorbells};

use crate::{Completion, Error, Operation, QueueId, QueueOptions, Request, Result};

struct InFlight {
    token: u64,
    operation: Operation,
    range: Range<u64>,
    started_ns: u64,
}

pub struct Queue {
    pub id: QueueId,
    memory: Arc<ChannelMemory>,
    options: QueueOptions,
    /// They are far enough apart for their data. The one that has been free longest is first.
    free: VecDeque<Tag>,
    in_flight: HashMap<Tag, InFlight>,
}

impl Queue {
    pub fn open(device: &mut Device, options: QueueOptions) -> Result<Self> {
        let slices = options.max_transfer_bytes.div_ceil(SLICE_BYTES as u64).max(1) as usize;
        if options.depth > Tag::COUNT / slices {
            return Err(Error::Unsupported("fit so many requests of that length in one queue"));
        }
        let channel = device.open_channel(Doorbells::Local)?;
        let free = Tag::all().step_by(slices).take(options.depth).collect();
        Ok(Self {
            id: channel.id,
            memory: channel.memory,
            options,
            free,
            in_flight: HashMap::new(),
        })
    }

    pub fn len(&self) -> usize {
        self.in_flight.len()
    }

    pub fn start(&mut self, device: &mut Device, request: Request) -> Result<()> {
        let Request { token, operation, range, data, .. } = request;
        let (code, max_bytes) = match operation {
            Operation::Read => (moneta_abi::Operation::Read, self.options.max_transfer_bytes),
            Operation::Write => (moneta_abi::Operation::Write, self.options.max_transfer_bytes),
            _ => (moneta_abi::Operation::Zero, u64::MAX),
        };
        let length = range.end - range.start;
        let command = Command::global(code, range.start, length)
            .filter(|_| length <= max_bytes)
            .ok_or(Error::Unsupported("take a request of that length or address on this queue"))?;
        let tag = self.free.pop_front().ok_or(Error::Unsupported("add to a full queue"))?;
        self.memory.write(memory::slice(tag), &data);
        let started_ns = device.now_ns();
        device.ring(self.id, tag, command.completing_by(self.options.completion));
        self.in_flight.insert(tag, InFlight { token, operation, range, started_ns });
        Ok(())
    }

    pub fn finish(&mut self, device: &mut Device, done: Done) -> Result<Completion> {
        let InFlight { token, operation, range, started_ns } =
            self.in_flight.remove(&done.tag).expect("only rung tags end");
        self.free.push_back(done.tag);
        let result = match (done.status, operation) {
            (Status::Ok, Operation::Read) => {
                let mut data = vec![0; (range.end - range.start) as usize];
                self.memory.read(memory::slice(done.tag), &mut data);
                Ok(data)
            }
            (Status::Ok, Operation::Discard) => {
                Ok(device.deallocate(range).map(|()| Vec::new())?)
            }
            (Status::Ok, _) => Ok(Vec::new()),
            (status, _) => Err(moneta_driver::Error::Failed(status).into()),
        };
        Ok(Completion { token, result, started_ns, latency_ns: done.latency_ns })
    }
}
