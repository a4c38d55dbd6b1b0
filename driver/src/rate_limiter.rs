//! Moves clients' doorbells from their slots to the BAR.
//!
//! A client can refill its slots without end, and a status word proves nothing, since the client can
//! write that too. So the relay spends at most a fixed share of the link on doorbells, and deals it
//! out to the channels in turn.

use std::collections::{BTreeMap, VecDeque};

use moneta_abi::{ChannelId, Tag, registers};

use crate::channel::Channel;
use crate::{Backend, Clock};

/// One doorbell in this time is a quarter of the reference link, and five times its rate of 512-byte
/// requests.
const DOORBELL_NS: u64 = 64;
/// This many can go at once after a pause.
const BURST: u64 = Tag::COUNT as u64;

#[derive(Default)]
pub(crate) struct RateLimiter {
    /// The relayed channels, the next to be served first.
    order: VecDeque<ChannelId>,
    /// The time up to which the budget has been spent.
    spent_until_ns: u64,
    is_spent: bool,
    /// Doorbells relayed since this was last cleared.
    pub count: u32,
}

impl RateLimiter {
    pub fn add(&mut self, channel: ChannelId) {
        self.order.push_back(channel);
    }

    pub fn remove(&mut self, channel: ChannelId) {
        self.order.retain(|&other| other != channel);
    }

    pub fn channels(&self) -> impl Iterator<Item = &ChannelId> {
        self.order.iter()
    }

    /// Relays until no slot is full or the budget is spent. Returns whether some may be left.
    pub fn relay(
        &mut self,
        channels: &mut BTreeMap<ChannelId, Channel>,
        backend: &mut dyn Backend,
    ) -> bool {
        // An idle relay does not read the clock, which would slow its answer to the next doorbell.
        let mut now_ns = self.is_spent.then(|| backend.now_ns());
        let mut found_empty = 0;
        while found_empty < self.order.len() {
            self.is_spent =
                now_ns.is_some_and(|now_ns| self.spent_until_ns >= now_ns + BURST * DOORBELL_NS);
            if self.is_spent {
                return true;
            }
            let channel = self.order[0];
            self.order.rotate_left(1);
            let state = channels.get_mut(&channel).expect("relayed channels are open");
            if let Some((tag, command)) = state.take_doorbell() {
                let now_ns = *now_ns.get_or_insert_with(|| backend.now_ns());
                let waited_ns =
                    if backend.clock() == Clock::Wall { state.waited_ns(tag) } else { 0 };
                state.note_rung(tag, command, now_ns.saturating_sub(waited_ns));
                backend.store_late(registers::doorbell(channel, tag), command.0, waited_ns);
                self.spent_until_ns = self.spent_until_ns.max(now_ns) + DOORBELL_NS;
                (found_empty, self.count) = (0, self.count.saturating_add(1));
            } else {
                found_empty += 1;
            }
        }
        false
    }
}
