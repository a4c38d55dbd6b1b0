//! Moves the nodes' time on together, and carries their frames.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use moneta_driver::{BackendError, Clock, Progress};
use parking_lot::Mutex;

use crate::{Interface, Node, Switch};

/// Busy nodes run this long between looks at the switch. It bounds the error of a measured latency.
const QUANTUM_NS: u64 = 16;
/// The same for a node on its own, and the longest that one `advance` runs busy nodes.
const SLICE_NS: u64 = 256;
/// The longest jump of simulated time, so that the driver can keep its own deadlines.
const MAX_JUMP_NS: u64 = 10_000;
/// For this long after a host has run a node, it is left to do so.
const HOST_AWAKE: Duration = Duration::from_millis(1);
const MAX_SLEEP: Duration = Duration::from_millis(100);

enum Medium {
    Switch(Switch),
    /// With when the last frame received ends.
    Wire(Arc<Interface>, u64),
}

pub(crate) struct Plugged {
    pub node: Box<dyn Node>,
    /// What its host has not yet been told.
    pub news: Progress,
}

pub(crate) struct Shared {
    pub nodes: Vec<Option<Plugged>>,
    medium: Medium,
    /// The nodes' time.
    pub now_ns: u64,
    /// When the wall clock that the hosts go by started.
    pub started: Option<Instant>,
    pub host_seen: Option<Instant>,
    failure: Option<String>,
}

/// Simulated nodes, and the network between them.
#[derive(Clone)]
pub struct Fabric(pub(crate) Arc<Mutex<Shared>>);

impl Fabric {
    fn new(ports: usize, medium: Medium, clock: Clock) -> Self {
        let nodes = std::iter::repeat_with(|| None).take(ports).collect();
        let started = (clock == Clock::Wall).then(Instant::now);
        Self(Arc::new(Mutex::new(Shared {
            nodes,
            medium,
            now_ns: 0,
            started,
            host_seen: None,
            failure: None,
        })))
    }

    /// A switch with empty ports. Time passes only while a host waits. Only models can keep the wall clock.
    pub fn switched(ports: usize, clock: Clock, seed: u64) -> Self {
        Self::new(ports, Medium::Switch(Switch::new(ports, seed)), clock)
    }

    /// One node on port 0, whose peers are beyond an interface. A thread keeps it serving them, and
    /// calls `on_failure` if it stops.
    pub fn wired(
        node: Box<dyn Node>,
        interface: Interface,
        on_failure: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<Self> {
        let interface = Arc::new(interface);
        let fabric = Self::new(1, Medium::Wire(Arc::clone(&interface), 0), Clock::Wall);
        fabric.plug(0, node);
        let shared = Arc::downgrade(&fabric.0);
        std::thread::Builder::new().name("ethernet".into()).spawn(move || {
            if serve(&shared, &interface).is_err() {
                on_failure();
            }
        })?;
        Ok(fabric)
    }

    /// Powers a node up.
    pub fn plug(&self, port: usize, mut node: Box<dyn Node>) {
        let mut shared = self.0.lock();
        node.start_at(shared.now_ns);
        shared.nodes[port] = Some(Plugged { node, news: Progress::default() });
    }

    /// Cuts a node's power, whatever it is doing.
    pub fn unplug(&self, port: usize) {
        self.0.lock().nodes[port] = None;
    }

    /// `None` on a real interface.
    pub fn switch<T>(&self, work: impl FnOnce(&mut Switch) -> T) -> Option<T> {
        match &mut self.0.lock().medium {
            Medium::Switch(switch) => Some(work(switch)),
            Medium::Wire(..) => None,
        }
    }

    /// Powers every node down, with its completed writes stable. Fails if a node had stopped.
    pub fn stop(&self) -> Result<(), BackendError> {
        let mut shared = self.0.lock();
        let nodes = shared.nodes.iter_mut().filter_map(Option::take);
        let flushed: Vec<_> = nodes.map(|mut plugged| plugged.node.flush()).collect();
        shared
            .failure
            .clone()
            .map_or_else(|| flushed.into_iter().collect(), |reason| Err(reason.into()))
    }
}

fn serve(fabric: &Weak<Mutex<Shared>>, interface: &Interface) -> Result<(), BackendError> {
    while let Some(fabric) = fabric.upgrade() {
        let mut shared = fabric.lock();
        if shared.host_seen.is_some_and(|seen| seen.elapsed() < HOST_AWAKE) {
            drop(shared);
            std::thread::sleep(HOST_AWAKE);
            continue;
        }
        shared.advance()?;
        let (now_ns, keeps_time) = (shared.now_ns, shared.keeps_real_time());
        let due =
            |ns: u64| Duration::from_nanos(if keeps_time { ns.saturating_sub(now_ns) } else { 0 });
        let sleep = shared.next_event_ns().map_or(MAX_SLEEP, due).min(MAX_SLEEP);
        parking_lot::MutexGuard::unlock_fair(shared);
        if sleep > Duration::from_micros(20) {
            interface.wait(sleep);
        }
    }
    Ok(())
}

impl Shared {
    pub fn wall_ns(&self) -> Option<u64> {
        self.started.map(|started| started.elapsed().as_nanos() as u64)
    }

    fn keeps_real_time(&self) -> bool {
        self.nodes.iter().flatten().all(|plugged| plugged.node.keeps_real_time())
    }

    pub fn next_event_ns(&self) -> Option<u64> {
        let switch = match &self.medium {
            Medium::Switch(switch) => switch.next_event_ns(),
            Medium::Wire(..) => None,
        };
        self.nodes
            .iter()
            .flatten()
            .filter_map(|plugged| plugged.node.next_event_ns())
            .chain(switch)
            .min()
    }

    /// Lets a little time pass, and stops early when any host has news.
    pub fn advance(&mut self) -> Result<(), BackendError> {
        if let Some(reason) = &self.failure {
            return Err(reason.clone().into());
        }
        let wall_ns = self.wall_ns();
        let caught_up = wall_ns.filter(|_| self.keeps_real_time());
        let (limit, enough) =
            caught_up.map_or((self.now_ns + MAX_JUMP_NS, self.now_ns + SLICE_NS), |ns| (ns, ns));
        let quantum = if matches!(self.medium, Medium::Wire(..)) { SLICE_NS } else { QUANTUM_NS };
        loop {
            let next = self.next_event_ns().unwrap_or(limit).max(self.now_ns + quantum).min(limit);
            let microseconds = (wall_ns.unwrap_or(next) / 1000) as u32;
            let has_news = self
                .run_until(next, microseconds)
                .inspect_err(|error| self.failure = Some(error.to_string()))?;
            if self.now_ns >= enough || has_news && caught_up.is_none() {
                return Ok(());
            }
        }
    }

    fn run_until(&mut self, ns: u64, microseconds: u32) -> Result<bool, BackendError> {
        let mut has_news = false;
        self.now_ns = ns;
        for (port, plugged) in self.nodes.iter_mut().enumerate() {
            let Some(Plugged { node, news }) = plugged else { continue };
            node.run_until(ns, microseconds)?;
            while let Some((left_ns, frame)) = node.take_sent() {
                match &mut self.medium {
                    Medium::Switch(switch) => switch.accept(port, left_ns, frame),
                    Medium::Wire(interface, _) => interface.send(&frame),
                }
            }
            let Progress { statuses, interrupt, .. } = node.take_progress();
            (news.statuses, news.interrupt) =
                (news.statuses || statuses, news.interrupt || interrupt);
            has_news |= statuses || interrupt;
        }
        let mut deliver = |port: usize, ends_ns, frame| {
            if let Some(plugged) = &mut self.nodes[port] {
                plugged.node.receive(ends_ns, frame);
            }
        };
        match &mut self.medium {
            Medium::Switch(switch) => switch.advance(ns, deliver),
            // The kernel holds the rest, so that the node gets them no faster than its own wire could bring them.
            Medium::Wire(interface, ends_ns) => {
                while let Some(frame) =
                    (*ends_ns <= ns + MAX_JUMP_NS).then(|| interface.receive()).flatten()
                {
                    *ends_ns = ns.max(*ends_ns) + frame.wire_ns();
                    deliver(0, *ends_ns, frame);
                }
            }
        }
        Ok(has_news)
    }
}
