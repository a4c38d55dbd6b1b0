//! What a host knows of the cluster that it has joined.

use moneta_abi::Status;
use moneta_abi::network::{self, Item, Standing};
use moneta_driver::{Device, Error, Stopwatch};

use crate::detector::FailureDetector;
use crate::mailbox::{ControlPacket, Mailbox};
use crate::nodes::Nodes;
use crate::repair::Repair;
use crate::view::View;
use crate::{Cluster, ClusterError, Result};

pub type Listener = Box<dyn FnMut(&str) + Send>;

pub struct Membership {
    pub cluster: Cluster,
    pub node: usize,
    pub exclusive: bool,
    pub forced: bool,
    pub nonce: Option<u32>,
    /// The last that this host made.
    pub view: View,
    pub highest_epoch: u32,
    pub mailbox: Mailbox,
    pub detector: FailureDetector,
    pub repair: Repair,
    pub listener: Option<Listener>,
    pub last_report: String,
}

pub fn random() -> u32 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(0) as u32
}

impl Membership {
    pub fn adopt(&mut self, view: View, resumes_repair: bool) {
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
        (self.view, self.mailbox.probed) = (view, [None; _]);
        if !facts.is_empty() {
            self.report(facts.join("; "));
        } else if !self.last_report.is_empty() {
            self.report("every node is there, and every copy is current".into());
        }
    }

    pub fn report(&mut self, news: String) {
        if let Some(listener) = self.listener.as_mut().filter(|_| news != self.last_report) {
            listener(&news);
        }
        self.last_report = news;
    }

    /// Longer than a node waits before it gives up.
    pub fn give_up_ns(&self) -> u64 {
        2 * (network::ATTEMPTS << network::DOUBLINGS) * self.mailbox.timeout_ns
    }

    /// Makes the members' writes stable. One that has gone need not answer once the view has dropped it.
    pub fn flush_members(&mut self, device: &mut Device) -> Result<()> {
        let mut waited = Stopwatch::start(device.now_ns());
        let mut flushed = Nodes::NONE;
        loop {
            let memo =
                self.mailbox.exchange(device, 0, &[ControlPacket::get(self.node, Item::Memo)])?[0];
            let members =
                memo.and_then(View::decode).map_or(self.cluster.all(), |view| view.members);
            let unflushed = (members & self.cluster.with_media()) - flushed;
            let packets: Vec<ControlPacket> = unflushed.iter().map(ControlPacket::flush).collect();
            for (node, answer) in unflushed.iter().zip(self.mailbox.exchange(device, 0, &packets)?)
            {
                flushed.set(node, answer.is_some());
                if answer.is_none() {
                    self.detector.note(node, None);
                }
            }
            if (unflushed - flushed).is_empty() {
                return Ok(());
            } else if waited.exceeds(self.give_up_ns(), device.now_ns()) {
                // A raw cluster goes on serving what it can reach.
                return if self.exclusive {
                    self.give_up(
                        device,
                        ClusterError::CutOff(self.cluster.names(unflushed - flushed)),
                    )
                } else {
                    Err(Error::Failed(Status::DmaError).into())
                };
            }
            self.do_due_work(device)?;
        }
    }
}
