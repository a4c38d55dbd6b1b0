//! What a member does between requests. Every host probes every node, and when a node has gone or come,
//! the first host that answers changes the view.

use moneta_abi::network::{author, state};
use moneta_driver::Device;

use crate::change::Reason;
use crate::detector::TIMEOUTS_IN_A_ROUND;
use crate::mailbox::Mailbox;
use crate::membership::Membership;
use crate::nodes::Nodes;
use crate::{ClusterError, Result};

/// Another host's change is given this long to end.
const ROUNDS_OF_GRACE: u8 = 4;

impl Membership {
    /// Does whatever is due, and returns whether a repair is under way.
    pub(crate) fn do_due_work(&mut self, device: &mut Device) -> Result<bool> {
        if let Some(findings) = self.repair.step(device, &self.cluster) {
            self.change_or_report(device, Reason::Repaired(findings))?;
        }
        if device.now_ns() >= self.detector.next_round_ns {
            self.mailbox.collect(device)?;
            for node in self.cluster.all().iter() {
                match self.mailbox.probed[node].take() {
                    Some(state) => self.detector.note(node, Some(state)),
                    None => {
                        self.detector.credit[node] = self.detector.credit[node].saturating_sub(1)
                    }
                }
            }
            self.detector.barred = self.detector.barred & self.detector.up();
            if self.is_troubled(device)? {
                self.change_or_report(device, Reason::Trouble)?;
            }
            self.cluster.all().iter().for_each(|node| Mailbox::probe(device, node));
            self.detector.next_round_ns =
                device.now_ns() + TIMEOUTS_IN_A_ROUND * self.mailbox.timeout_ns;
        }
        Ok(self.repair.is_under_way())
    }

    /// Whether the view no longer holds, and it falls to this host to change it.
    fn is_troubled(&mut self, device: &mut Device) -> Result<bool> {
        let (up, states) = (self.detector.up() - self.detector.barred, self.detector.states);
        let latest = self.detector.latest_epoch(up);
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
            let (epoch, rounds) = self.detector.foreign;
            self.detector.foreign =
                (latest, if epoch == latest { rounds.saturating_add(1) } else { 0 });
            if self.detector.foreign.1 < ROUNDS_OF_GRACE {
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
    pub(crate) fn give_up<T>(&mut self, device: &mut Device, symptom: ClusterError) -> Result<T> {
        let answered = self.survey(device, self.cluster.all() - self.detector.barred)?;
        self.check_author(self.detector.latest_epoch(answered), Reason::Trouble)?;
        Err(symptom)
    }

    /// Fails only if this host cannot go on. Anything else is tried again in the next round.
    fn change_or_report(&mut self, device: &mut Device, reason: Reason) -> Result<()> {
        match self.change(device, reason) {
            Err(problem)
                if !matches!(problem, ClusterError::TakenOver(_) | ClusterError::Device(_)) =>
            {
                if let ClusterError::Unfit { node, .. } = problem {
                    self.detector.barred.set(node, true);
                }
                self.repair.fail();
                self.report(problem.to_string());
                Ok(())
            }
            outcome => outcome,
        }
    }
}
