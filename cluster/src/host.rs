//! Joining and leaving a cluster. A host's membership is its device's supervisor.

use std::time::Duration;

use moneta_abi::counters::NetworkCounter;
use moneta_abi::network::service;
use moneta_abi::registers::{CLAIM, STATION, station};
use moneta_driver::{Clock, Device, Error, Supervision, Supervisor};

use crate::change::Reason;
use crate::detector::FailureDetector;
use crate::mailbox::Mailbox;
use crate::membership::{Listener, Membership, random};
use crate::nodes::Nodes;
use crate::repair::{CURRENT_TAG, Repair};
use crate::view::View;
use crate::{Cluster, ClusterError, Result};

/// Far above a round trip in a full network, and on the wall clock above a scheduler's delays.
const SIMULATED_TIMEOUT_NS: u64 = 250_000;
const WALL_TIMEOUT_NS: u64 = 50_000_000;
/// How often an idle host probes the other nodes.
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

/// How a host joins a cluster.
#[derive(Default)]
#[non_exhaustive]
pub struct JoinOptions {
    /// Only one host at a time may use the cluster, as a file system needs. It is fixed by formatting.
    pub exclusive: bool,
    /// The nodes are all blank, and become a new cluster.
    pub format: bool,
    /// Go on without a quorum, and take over from a host that is still there.
    pub force: bool,
    /// Hears, in words, of each change that this host makes or fails to make.
    pub report: Option<Listener>,
}

/// What a device with an Ethernet port can do as a node of a cluster.
pub trait ClusterHost {
    /// Joins the cluster that the device is a node of. Addresses are then the cluster's.
    fn join(&mut self, cluster: &Cluster, options: JoinOptions) -> Result<()>;

    /// Leaves the cluster in good order, which spares the next host a comparison of the copies. No
    /// request may be under way.
    fn leave(&mut self) -> Result<()>;

    /// Whether every node was there, with its copies current, in the last view that this host made.
    fn is_cluster_whole(&self) -> bool;

    fn network_counter(&mut self, counter: NetworkCounter) -> Result<u64>;
}

impl ClusterHost for Device {
    fn join(&mut self, cluster: &Cluster, options: JoinOptions) -> Result<()> {
        let place = self.load(&[STATION.offset])?[0];
        let node = station::NODE.get(place) as usize;
        if station::CLUSTER.get(place) != u64::from(cluster.number) || node >= cluster.nodes.len() {
            return Err(ClusterError::NotANode(cluster.number));
        }
        let usual_ns =
            if self.clock() == Clock::Wall { WALL_TIMEOUT_NS } else { SIMULATED_TIMEOUT_NS };
        // Slow media holds frames up for as long as it takes to program a few lines.
        let usual_ns = usual_ns + 8 * self.media().line_ns();
        let timeout_ns = cluster.timeout.map_or(usual_ns, |timeout| timeout.as_nanos() as u64);
        let mut membership = Membership {
            cluster: cluster.clone(),
            node,
            exclusive: options.exclusive,
            forced: options.force,
            nonce: options.format.then(random),
            view: View::default(),
            highest_epoch: 0,
            mailbox: Mailbox::new(
                timeout_ns.clamp(1000, 1000 * service::TIMEOUT_US.max()),
                random(),
            ),
            detector: FailureDetector::new(cluster.all()),
            repair: Repair::default(),
            listener: options.report,
            last_report: String::new(),
        };
        // Of two hosts that join at once, at least one sees the other's claim.
        self.store(CLAIM, 1);
        let reason =
            if options.format { Reason::Format } else { Reason::Join { force: options.force } };
        membership.change(self, reason).inspect_err(|_| drop_claim(self))?;
        let supervision = Supervision {
            ranges: cluster.regions().into_iter().map(|region| region.addresses).collect(),
            extra_timeout_ns: membership.give_up_ns(),
            idle_interval: PROBE_INTERVAL,
            first_tag: CURRENT_TAG,
            on_stop: drop_claim,
        };
        self.supervise(Box::new(membership), supervision);
        Ok(())
    }

    fn leave(&mut self) -> Result<()> {
        if self.with_supervisor(|it: &mut Membership, _| it.repair.fail()).is_none() {
            return Ok(());
        }
        self.wait("end its repair", |device| {
            Ok(device.supervisor().is_some_and(|it: &Membership| !it.repair.is_under_way()))
        })?;
        self.flush()?;
        let left = self.with_supervisor(|membership: &mut Membership, device| {
            membership.listener = None;
            membership.change(device, Reason::Leave)
        });
        self.end_supervision();
        drop_claim(self);
        // The load returns once the store has arrived.
        self.load(&[STATION.offset])?;
        left.unwrap_or(Ok(()))
    }

    fn is_cluster_whole(&self) -> bool {
        self.supervisor().is_some_and(|Membership { view, cluster, .. }| {
            (view.members, view.stale, view.unsure)
                == (cluster.all(), [Nodes::NONE; 2], Nodes::NONE)
        })
    }

    fn network_counter(&mut self, counter: NetworkCounter) -> Result<u64> {
        Ok(self.load(&[counter.offset()])?[0])
    }
}

fn drop_claim(device: &mut Device) {
    device.store(CLAIM, 0);
}

/// Once a host has joined, a failure of the cluster stops its device.
fn stop_for(error: ClusterError, device: &mut Device) -> Error {
    match error {
        ClusterError::Device(error) => error,
        problem => device.stop(problem.to_string()),
    }
}

impl Supervisor for Membership {
    fn poll(&mut self, device: &mut Device) -> moneta_driver::Result<bool> {
        self.do_due_work(device).map_err(|error| stop_for(error, device))
    }

    fn wake(&mut self) {
        self.detector.next_round_ns = 0;
    }

    fn flush(&mut self, device: &mut Device) -> moneta_driver::Result<()> {
        self.flush_members(device).map_err(|error| stop_for(error, device))
    }

    fn write_failed(&mut self, device: &mut Device) -> Error {
        let Err(error) = self.give_up::<std::convert::Infallible>(device, ClusterError::NotStored);
        stop_for(error, device)
    }
}
