//! One channel's dies, as the gateware's lanes: a queue for each die, and another for the reads that may
//! suspend it.

use std::collections::VecDeque;

use moneta_abi::link::Ticks;
use moneta_abi::nand::Outcome;

use super::locator::{FlashOperation, Located};
use crate::queues::Index;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Idle,
    Joining,
    AwaitingBus,
    BusIn,
    Array,
    /// It has the read's outcome.
    BusOut(Outcome),
    Resting,
}

#[derive(Default)]
pub struct Lane {
    pub queue: VecDeque<(Index, Located)>,
    /// How many at the head of the queue are running as one.
    pub members: usize,
    pub phase: Phase,
    pub due: Ticks,
    /// The commands that have ended, and those of the die's reads that must have before the next starts.
    pub ended: u64,
    awaited: u64,
}

impl Lane {
    fn is_active(&self) -> bool {
        !matches!(self.phase, Phase::Idle | Phase::Resting)
    }
}

pub struct Lanes {
    /// Those for reads are the second half.
    pub each: Vec<Lane>,
    /// The lane that was served last, and whether it may go on.
    pub current: usize,
    pub stays: bool,
}

impl Lanes {
    pub fn new(dies: u32) -> Self {
        Self { each: (0..2 * dies).map(|_| Lane::default()).collect(), current: 0, stays: false }
    }

    pub fn of(&self, die: u32, may_suspend: bool) -> usize {
        die as usize + usize::from(may_suspend) * self.each.len() / 2
    }

    fn is_for_reads(&self, lane: usize) -> bool {
        lane >= self.each.len() / 2
    }

    /// The same die's.
    fn other(&self, lane: usize) -> usize {
        (lane + self.each.len() / 2) % self.each.len()
    }

    pub fn is_empty(&self) -> bool {
        self.each.iter().all(|lane| lane.queue.is_empty())
    }

    pub fn bus_is_held(&self) -> bool {
        self.each.iter().any(|lane| matches!(lane.phase, Phase::BusIn | Phase::BusOut(_)))
    }

    /// Whether a lane is for reads, and its die has a program or an erase in the array.
    pub fn suspends(&self, lane: usize) -> bool {
        self.is_for_reads(lane) && self.each[self.other(lane)].phase == Phase::Array
    }

    /// The command after a lane's group, if it may join it.
    pub fn joiner(&self, index: usize, multi_plane: bool, planes: u32) -> Option<(Index, Located)> {
        let lane = &self.each[index];
        let &(request, next) = lane.queue.get(lane.members)?;
        let is_behind_reads =
            !self.is_for_reads(index) && !self.each[self.other(index)].queue.is_empty();
        let is_alike = |(_, member): &(Index, Located)| {
            multi_plane
                && !is_behind_reads
                && (member.operation, member.page) == (next.operation, next.page)
                && !matches!(next.operation, FlashOperation::State | FlashOperation::Assign(_))
                && member.place.block % planes != next.place.block % planes
        };
        lane.queue.iter().take(lane.members).all(is_alike).then_some((request, next))
    }

    pub fn push(&mut self, index: usize, request: Index, command: Located) {
        if self.each[index].queue.is_empty() {
            self.await_reads(index);
        }
        self.each[index].queue.push_back((request, command));
    }

    fn await_reads(&mut self, index: usize) {
        let reads = &self.each[self.other(index)];
        self.each[index].awaited = reads.ended + reads.queue.len() as u64;
    }

    pub fn set_phase(&mut self, index: usize, phase: Phase) {
        self.each[index].phase = phase;
        self.await_reads(index);
    }

    /// Starts the time of a lane's group in the array. A read's is lost to whatever it suspends.
    pub fn enter_array(&mut self, index: usize, now: Ticks, time: Ticks) {
        let other = self.other(index);
        if self.suspends(index) && self.each[other].due > now {
            self.each[other].due += time;
        }
        self.each[index].due = now + time;
        self.set_phase(index, Phase::Array);
    }

    /// From when a lane wants a turn, if nothing else changes.
    fn wants_from(&self, index: usize, bus_is_held: bool) -> Option<Ticks> {
        let (own, other) = (&self.each[index], &self.each[self.other(index)]);
        let is_read = || own.queue[0].1.operation.is_read();
        match own.phase {
            Phase::Idle if own.queue.is_empty() => None,
            Phase::Idle if self.is_for_reads(index) => {
                let is_awaited = other.phase == Phase::Idle && own.ended < other.awaited;
                (other.phase == Phase::Array || other.queue.is_empty() || is_awaited).then_some(0)
            }
            Phase::Idle => (!other.is_active() && other.ended >= own.awaited).then_some(0),
            Phase::Joining => Some(0),
            Phase::AwaitingBus => (!bus_is_held).then_some(0),
            Phase::Resting if other.phase != Phase::Array => Some(0),
            Phase::Array if bus_is_held && is_read() => None,
            _ => Some(own.due),
        }
    }

    /// The lane to serve now, or else when to look again.
    pub fn choose(&self, now: Ticks) -> Result<usize, Option<Ticks>> {
        let (count, bus_is_held) = (self.each.len(), self.bus_is_held());
        let is_starting = matches!(self.each[self.current].phase, Phase::Idle | Phase::Joining);
        let staying = (self.stays && is_starting).then_some(self.current);
        let mut in_turn =
            staying.into_iter().chain((1..=count).map(|after| (self.current + after) % count));
        let chosen = in_turn
            .find(|&lane| self.wants_from(lane, bus_is_held).is_some_and(|from| from <= now));
        chosen.ok_or_else(|| (0..count).filter_map(|lane| self.wants_from(lane, bus_is_held)).min())
    }
}
