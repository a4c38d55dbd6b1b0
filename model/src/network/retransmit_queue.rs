//! Fragments on their way: where each leg goes, its number, and sending it again.

use std::collections::VecDeque;

use moneta_abi::link::Ticks;
use moneta_abi::media::LINE_BYTES;
use moneta_abi::network::frame::{Header, Kind, Origin};
use moneta_abi::network::{
    ATTEMPTS, DOUBLINGS, MAX_NODES, READ_SLOTS, Replica, Standing, WRITE_SLOTS, author,
};

use super::config::NodeConfig;
use crate::queues::Index;

pub struct Fragment {
    pub request: Index,
    pub finishes: bool,
    pub region: usize,
    pub address: u64,
    pub length: u64,
    /// Its first byte's place in the channel's buffer.
    pub offset: usize,
    pub kind: Kind,
    pub repair: bool,
    pub data: Vec<u8>,
    /// When a write's data has come from the host.
    pub ready: Ticks,
}

#[derive(Clone, Copy, Default)]
struct Leg {
    sent: Option<Header>,
    settled: bool,
    failed: bool,
}

enum Step {
    Send(Replica, Kind),
    Wait,
    Skip,
    Fail,
}

pub struct RetransmitQueue {
    origin: Origin,
    slots: VecDeque<(Fragment, [Leg; 2])>,
    /// Legs retired so far, and those of `slots` that the cursor has passed.
    retired: usize,
    cursor: usize,
    next_numbers: [u32; MAX_NODES],
    since: Ticks,
    expiries: u64,
}

fn plan(
    node_config: &NodeConfig,
    fragment: &Fragment,
    second: bool,
    first_is_settled: bool,
) -> Step {
    let [home, mirror] = node_config.routes[fragment.region].copies;
    let reading = fragment.kind == Kind::Read;
    let mirror_leads = home.standing != Standing::Current
        || mirror.standing == Standing::Current
            && node_config.node == if reading { mirror.node } else { home.node };
    let (leader, follower) = if mirror_leads { (mirror, home) } else { (home, mirror) };
    let may_repair =
        follower.standing == Standing::Behind && author(node_config.epoch) == node_config.node;
    if node_config.gave_up
        || !node_config.hosting
        || leader.standing != Standing::Current
        || fragment.repair && !may_repair
    {
        return Step::Fail;
    }
    match (second, follower.standing) {
        (false, _) if fragment.repair => Step::Skip,
        (false, _) => Step::Send(leader, fragment.kind),
        (true, Standing::Absent) => Step::Skip,
        (true, _) if fragment.repair => Step::Send(follower, fragment.kind),
        (true, _) if reading => Step::Send(follower, Kind::Confirm),
        (true, Standing::Behind) if !first_is_settled => Step::Wait,
        (true, _) => Step::Send(follower, fragment.kind),
    }
}

impl RetransmitQueue {
    pub fn new(origin: Origin) -> Self {
        let (slots, retired, cursor, next_numbers, since, expiries) = Default::default();
        Self { origin, slots, retired, cursor, next_numbers, since, expiries }
    }

    fn capacity(&self) -> usize {
        if self.origin == Origin::Reads { READ_SLOTS } else { WRITE_SLOTS }
    }

    pub fn has_room(&self) -> bool {
        self.slots.len() < self.capacity()
    }

    pub fn take(&mut self, now: Ticks, fragment: Fragment) {
        if self.slots.is_empty() {
            (self.since, self.expiries) = (now, 0);
        }
        self.slots.push_back((fragment, Default::default()));
    }

    pub fn restart(&mut self, now: Ticks) {
        self.slots.iter_mut().for_each(|(_, legs)| *legs = Default::default());
        (self.cursor, self.next_numbers, self.since, self.expiries) = (0, [0; _], now, 0);
    }

    pub fn deadline(&self, node_config: &NodeConfig) -> Option<Ticks> {
        (!self.slots.is_empty())
            .then_some(self.since + (node_config.timeout << self.expiries.min(DOUBLINGS)))
    }

    /// Goes back to the oldest leg if its time is up, and returns whether to give up.
    pub fn check_time(&mut self, now: Ticks, node_config: &NodeConfig) -> bool {
        if self.deadline(node_config).is_none_or(|deadline| now < deadline) {
            return false;
        }
        (self.cursor, self.since, self.expiries) = (0, now, (self.expiries + 1) % ATTEMPTS);
        self.expiries == 0
    }

    /// The next packet to send, its data, and whether it has been sent before.
    pub fn next_packet(
        &mut self,
        now: Ticks,
        node_config: &NodeConfig,
    ) -> Option<(Header, Vec<u8>, bool)> {
        let tokens = 2 * self.capacity();
        if !node_config.serving && !node_config.gave_up {
            return None;
        }
        loop {
            let (fragment, legs) = self
                .slots
                .get_mut(self.cursor / 2)
                .filter(|(fragment, _)| fragment.ready <= now)?;
            let step = plan(node_config, fragment, self.cursor % 2 == 1, legs[0].settled);
            let (leg, token) = (&mut legs[self.cursor % 2], (self.retired + self.cursor) % tokens);
            match step {
                _ if leg.settled => {}
                Step::Wait => return None,
                Step::Skip => leg.settled = true,
                Step::Fail => (leg.settled, leg.failed) = (true, true),
                Step::Send(copy, kind) => {
                    let (is_repeat, next_number) =
                        (leg.sent.is_some(), &mut self.next_numbers[copy.node]);
                    let header = *leg.sent.get_or_insert_with(|| Header {
                        address: u64::from(copy.line) * LINE_BYTES + fragment.address,
                        length: fragment.length,
                        skew: fragment.offset as u64 % 16,
                        token,
                        origin: self.origin,
                        kind,
                        number: std::mem::replace(next_number, next_number.wrapping_add(1)),
                        epoch: node_config.epoch,
                        node: copy.node,
                    });
                    (self.cursor, self.since) = (self.cursor + 1, now);
                    return Some((
                        header,
                        if kind == Kind::Write { fragment.data.clone() } else { Vec::new() },
                        is_repeat,
                    ));
                }
            }
            self.cursor += 1;
        }
    }

    pub fn answer(&mut self, now: Ticks, header: Header, payload: &[u8]) {
        let place = header.token.wrapping_sub(self.retired) % (2 * self.capacity());
        let Some((fragment, legs)) = self.slots.get_mut(place / 2) else { return };
        let leg = &mut legs[place % 2];
        if leg.settled || leg.sent.is_none_or(|sent| Header { kind: header.kind, ..sent } != header)
        {
            return;
        }
        if header.kind == Kind::Data {
            fragment.data = payload[header.skew as usize..][..header.length as usize].to_vec();
        }
        (leg.settled, self.since, self.expiries) = (true, now, 0);
    }

    /// The oldest fragment, once it is through, and whether it failed.
    pub fn retire(&mut self) -> Option<(Fragment, bool)> {
        self.slots
            .front()
            .filter(|(_, legs)| self.cursor > 1 && legs.iter().all(|leg| leg.settled))?;
        (self.retired, self.cursor, self.expiries) = (self.retired + 2, self.cursor - 2, 0);
        self.slots.pop_front().map(|(fragment, legs)| (fragment, legs.iter().any(|leg| leg.failed)))
    }
}
