//! Takes the cluster into a new epoch.
//!
//! 1. Every node that answers enters the epoch, which stops all I/O and any older change. They must
//!    be a quorum, so one of them knows the last view.
//! 2. The new view is made stable on their media.
//! 3. Only then do they get its routes, and serve. So no write is ever completed without a copy before
//!    a quorum has recorded that copy as stale.

use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::network::frame::Kind;
use moneta_abi::network::{Item, MAX_NODES, author, next_epoch, service, state};
use moneta_driver::{Device, Stopwatch};

use crate::label::{self, Label};
use crate::mailbox::{self, ControlPacket, State};
use crate::membership::{Membership, random};
use crate::nodes::Nodes;
use crate::view::{Census, Findings, View};
use crate::{ClusterError, Result};

/// A change starts again when a node goes, or another host begins one at the same time. Of hosts that
/// all do, only one may get through at each try.
const TRIES: usize = 4 * MAX_NODES;
/// Time-outs for which a host lets another's change go first.
const GIVING_WAY: u64 = 4 * mailbox::ATTEMPTS;
/// A forced view outranks this many that the missing nodes may have had without it.
const FORCED_VIEWS: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Format,
    Join { force: bool },
    Trouble,
    Repaired(Findings),
    Leave,
}

/// `None` if the change has to start again.
type Attempt<T> = Result<Option<T>>;

macro_rules! or_again {
    ($attempt:expr) => {
        match $attempt? {
            Some(value) => value,
            None => return Ok(None),
        }
    };
}

impl Membership {
    pub(crate) fn change(&mut self, device: &mut Device, reason: Reason) -> Result<()> {
        for _ in 0..TRIES {
            if let Some((view, resumes_repair)) = self.try_change(device, reason)? {
                self.adopt(view, resumes_repair);
                return Ok(());
            }
        }
        Err(ClusterError::Unsettled)
    }

    /// The answers, if every packet gets one, and no `Set` is refused.
    fn ask(
        &mut self,
        device: &mut Device,
        epoch: u32,
        packets: impl IntoIterator<Item = ControlPacket>,
    ) -> Attempt<Vec<u128>> {
        let packets: Vec<ControlPacket> = packets.into_iter().collect();
        let answers = self.mailbox.exchange(device, epoch, &packets)?;
        let taken = |(packet, answer): (&ControlPacket, Option<u128>)| {
            answer.filter(|&word| packet.kind != Kind::Set || State(word).epoch() == epoch)
        };
        Ok(packets.iter().zip(answers).map(taken).collect())
    }

    /// Asks each node for its state, and returns those that gave it.
    pub(crate) fn survey(&mut self, device: &mut Device, nodes: Nodes) -> Result<Nodes> {
        let packets: Vec<ControlPacket> =
            nodes.iter().map(|node| ControlPacket::get(node, Item::State)).collect();
        for (node, answer) in nodes.iter().zip(self.mailbox.exchange(device, 0, &packets)?) {
            self.detector.note(node, answer.map(State));
        }
        Ok(nodes & self.detector.up())
    }

    /// Surveys the nodes until no other host is changing them. A new epoch would make it start again,
    /// and its next one would do the same to this host.
    fn give_way(&mut self, device: &mut Device) -> Result<Nodes> {
        let mut waited = Stopwatch::start(device.now_ns());
        loop {
            let members = self.survey(device, self.detector.up() - self.detector.barred)?;
            let (states, latest) = (&self.detector.states, self.detector.latest_epoch(members));
            let hosts =
                (members - Nodes::only(self.node)).filter(|node| states[node].is(state::CLAIMED));
            let entered = members.filter(|node| states[node].epoch() == latest);
            let is_under_way = latest != 0
                && hosts.has(author(latest))
                && entered.iter().any(|node| !states[node].is(state::SERVING));
            // An exclusive host does not share the cluster with such a one.
            if !is_under_way
                || self.exclusive
                || waited.exceeds(GIVING_WAY * self.mailbox.timeout_ns, device.now_ns())
            {
                return Ok(members);
            }
        }
    }

    /// The new view, and whether the last repair's findings still hold in it.
    fn try_change(&mut self, device: &mut Device, reason: Reason) -> Attempt<(View, bool)> {
        let force = reason == Reason::Join { force: true };
        let members = self.give_way(device)?;
        let memos = or_again!(self.read_memos(device, members));
        self.check_members(members, reason)?;
        memos.iter().try_for_each(|(_, view)| self.check_role(*view, reason))?;

        let latest = self.detector.latest_epoch(members).max(self.highest_epoch);
        let epoch =
            next_epoch(latest + if force { FORCED_VIEWS * MAX_NODES as u32 } else { 0 }, self.node);
        if u64::from(epoch) > state::EPOCH.max() {
            return Err(ClusterError::OutOfEpochs);
        }
        self.highest_epoch = epoch;
        or_again!(self.ask(
            device,
            epoch,
            members.iter().map(|node| ControlPacket::set(node, Item::Epoch as u64, 0_u8))
        ));
        or_again!(self.wait_until_quiet(device, members, epoch));

        // Another change may have ended between the first look at the memos and the new epoch.
        let memos = or_again!(self.read_memos(device, members));
        let labels = or_again!(self.read_labels(device, members, epoch, reason));
        let known =
            labels.iter().map(|(node, label)| (*node, label.view)).chain(memos.iter().copied());
        let last = match known.clone().map(|(_, view)| view).max_by_key(|view| view.epoch) {
            _ if reason == Reason::Format => View { exclusive: self.exclusive, ..View::default() },
            Some(view) if view.epoch >= epoch => {
                self.highest_epoch = view.epoch;
                return Ok(None);
            }
            Some(view) => view,
            None => return Err(ClusterError::Unformatted),
        };
        self.check_role(last, reason)?;
        let witnesses: Nodes = known.map(|(node, _)| node).collect();
        // With every label at hand, no view can have been missed.
        let unlabelled = self.cluster.with_media() - labels.iter().map(|(node, _)| *node).collect();
        if self.needs_quorum(reason)
            && reason != Reason::Format
            && !self.cluster.is_quorum(witnesses)
            && !unlabelled.is_empty()
        {
            return Err(self.no_quorum(witnesses));
        }

        let (blank, mut labelled) = (members & unlabelled, [0; MAX_NODES]);
        labels.iter().for_each(|(node, label)| labelled[*node] = label.view.epoch);
        let claimed = members.filter(|node| self.detector.states[node].is(state::CLAIMED));
        let gave_up = members.filter(|node| self.detector.states[node].is(state::GAVE_UP));
        let own = Nodes::only(self.node);
        let census = Census {
            members,
            hosts: if self.exclusive { own } else { claimed }
                - if reason == Reason::Leave { own } else { Nodes::NONE },
            restarted: members - memos.iter().map(|(node, _)| *node).collect(),
            blank: if reason == Reason::Format { Nodes::NONE } else { blank },
            labelled,
            abandoned: gave_up | (members - if self.exclusive { own } else { claimed }),
            findings: match reason {
                Reason::Repaired(findings) if last.epoch == self.view.epoch => findings,
                _ => Findings::default(),
            },
            force,
        };
        let view = last.next(&self.cluster, epoch, census);
        if !census.findings.same.is_empty() {
            // No label may call a copy current before its repair is stable.
            or_again!(self.ask(
                device,
                epoch,
                (members & self.cluster.with_media()).iter().map(ControlPacket::flush)
            ));
        }
        or_again!(self.record(device, view, blank));
        or_again!(self.start_serving(device, view, gave_up));
        Ok(Some((view, !census.findings.different.is_empty() && last.is_undisturbed(census))))
    }

    fn needs_quorum(&self, reason: Reason) -> bool {
        let keeps_forced_members =
            self.forced && (self.view.members - self.detector.up()).is_empty();
        (self.cluster.mirror || self.exclusive)
            && reason != (Reason::Join { force: true })
            && !keeps_forced_members
    }

    pub(crate) fn no_quorum(&self, present: Nodes) -> ClusterError {
        ClusterError::NoQuorum(self.cluster.names(self.cluster.all() - present))
    }

    /// All that can be refused before anything is disturbed.
    fn check_members(&mut self, members: Nodes, reason: Reason) -> Result<()> {
        for node in members.iter() {
            self.check_author(self.detector.states[node].epoch(), reason)?;
        }
        let missing = self.cluster.all() - members;
        if reason == Reason::Format && !missing.is_empty() {
            return Err(ClusterError::Missing(self.cluster.names(missing)));
        }
        if !members.has(self.node) || self.needs_quorum(reason) && !self.cluster.is_quorum(members)
        {
            return Err(self.no_quorum(members));
        }
        let others = (members - Nodes::only(self.node))
            .filter(|node| self.detector.states[node].is(state::CLAIMED));
        if !others.is_empty()
            && (reason == Reason::Format
                || self.exclusive && reason == Reason::Join { force: false })
        {
            return Err(ClusterError::InUse(self.cluster.names(others)));
        }
        for node in members.iter() {
            let state = self.detector.states[node];
            if state::LINES.get_wide(state.0) * LINE_BYTES != self.cluster.nodes[node].bytes {
                let (name, why) = (
                    self.cluster.nodes[node].name.clone(),
                    "its size is not what the cluster's file says. Give every node the same file",
                );
                return Err(ClusterError::Unfit { node, name, why });
            }
        }
        Ok(())
    }

    fn check_role(&self, view: View, reason: Reason) -> Result<()> {
        if view.exclusive != self.exclusive && reason != Reason::Format {
            return Err(if view.exclusive { ClusterError::NotRaw } else { ClusterError::Raw });
        }
        self.check_author(view.epoch, reason)
    }

    /// A host that has the cluster to itself must stop as soon as another has begun an epoch.
    pub(crate) fn check_author(&self, epoch: u32, reason: Reason) -> Result<()> {
        let has_joined = !matches!(reason, Reason::Format | Reason::Join { .. });
        if self.exclusive && has_joined && epoch > self.view.epoch && author(epoch) != self.node {
            return Err(ClusterError::TakenOver(
                self.cluster.names(Nodes::only(author(epoch)) & self.cluster.all()),
            ));
        }
        Ok(())
    }

    /// What a node took on before the epoch must land before anything of the new one.
    fn wait_until_quiet(&mut self, device: &mut Device, members: Nodes, epoch: u32) -> Attempt<()> {
        let timeout_ns = device.timeout_ns(1) + mailbox::ATTEMPTS * self.mailbox.timeout_ns;
        let (mut busy, mut waited) = (members, Stopwatch::start(device.now_ns()));
        while !busy.is_empty() {
            let answered = self.survey(device, busy)?;
            if answered != busy
                || busy.iter().any(|node| self.detector.states[node].epoch() != epoch)
                || waited.exceeds(timeout_ns, device.now_ns())
            {
                return Ok(None);
            }
            busy = busy.filter(|node| !self.detector.states[node].is(state::QUIET));
        }
        Ok(Some(()))
    }

    fn read_memos(&mut self, device: &mut Device, members: Nodes) -> Attempt<Vec<(usize, View)>> {
        let words = or_again!(self.ask(
            device,
            0,
            members.iter().map(|node| ControlPacket::get(node, Item::Memo))
        ));
        Ok(Some(
            members
                .iter()
                .zip(words)
                .filter_map(|(node, word)| Some((node, View::decode(word)?)))
                .collect(),
        ))
    }

    fn label_packet(&self, node: usize, kind: Kind, index: u64, word: u128) -> ControlPacket {
        ControlPacket {
            node,
            kind,
            address: self.cluster.label_address(node) + index * WORD_BYTES,
            word,
        }
    }

    fn read_labels(
        &mut self,
        device: &mut Device,
        members: Nodes,
        epoch: u32,
        reason: Reason,
    ) -> Attempt<Vec<(usize, Label)>> {
        let holders = members & self.cluster.with_media();
        let packets: Vec<ControlPacket> = holders
            .iter()
            .flat_map(|node| [0, 1].map(|index| self.label_packet(node, Kind::Read, index, 0)))
            .collect();
        let mut labels = Vec::new();
        for (node, &words) in
            holders.iter().zip(or_again!(self.ask(device, epoch, packets)).as_chunks().0)
        {
            let Some(label) = Label::decode(&self.cluster, node, words)? else { continue };
            // A format that had to start again finds its own labels.
            if *self.nonce.get_or_insert(label.nonce) != label.nonce {
                let why = match reason {
                    Reason::Format => "it has been formatted already. Remove its image first",
                    _ => label::FROM_ANOTHER_FORMATTING,
                };
                return Err(ClusterError::Unfit {
                    node,
                    name: self.cluster.nodes[node].name.clone(),
                    why,
                });
            }
            labels.push((node, label));
        }
        Ok(Some(labels))
    }

    fn record(&mut self, device: &mut Device, view: View, blank: Nodes) -> Attempt<()> {
        let holders = view.members & self.cluster.with_media();
        let nonce = *self.nonce.get_or_insert_with(random);
        // A blank node gets its identity only once its copies are known to be stale.
        let views: Vec<ControlPacket> = holders
            .iter()
            .map(|node| self.label_packet(node, Kind::Write, 1, view.encode()))
            .collect();
        let identity = |node| {
            self.label_packet(node, Kind::Write, 0, label::identity(&self.cluster, node, nonce))
        };
        for packets in [views, blank.iter().map(identity).collect()] {
            let flushes: Vec<ControlPacket> =
                packets.iter().map(|packet| ControlPacket::flush(packet.node)).collect();
            or_again!(self.ask(device, view.epoch, packets));
            or_again!(self.ask(device, view.epoch, flushes));
        }
        Ok(Some(()))
    }

    fn start_serving(&mut self, device: &mut Device, view: View, gave_up: Nodes) -> Attempt<()> {
        let routes = (Item::Route as u64..)
            .zip(view.routes(&self.cluster))
            .map(|(item, route)| (item, route.encode().into()));
        let items: Vec<(u64, u128)> = routes.chain([(Item::Memo as u64, view.encode())]).collect();
        let mut packets = Vec::new();
        for node in view.members.iter() {
            let clock_hz = state::CLOCK_MHZ.get_wide(self.detector.states[node].0) * 1_000_000;
            let media = device
                .media()
                .settings(clock_hz)
                .map(|(register, value)| (register.offset, value.into()));
            packets.extend(
                items
                    .iter()
                    .chain(&media)
                    .map(|&(item, word)| ControlPacket::set(node, item, word)),
            );
        }
        or_again!(self.ask(device, view.epoch, packets));

        let common = service::JUMBO.put(self.cluster.jumbo.into())
            | service::TIMEOUT_US.put(self.mailbox.timeout_ns / 1000);
        let may_host = if self.exclusive { view.hosts } else { view.members };
        let own_service = |node| {
            service::HOSTING.put(may_host.has(node).into())
                | service::FORGIVE.put(gave_up.has(node).into())
        };
        let packets = view
            .members
            .iter()
            .map(|node| ControlPacket::set(node, Item::Service as u64, common | own_service(node)));
        for (node, word) in
            view.members.iter().zip(or_again!(self.ask(device, view.epoch, packets)))
        {
            self.detector.note(node, Some(State(word)));
        }
        Ok(Some(()))
    }
}
