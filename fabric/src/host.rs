//! One node of a fabric, as its driver sees it.

use std::sync::Arc;
use std::time::Instant;

use moneta_abi::media::Wear;
use moneta_driver::{Backend, BackendError, ChannelMemory, Clock, Progress};

use crate::Fabric;
use crate::lockstep::{Plugged, Shared};

const LOADS_AT_ONCE: usize = 32;
/// A register read that takes 1 ms of the node's time has been lost.
const LOAD_NS: u64 = 1_000_000;

pub struct Host {
    fabric: Fabric,
    port: usize,
    name: &'static str,
    started: Option<Instant>,
    /// The fabric's time at the last `poll`.
    seen_ns: u64,
}

fn plugged(shared: &mut Shared, port: usize) -> Result<&mut Plugged, BackendError> {
    shared.nodes[port].as_mut().ok_or_else(|| "its power has failed".into())
}

impl Fabric {
    /// The PCIe link of the node at a port.
    pub fn host(&self, port: usize) -> Box<dyn Backend> {
        Box::new(Host::new(self.clone(), port))
    }
}

impl Host {
    pub fn new(fabric: Fabric, port: usize) -> Self {
        let (name, started) = {
            let shared = fabric.0.lock();
            (
                shared.nodes[port].as_ref().map_or("none", |plugged| plugged.node.name()),
                shared.started,
            )
        };
        Self { fabric, port, name, started, seen_ns: 0 }
    }

    fn with_node<T>(&self, work: impl FnOnce(&mut Plugged) -> T) -> Result<T, BackendError> {
        plugged(&mut self.fabric.0.lock(), self.port).map(work)
    }
}

impl Backend for Host {
    fn name(&self) -> &'static str {
        self.name
    }

    fn link(&self) -> Option<moneta_driver::Link> {
        self.with_node(|plugged| plugged.node.link()).ok()?
    }

    fn clock(&self) -> Clock {
        if self.started.is_some() { Clock::Wall } else { Clock::Simulated }
    }

    fn now_ns(&self) -> u64 {
        self.started.map_or_else(
            || self.fabric.0.lock().now_ns,
            |started| started.elapsed().as_nanos() as u64,
        )
    }

    fn store(&mut self, offset: u64, value: u64) {
        // The next poll or load reports a node that has gone.
        self.with_node(|plugged| plugged.node.store(offset, value)).ok();
    }

    fn load(&mut self, offsets: &[u64]) -> Result<Vec<u64>, BackendError> {
        let (shared, mut values) = (&mut *self.fabric.0.lock(), Vec::new());
        for together in offsets.chunks(LOADS_AT_ONCE) {
            plugged(shared, self.port)?.node.start_load(together);
            let deadline_ns = shared.now_ns + LOAD_NS;
            values.extend(loop {
                shared.advance()?;
                match plugged(shared, self.port)?.node.finish_load() {
                    Some(values) => break values,
                    None if shared.now_ns < deadline_ns => {}
                    None => return Err("the device did not answer a read of its registers".into()),
                }
            });
        }
        Ok(values)
    }

    fn map(&mut self, memory: Arc<ChannelMemory>) -> Result<u64, BackendError> {
        self.with_node(|plugged| plugged.node.map(memory))
    }

    fn unmap(&mut self, bus_address: u64) {
        self.with_node(|plugged| plugged.node.unmap(bus_address)).ok();
    }

    fn poll(&mut self) -> Result<Progress, BackendError> {
        let shared = &mut *self.fabric.0.lock();
        // Hosts that are polled in turn share one step, so each answers its news at once.
        let has_work = shared.next_event_ns().is_some();
        if self.started.is_some() || has_work && shared.now_ns == self.seen_ns {
            shared.advance()?;
        }
        self.seen_ns = shared.now_ns;
        shared.host_seen = self.started.map(|_| Instant::now());
        let idle = shared.next_event_ns().is_none();
        Ok(Progress { idle, ..std::mem::take(&mut plugged(shared, self.port)?.news) })
    }

    fn flush(&mut self) -> Result<(), BackendError> {
        self.with_node(|plugged| plugged.node.flush())?
    }

    fn wear(&self) -> Option<Wear> {
        self.with_node(|plugged| plugged.node.wear()).ok()?
    }
}
