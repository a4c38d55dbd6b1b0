//! Notices nodes that go and come. Every host probes every node, and the first host that answers
//! changes the view. A wrong guess here costs a needless change, never any data.

use moneta_abi::network::{MAX_NODES, author, state};

use super::change::Reason;
use super::mail::{self, Mail, State};
use super::{ClusterError, Membership, Nodes};
use crate::{Device, Error, Result};

const TIMEOUTS_IN_A_ROUND: u64 = 2;
const ROUNDS_UNTIL_GONE: u8 = (mail::ATTEMPTS / TIMEOUTS_IN_A_ROUND) as u8;
/// Another host's change is given this long to end.
const ROUNDS_OF_GRACE: u8 = 4;

#[derive(Default)]
pub struct Watch {
    /// As each node last reported.
    pub states: [State; MAX_NODES],
    /// They answer, but do not belong. They are tried again once they have been away.
    pub barred: Nodes,
    pub next_round_ns: u64,
    /// Rounds that each node may still miss.
    credit: [u8; MAX_NODES],
    /// Another host's latest epoch, and the rounds for which it has been that.
    foreign: (u32, u8),
}

impl Watch {
    /// Expects every one of `nodes` to answer.
    pub fn new(nodes: Nodes) -> Self {
        Self { credit: std::array::from_fn(|node| nodes.has(node).into()), ..Self::default() }
    }

    /// Takes a node's answer, or that it has given none after all attempts.
    pub fn note(&mut self, node: usize, answer: Option<State>) {
        self.states[node] = answer.unwrap_or_default();
        self.credit[node] = if answer.is_some() { ROUNDS_UNTIL_GONE } else { 0 };
    }

    pub fn latest_epoch(&self, nodes: Nodes) -> u32 {
        nodes.iter().map(|node| self.states[node].epoch()).max().unwrap_or(0)
    }

    pub fn up(&self) -> Nodes {
        (0..MAX_NODES).filter(|&node| self.credit[node] > 0).collect()
    }
}

impl Membership {
    /// Does whatever is due, and returns whether a repair is under way.
    pub(super) fn tend(&mut self, device: &mut Device) -> Result<bool> {
        if let Some(findings) = self.repair.step(device, &self.cluster) {
            self.change_or_report(device, Reason::Repaired(findings))?;
        }
        if device.now_ns() >= self.watch.next_round_ns {
            self.mail.collect(device)?;
            for node in self.cluster.all().iter() {
                match self.mail.probed[node].take() {
                    Some(state) => self.watch.note(node, Some(state)),
                    None => self.watch.credit[node] = self.watch.credit[node].saturating_sub(1),
                }
            }
            self.watch.barred = self.watch.barred & self.watch.up();
            if self.is_troubled(device)? {
                self.change_or_report(device, Reason::Trouble)?;
            }
            self.cluster.all().iter().for_each(|node| Mail::probe(device, node));
            self.watch.next_round_ns = device.now_ns() + TIMEOUTS_IN_A_ROUND * self.mail.timeout_ns;
        }
        Ok(self.repair.is_under_way())
    }

    /// Whether the view no longer holds, and it falls to this host to change it.
    fn is_troubled(&mut self, device: &mut Device) -> Result<bool> {
        let (up, states) = (self.watch.up() - self.watch.barred, self.watch.states);
        let latest = self.watch.latest_epoch(up);
        self.check_author(latest, Reason::Trouble)?;
        if self.exclusive && states[self.node].is(state::GAVE_UP) {
            return self.give_up(
                device,
                ClusterError::CutOff(self.cluster.names(self.cluster.all() - up)),
            );
        }
        let claimed = if self.exclusive {
            Nodes::only(self.node)
        } else {
            up.filter(|node| states[node].is(state::CLAIMED))
        };
        if author(latest) != self.node {
            let (epoch, rounds) = self.watch.foreign;
            self.watch.foreign =
                (latest, if epoch == latest { rounds.saturating_add(1) } else { 0 });
            if self.watch.foreign.1 < ROUNDS_OF_GRACE {
                return Ok(false);
            }
        }
        let is_in_step = |node: usize| {
            states[node].epoch() == self.view.epoch
                && states[node].is(state::SERVING)
                && !states[node].is(state::GAVE_UP)
        };
        let holds = (up, claimed) == (self.view.members, self.view.hosts)
            && up.iter().all(is_in_step)
            && !self.repair.has_failed();
        Ok(!holds && claimed.iter().next() == Some(self.node))
    }

    /// Fails with `symptom`, or with a takeover that has caused it and that no probe has shown yet.
    pub(super) fn give_up<T>(&mut self, device: &mut Device, symptom: ClusterError) -> Result<T> {
        let answered = self.survey(device, self.cluster.all() - self.watch.barred)?;
        self.check_author(self.watch.latest_epoch(answered), Reason::Trouble)?;
        Err(symptom.into())
    }

    /// Fails only if this host cannot go on. Anything else is tried again in the next round.
    fn change_or_report(&mut self, device: &mut Device, reason: Reason) -> Result<()> {
        match self.change(device, reason) {
            Err(Error::Cluster(problem)) if !matches!(problem, ClusterError::TakenOver(_)) => {
                if let ClusterError::Unfit { node, .. } = problem {
                    self.watch.barred.set(node, true);
                }
                self.repair.fail();
                self.report(problem.to_string());
                Ok(())
            }
            outcome => outcome,
        }
    }
}
