//! A host's part in a cluster. The gateware carries the requests and keeps to the current *view*: who
//! is there, and which copies can be trusted. The hosts decide on the next one.

mod change;
mod error;
mod inspect;
mod label;
mod layout;
mod mail;
mod nodes;
mod repair;
mod view;
mod watch;

use std::ops::Range;

use moneta_abi::counters::NetworkCounter;
use moneta_abi::network::{self, Item, Standing, service};
use moneta_abi::registers::{CLAIM, STATION, station};
use moneta_abi::{Status, memory};

pub use error::ClusterError;
pub use inspect::Inspection;
pub use layout::{Cluster, Member, Region};

use crate::stopwatch::Stopwatch;
use crate::{Clock, Device, Error, Result};
use change::Reason;
use mail::{Letter, Mail};
use nodes::Nodes;
use repair::Repair;
use view::View;
use watch::Watch;

/// Far above a round trip in a full network, and on the wall clock above a scheduler's delays.
const SIMULATED_TIMEOUT_NS: u64 = 250_000;
const WALL_TIMEOUT_NS: u64 = 50_000_000;
/// The most that the driver's own I/O moves at once in a cluster.
pub(crate) const OWN_BYTES: u64 = memory::slice(repair::CURRENT_TAG) as u64;

type Listener = Box<dyn FnMut(&str) + Send>;

/// How a host joins a cluster.
#[derive(Default)]
#[non_exhaustive]
pub struct Joining {
    /// Only one host at a time may use the cluster, as a file system needs. It is fixed by formatting.
    pub exclusive: bool,
    /// The nodes are all blank, and become a new cluster.
    pub format: bool,
    /// Go on without a quorum, and take over from a host that is still there.
    pub force: bool,
    /// Hears, in words, of each change that this host makes or fails to make.
    pub report: Option<Listener>,
}

pub(crate) struct Membership {
    cluster: Cluster,
    node: usize,
    exclusive: bool,
    forced: bool,
    nonce: Option<u32>,
    /// The last that this host made.
    view: View,
    highest_epoch: u32,
    mail: Mail,
    watch: Watch,
    repair: Repair,
    listener: Option<Listener>,
    last_report: String,
}

fn random() -> u32 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(0) as u32
}

impl Membership {
    fn adopt(&mut self, view: View, resumes_repair: bool) {
        let cluster = &self.cluster;
        let [behind, served] = [Standing::Behind, Standing::Current]
            .map(|standing| view.regions_with(cluster, standing));
        let homes = |regions: Nodes| {
            cluster.names(
                regions.iter().map(|region| cluster.routes()[region].copies[0].node).collect(),
            )
        };
        let all_regions: Nodes = (0..cluster.with_media().len()).collect();
        let facts = [
            ("going on without", cluster.names(cluster.all() - view.members)),
            ("there is no current copy of the data of", homes(all_regions - served)),
            ("resynchronising the copies of the data of", homes(behind)),
        ];
        let facts: Vec<String> = facts
            .iter()
            .filter(|(_, names)| !names.is_empty())
            .map(|(fact, names)| format!("{fact} {names}"))
            .collect();
        let regions = if view.hosts.has(self.node) { behind } else { Nodes::NONE };
        self.repair.restart(cluster, regions, view.unsure, resumes_repair);
        (self.view, self.mail.probed) = (view, [None; _]);
        if !facts.is_empty() {
            self.report(facts.join("; "));
        } else if !self.last_report.is_empty() {
            self.report("every node is there, and every copy is current".into());
        }
    }

    fn report(&mut self, news: String) {
        if let Some(listener) = self.listener.as_mut().filter(|_| news != self.last_report) {
            listener(&news);
        }
        self.last_report = news;
    }

    /// Longer than a node waits before it gives up.
    fn patience_ns(&self) -> u64 {
        2 * (network::ATTEMPTS << network::DOUBLINGS) * self.mail.timeout_ns
    }

    /// Makes the members' writes stable. One that has gone need not answer once the view has dropped it.
    fn flush(&mut self, device: &mut Device) -> Result<()> {
        let mut waited = Stopwatch::start(device.now_ns());
        let mut flushed = Nodes::NONE;
        loop {
            let memo = self.mail.exchange(device, 0, &[Letter::get(self.node, Item::Memo)])?[0];
            let members =
                memo.and_then(View::decode).map_or(self.cluster.all(), |view| view.members);
            let unflushed = (members & self.cluster.with_media()) - flushed;
            let letters: Vec<Letter> = unflushed.iter().map(Letter::flush).collect();
            for (node, answer) in unflushed.iter().zip(self.mail.exchange(device, 0, &letters)?) {
                flushed.set(node, answer.is_some());
                if answer.is_none() {
                    self.watch.note(node, None);
                }
            }
            if (unflushed - flushed).is_empty() {
                return Ok(());
            } else if waited.exceeds(self.patience_ns(), device.now_ns()) {
                // A raw cluster goes on serving what it can reach.
                return if self.exclusive {
                    self.give_up(
                        device,
                        ClusterError::CutOff(self.cluster.names(unflushed - flushed)),
                    )
                } else {
                    Err(Error::Failed(Status::DmaError))
                };
            }
            self.tend(device)?;
        }
    }
}

impl Device {
    /// How often an idle host should call [`watch_cluster`](Self::watch_cluster).
    pub const WATCH_INTERVAL: std::time::Duration = std::time::Duration::from_millis(100);

    /// Joins the cluster that the device is a node of. Addresses are then the cluster's.
    pub fn join(&mut self, cluster: &Cluster, joining: Joining) -> Result<()> {
        let place = self.load(&[STATION.offset])?[0];
        let node = station::NODE.get(place) as usize;
        if station::CLUSTER.get(place) != u64::from(cluster.number) || node >= cluster.nodes.len() {
            return Err(ClusterError::NotANode(cluster.number).into());
        }
        let usual_ns =
            if self.clock() == Clock::Wall { WALL_TIMEOUT_NS } else { SIMULATED_TIMEOUT_NS };
        // Slow media holds frames up for as long as it takes to program a few lines.
        let usual_ns = usual_ns + 8 * self.media().line_ns();
        let timeout_ns = cluster.timeout.map_or(usual_ns, |timeout| timeout.as_nanos() as u64);
        let mut membership = Box::new(Membership {
            cluster: cluster.clone(),
            node,
            exclusive: joining.exclusive,
            forced: joining.force,
            nonce: joining.format.then(random),
            view: View::default(),
            highest_epoch: 0,
            mail: Mail::new(timeout_ns.clamp(1000, 1000 * service::TIMEOUT_US.max()), random()),
            watch: Watch::new(cluster.all()),
            repair: Repair::default(),
            listener: joining.report,
            last_report: String::new(),
        });
        // Of two hosts that join at once, at least one sees the other's claim.
        self.store(CLAIM, 1);
        let reason =
            if joining.format { Reason::Format } else { Reason::Join { force: joining.force } };
        if let Err(error) = membership.change(self, reason) {
            self.store(CLAIM, 0);
            return Err(error);
        }
        self.cluster_patience_ns = membership.patience_ns();
        self.membership = Some(membership);
        Ok(())
    }

    /// Leaves the cluster in good order, which spares the next host a comparison of the copies. No
    /// request may be under way.
    pub fn leave(&mut self) -> Result<()> {
        let Some(membership) = &mut self.membership else { return Ok(()) };
        membership.repair.fail();
        self.wait("end its repair", |device| {
            Ok(device.membership.as_ref().is_some_and(|it| !it.repair.is_under_way()))
        })?;
        self.flush()?;
        let left = self.membership.take().map_or(Ok(()), |mut membership| {
            membership.listener = None;
            membership.change(self, Reason::Leave)
        });
        self.store(CLAIM, 0);
        self.load(&[STATION.offset]).and(left)
    }

    /// The runs of addresses that commands can name: the array, or in a cluster its regions.
    pub fn regions(&self) -> Vec<Range<u64>> {
        match self.cluster() {
            Some((cluster, _)) => {
                cluster.regions().into_iter().map(|region| region.addresses).collect()
            }
            None => std::iter::once(0..self.geometry().capacity).collect(),
        }
    }

    /// The cluster that it has joined, and its node there.
    pub fn cluster(&self) -> Option<(&Cluster, usize)> {
        self.membership.as_ref().map(|membership| (&membership.cluster, membership.node))
    }

    /// Whether every node was there, with its copies current, in the last view that this host made.
    pub fn is_cluster_whole(&self) -> bool {
        self.membership.as_ref().is_some_and(|it| {
            (it.view.members, it.view.stale, it.view.unsure)
                == (it.cluster.all(), [Nodes::NONE; 2], Nodes::NONE)
        })
    }

    pub fn network_counter(&mut self, counter: NetworkCounter) -> Result<u64> {
        Ok(self.load(&[counter.offset()])?[0])
    }

    /// Has the next `step` look at the other nodes, even if no time has passed.
    pub fn watch_cluster(&mut self) {
        self.membership.iter_mut().for_each(|membership| membership.watch.next_round_ns = 0);
    }

    fn with_membership<T: Default>(
        &mut self,
        work: impl FnOnce(&mut Membership, &mut Self) -> Result<T>,
    ) -> Result<T> {
        let Some(mut membership) = self.membership.take() else { return Ok(T::default()) };
        let outcome = work(&mut membership, self);
        self.membership = Some(membership);
        outcome.map_err(|error| match error {
            Error::Cluster(problem) => self.stop(problem.to_string()),
            other => other,
        })
    }

    /// Returns whether the cluster has work for the device.
    pub(crate) fn tend_cluster(&mut self) -> Result<bool> {
        self.with_membership(Membership::tend)
    }

    /// Stops the device after a failed write of its own, and says why.
    pub(crate) fn give_up_on_cluster(&mut self) -> Result<()> {
        self.with_membership(|membership, device| {
            membership.give_up(device, ClusterError::NotStored)
        })
    }

    pub(crate) fn flush_cluster(&mut self) -> Result<()> {
        self.with_membership(Membership::flush)
    }
}
