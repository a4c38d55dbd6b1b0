//! One channel's timing, step for step as the gateware's sequencer keeps it.

use moneta_abi::counters::{ControllerCounter, NandCounter};
use moneta_abi::link::{TICKS_PER_CYCLE, Ticks};
use moneta_abi::memory;
use moneta_abi::nand::Outcome;
use moneta_abi::registers::{NAND_MULTI_PLANE, NAND_SUSPEND};
use moneta_driver::BackendError;
use moneta_image::NandImage;

use super::engine::{Engine, Served};
use super::lanes::{Lanes, Phase};
use super::locator::{FlashOperation, Located};
use super::registers::Registers;
use crate::queues::{Core, Event, Index};
use crate::request::{Action, Segment};

/// From the choice of a lane to its engine's start, and from the engine's end to the next choice.
const BEFORE_CYCLES: u64 = 5;
const AFTER_CYCLES: u64 = 4;
/// What asking for a move and hearing of its end add to the link's time.
const MOVE_CYCLES: u64 = 50;
const REPORT_CYCLES: u64 = 8;

/// What the channels share.
pub struct Shared<'a> {
    pub core: &'a mut Core,
    pub image: &'a mut NandImage,
    pub registers: &'a mut Registers,
}

impl Shared<'_> {
    fn time(&self, cycles: u64) -> Ticks {
        if self.core.settings.is_instant() { 0 } else { cycles * TICKS_PER_CYCLE }
    }
}

pub struct Sequencer {
    channel: u32,
    lanes: Lanes,
    free_at: Ticks,
    /// The earliest event that it has asked for and not had.
    wakes_at: Option<Ticks>,
    /// The command that the engine is serving, and what has come of that.
    serving: Option<(Index, Located, Served)>,
    bus_since: Option<Ticks>,
    busy_since: Ticks,
}

impl Sequencer {
    pub fn new(channel: u32, dies: u32) -> Self {
        Self {
            channel,
            lanes: Lanes::new(dies),
            free_at: 0,
            wakes_at: None,
            serving: None,
            bus_since: None,
            busy_since: 0,
        }
    }

    pub fn enqueue(&mut self, now: Ticks, index: Index, command: Located, shared: &mut Shared) {
        if self.lanes.is_empty() {
            self.busy_since = now;
        }
        let may_suspend = command.operation.is_read() && shared.registers.is_on(NAND_SUSPEND);
        let lane = self.lanes.of(command.place.die, may_suspend);
        self.lanes.push(lane, index, command);
        self.wake_at(now.max(self.free_at), shared.core);
    }

    fn wake_at(&mut self, time: Ticks, core: &mut Core) {
        if self.wakes_at.is_none_or(|asked| time < asked) {
            self.wakes_at = Some(time);
            core.schedule(time, Event::FlashStep(self.channel));
        }
    }

    pub fn wake(&mut self, now: Ticks, shared: &mut Shared) -> Result<(), BackendError> {
        if shared.core.settings.is_instant() {
            // The clock stands at 0 then, whatever was due before the media changed.
            self.lanes.each.iter_mut().for_each(|lane| lane.due = 0);
            (self.free_at, self.wakes_at) = (0, None);
        }
        self.wakes_at.take_if(|asked| *asked <= now);
        if now >= self.free_at {
            let ended = match (self.serving.take(), self.lanes.choose(now)) {
                (Some((index, command, served)), _) => {
                    self.finish_serving(now, index, command, served, shared)
                }
                (None, Ok(lane)) => self.step(now + shared.time(BEFORE_CYCLES), lane, shared)?,
                (None, Err(next)) => {
                    next.into_iter().for_each(|time| self.wake_at(time, shared.core));
                    return Ok(());
                }
            };
            self.free_at =
                ended + if self.serving.is_none() { shared.time(AFTER_CYCLES) } else { 0 };
            self.count_load(ended, shared);
        }
        self.wake_at(self.free_at, shared.core);
        Ok(())
    }

    /// Adds to the counters of time, up to `now`.
    fn count_load(&mut self, now: Ticks, shared: &mut Shared) {
        let cycles = |since: Ticks| (now / TICKS_PER_CYCLE).saturating_sub(since / TICKS_PER_CYCLE);
        shared.registers.count(
            self.channel,
            NandCounter::BusCycles,
            self.bus_since.map_or(0, cycles),
        );
        self.bus_since = self
            .bus_since
            .map(|_| now)
            .filter(|_| self.serving.is_some() || self.lanes.bus_is_held());
        shared.core.counters.add_to(
            self.channel as usize,
            ControllerCounter::BusyCycles,
            cycles(self.busy_since),
        );
        self.busy_since = if self.lanes.is_empty() { Ticks::MAX } else { now };
    }

    /// Takes a lane one step further, or as far as the engine's move. Returns when that is.
    fn step(
        &mut self,
        now: Ticks,
        index: usize,
        shared: &mut Shared,
    ) -> Result<Ticks, BackendError> {
        (self.lanes.current, self.lanes.stays) = (index, true);
        let (lane, geometry) = (&self.lanes.each[index], shared.image.spec().geometry);
        let (phase, multi_plane) = (lane.phase, shared.registers.is_on(NAND_MULTI_PLANE));
        let next = if phase == Phase::Array {
            Some(lane.queue[0])
        } else {
            self.lanes.joiner(index, multi_plane, geometry.planes)
        };
        match (phase, next) {
            (Phase::Resting, _) => self.lanes.set_phase(index, Phase::Idle),
            (Phase::BusOut(outcome), _) => self.report(now, outcome, shared),
            (_, None) => self.close(now, shared),
            (_, Some((_, command))) if phase != Phase::Array && command.operation.is_read() => {
                let suspends = self.lanes.suspends(index) && lane.members == 0;
                shared.registers.count(self.channel, NandCounter::Suspensions, suspends.into());
                self.join(now, command, shared);
            }
            (_, Some((request, command))) => {
                let is_program = command.operation == FlashOperation::Program;
                let uses_bus = command.operation.is_read() || is_program && phase != Phase::Array;
                if uses_bus && self.lanes.bus_is_held() && phase != Phase::BusIn {
                    self.lanes.set_phase(index, Phase::AwaitingBus);
                    return Ok(now);
                } else if uses_bus {
                    self.lanes.each[index].due =
                        now + shared.registers.bus_time(&command, geometry);
                    self.bus_since.get_or_insert(now);
                }
                let tagged = *shared.core.request(request);
                let engine = Engine {
                    image: shared.image,
                    registers: shared.registers,
                    memory: shared.core.channels[tagged.channel].memory()?,
                    offset: memory::slice(tagged.tag),
                };
                let served = if phase == Phase::Array {
                    engine.end(command)
                } else {
                    engine.begin(command)
                }?;
                let moves_at = now + shared.time(served.cycles[0]);
                self.serving = Some((request, command, served));
                return Ok(moves_at);
            }
        }
        Ok(now)
    }

    fn finish_serving(
        &mut self,
        mut now: Ticks,
        request: Index,
        command: Located,
        served: Served,
        shared: &mut Shared,
    ) -> Ticks {
        let index = self.lanes.current;
        if served.moves && !shared.core.settings.is_instant() {
            now = moved_at(now, request, command, shared.core)
                + shared.time(MOVE_CYCLES + served.cycles[1]);
            let is_timed = shared.registers.bus_time(&command, shared.image.spec().geometry) != 0;
            let is_late = is_timed && now > self.lanes.each[index].due;
            shared.registers.count(self.channel, NandCounter::LateTransfers, is_late.into());
        }
        let lane = &self.lanes.each[index];
        match served.outcome {
            Some(outcome) if command.operation.is_read() => {
                self.lanes.set_phase(index, Phase::BusOut(outcome))
            }
            None => self.join(now, command, shared),
            Some(outcome) if lane.phase == Phase::Array || lane.members == 0 => {
                self.report(now, outcome, shared)
            }
            // Commands end in order, so this one fails again at the head of the next group.
            Some(_) => self.close(now, shared),
        }
        now
    }

    fn join(&mut self, now: Ticks, command: Located, shared: &mut Shared) {
        let (index, lane) = (self.lanes.current, &mut self.lanes.each[self.lanes.current]);
        shared.registers.count(
            self.channel,
            NandCounter::JoinedCommands,
            (lane.members != 0).into(),
        );
        lane.members += 1;
        if command.operation == FlashOperation::Program {
            self.lanes.set_phase(index, Phase::BusIn);
        } else if shared.registers.is_on(NAND_MULTI_PLANE) {
            self.lanes.set_phase(index, Phase::Joining);
        } else {
            self.close(now, shared);
        }
    }

    fn close(&mut self, now: Ticks, shared: &Shared) {
        let (_, first) = &self.lanes.each[self.lanes.current].queue[0];
        self.lanes.enter_array(self.lanes.current, now, shared.registers.array_time(first));
    }

    fn report(&mut self, now: Ticks, outcome: Outcome, shared: &mut Shared) {
        let (index, suspends) = (self.lanes.current, self.lanes.suspends(self.lanes.current));
        let lane = &mut self.lanes.each[index];
        let (request, command) = lane.queue.pop_front().expect("a lane that reports has a command");
        lane.ended += 1;
        self.lanes.stays = lane.members != 0;
        lane.members = lane.members.saturating_sub(1);
        let phase = match lane.members {
            0 if suspends => {
                lane.due = now + shared.registers.array_time(&command);
                Phase::Resting
            }
            0 => Phase::Idle,
            _ => Phase::Array,
        };
        self.lanes.set_phase(index, phase);
        shared.core.request(request).flash_outcome = Some(outcome);
        shared.core.finish(now + shared.time(REPORT_CYCLES), request);
    }
}

/// When the last of a command's data has left for the host, or come from it.
fn moved_at(now: Ticks, request: Index, command: Located, core: &mut Core) -> Ticks {
    let (offset, length) = (memory::slice(core.request(request).tag), command.length.into());
    if command.operation.is_read() {
        return core.timing.deliver(now, offset, length, false) - core.timing.flight();
    }
    let whole = Segment {
        action: Action::Write,
        controller: 0,
        line: 0,
        column: 0,
        length,
        offset,
        last: true,
    };
    let (_, _, last) = core.timing.fetch(now, &whole);
    last
}
