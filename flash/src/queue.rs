//! A channel that carries this process's own commands.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::memory::{self, SLICE_BYTES};
use moneta_abi::nand::{Geometry, Outcome, Request};
use moneta_abi::{ChannelId, Completion, Tag};
use moneta_driver::{ChannelMemory, Device, Done};

use crate::{Error, Result};

/// A command that has ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ended {
    pub queue: ChannelId,
    pub token: u64,
    pub request: Request,
    pub outcome: Outcome,
    /// What a read returned.
    pub data: Vec<u8>,
    /// On the device's clock.
    pub started_ns: u64,
    pub latency_ns: u64,
}

#[derive(Clone, Copy)]
struct InFlight {
    token: u64,
    request: Request,
    started_ns: u64,
    /// A long transfer takes the next tag's place in the buffer too.
    tags: u64,
}

pub struct Queue {
    id: ChannelId,
    memory: Arc<ChannelMemory>,
    completion: Completion,
    busy: u64,
    len: usize,
    in_flight: [Option<InFlight>; Tag::COUNT],
}

impl Queue {
    /// It never uses the tags in `reserved`.
    pub fn new(
        id: ChannelId,
        memory: Arc<ChannelMemory>,
        completion: Completion,
        reserved: u64,
    ) -> Self {
        Self { id, memory, completion, busy: reserved, len: 0, in_flight: [None; _] }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn start(
        &mut self,
        device: &mut Device,
        geometry: Geometry,
        request: Request,
        data: &[u8],
        token: u64,
    ) -> Result<()> {
        let command = request.command(geometry).filter(|_| data.len() == request.given_bytes());
        let command = command.ok_or(Error::Impossible(request))?;
        let count = (command.length() as usize).div_ceil(SLICE_BYTES);
        let run = |first: Tag| (u64::MAX >> (Tag::COUNT - count)) << first.index();
        let mut places = Tag::all().step_by(count).take(Tag::COUNT / count);
        let tag = places.find(|&first| self.busy & run(first) == 0).ok_or(Error::QueueFull)?;
        self.busy |= run(tag);
        self.len += 1;
        self.in_flight[tag.index()] =
            Some(InFlight { token, request, started_ns: device.now_ns(), tags: run(tag) });
        self.memory.write(memory::slice(tag), data);
        device.ring(self.id, tag, command.completing_by(self.completion));
        Ok(())
    }

    pub fn finish(&mut self, done: Done) -> Option<Ended> {
        let InFlight { token, request, started_ns, tags } =
            self.in_flight[done.tag.index()].take()?;
        self.busy &= !tags;
        self.len -= 1;
        let outcome = Outcome::decode(self.memory.word(memory::status(done.tag)).load(SeqCst))?;
        let mut data = vec![0; if outcome == Outcome::Ok { request.returned_bytes() } else { 0 }];
        self.memory.read(memory::slice(done.tag), &mut data);
        Some(Ended {
            queue: self.id,
            token,
            request,
            outcome,
            data,
            started_ns,
            latency_ns: done.latency_ns,
        })
    }
}
