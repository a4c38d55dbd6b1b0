//! The requests that a PCM device has been given and has not yet handed back.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use moneta_driver::{Device, Wait};

use super::queue::Queue;
use crate::{Completion, Error, Operation, QueueId, QueueOptions, Request, Result};

#[derive(Default)]
pub struct Requests {
    queues: HashMap<QueueId, Queue>,
    in_flight: usize,
    pub ended: Vec<Completion>,
    /// It starts again whenever a request starts or ends.
    wait: Option<Wait>,
    /// While the device is idle, when its supervisor is next due.
    due: Option<Instant>,
}

impl Requests {
    pub fn open_queue(&mut self, device: &mut Device, options: QueueOptions) -> Result<QueueId> {
        let queue = Queue::open(device, options)?;
        Ok(self.queues.entry(queue.id).insert_entry(queue).get().id)
    }

    /// The requests that were in flight on it get no completion.
    pub fn forget_queue(&mut self, id: QueueId) {
        self.in_flight -= self.queues.remove(&id).map_or(0, |queue| queue.len());
    }

    pub fn submit(&mut self, device: &mut Device, request: Request) -> Result<()> {
        self.wait = None;
        match request.queue.filter(|_| request.operation != Operation::Flush) {
            Some(id) => {
                let queue = self.queues.get_mut(&id);
                queue.ok_or(Error::Unsupported("use a closed queue"))?.start(device, request)?;
                self.in_flight += 1;
            }
            None => self.ended.push(execute(device, request)?),
        }
        Ok(())
    }

    /// Looks for commands that have ended, and lets the device take a step if none has.
    pub fn poll(&mut self, device: &mut Device) -> Result<Option<Duration>> {
        if self.in_flight == 0 {
            return self.idle(device);
        }
        if !self.collect(device)? {
            let wait = self.wait.get_or_insert_with(|| device.start_wait(1));
            device.continue_wait(wait, "finish a request")?;
            self.collect(device)?;
        }
        Ok(Some(Duration::ZERO))
    }

    /// Returns whether there were any.
    fn collect(&mut self, device: &mut Device) -> Result<bool> {
        let before = self.in_flight;
        for done in device.take_done() {
            if let Some(queue) = self.queues.get_mut(&done.channel) {
                self.ended.push(queue.finish(device, done)?);
                self.in_flight -= 1;
                self.wait = None;
            }
        }
        Ok(self.in_flight < before)
    }

    fn idle(&mut self, device: &mut Device) -> Result<Option<Duration>> {
        let now = Instant::now();
        if self.due.take_if(|due| *due <= now).is_some() {
            device.wake_supervisor();
        }
        if device.step()? {
            self.due = None;
            return Ok(Some(Duration::ZERO));
        }
        Ok(device.idle_interval().map(|interval| *self.due.get_or_insert(now + interval) - now))
    }
}

/// Runs a request to its end on the driver's own channel.
fn execute(device: &mut Device, request: Request) -> Result<Completion> {
    let Request { token, operation, range, data, .. } = request;
    let (started_ns, before_ns) = (device.now_ns(), device.own_latency_ns());
    let mut read = Vec::new();
    let outcome = match operation {
        Operation::Read => {
            read.resize((range.end - range.start) as usize, 0);
            device.read(range.start, &mut read)
        }
        Operation::Write => device.write(range.start, &data),
        Operation::Zero => device.zero(range),
        Operation::Discard => device.zero(range.clone()).and_then(|()| device.deallocate(range)),
        Operation::Flush => device.flush(),
    };
    let result = match outcome {
        Ok(()) => Ok(read),
        Err(error @ moneta_driver::Error::Failed(_)) => Err(error.into()),
        Err(fatal) => return Err(fatal.into()),
    };
    Ok(Completion { token, result, started_ns, latency_ns: device.own_latency_ns() - before_ns })
}
