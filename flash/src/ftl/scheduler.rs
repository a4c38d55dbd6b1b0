//! Runs an FTL's commands. The FTL decides everything when a request arrives, and its commands then wait here,
//! in a queue for each die. So its decisions never depend on timing, and the dies work at the same time.

use std::collections::HashMap;

use moneta_abi::nand::{Fault, Outcome, Request};

use super::closed_form::ClosedForm;
use super::contents::Contents;
use super::counts::Counts;
use super::layout::{Layout, Ppn};
use super::port::{Event, Port};
use super::queues::{Action, Command, CommandId, Group, Queues};
use super::replacement::{Replacement, Spares};
use crate::Error;

/// The FTL waits when this many commands have not ended.
const WINDOW: usize = 1 << 15;
const READ_BATCH: usize = 2048;

#[derive(Default)]
struct Die {
    /// What the program at the head of the queue stores.
    data: Vec<u8>,
    replacement: Option<Replacement>,
    /// An estimate from the media's times alone, so it is the same on every port.
    busy_until_ns: u64,
}

/// Why no more commands run. They are then dropped, so that an FTL needs no error paths.
pub enum Halt {
    /// A block failed, and its die has no spare.
    WornOut,
    Failed(Error),
}

pub struct Scheduler {
    pub port: Port,
    pub layout: Layout,
    pub counts: Counts,
    pub spares: Spares,
    pub halt: Option<Halt>,
    /// The group that new commands join, and when their request arrived.
    pub group: Option<Group>,
    pub arrival_ns: u64,
    /// The groups whose last command has ended, and when.
    pub ended: Vec<(Group, u64)>,
    /// Reads and programs are left out, for preconditioning with no data.
    pub only_erases: bool,
    /// Every command below this had ended at the last flush.
    pub flushed: CommandId,
    next_id: CommandId,
    queues: Queues,
    /// While the port has one, it takes the place of the queues, and groups are reported before they end.
    closed_form: Option<ClosedForm>,
    dies: Vec<Die>,
    /// For each group, its commands that have not ended.
    remaining: Vec<u32>,
    contents: HashMap<CommandId, Contents>,
    /// `None` for a read that failed.
    reads: HashMap<CommandId, Option<Vec<u8>>>,
    /// Of a read, a program and an erase.
    usual_ns: [u64; 3],
}

impl Scheduler {
    pub fn new(mut port: Port, layout: Layout) -> Self {
        let has_closed_form = port.as_timing().is_some_and(|timing| timing.has_closed_form());
        let spec = port.spec();
        let on_bus = |times| (spec.mean_ns(times) + spec.bus_ns(u64::MAX)) as u64;
        let timing = spec.timing;
        Self {
            usual_ns: [on_bus(timing.read_ns), on_bus(timing.program_ns), timing.erase_ns.into()],
            port,
            layout,
            counts: Counts::default(),
            spares: Spares::default(),
            halt: None,
            group: None,
            arrival_ns: 0,
            ended: Vec::new(),
            only_erases: false,
            flushed: 0,
            next_id: 0,
            queues: Queues::new(layout.dies()),
            closed_form: has_closed_form.then(|| ClosedForm::new(layout.dies())),
            dies: (0..layout.dies()).map(|_| Die::default()).collect(),
            remaining: Vec::new(),
            contents: HashMap::new(),
            reads: HashMap::new(),
        }
    }

    #[inline]
    pub fn next_id(&self) -> CommandId {
        self.next_id
    }

    pub fn is_idle(&self) -> bool {
        self.queues.len() == 0
    }

    /// While it is idle, makes the numbers go on from those that the media has.
    pub fn number_from(&mut self, id: CommandId) {
        self.next_id = self.next_id.max(id);
    }

    /// When the commands so far should have ended.
    pub fn busy_until_ns(&self) -> u64 {
        self.dies.iter().map(|die| die.busy_until_ns).max().unwrap_or(0)
    }

    /// While it is idle, forgets the estimates of past work.
    pub fn reset_estimates(&mut self) {
        self.arrival_ns = self.port.now_ns();
        self.dies.iter_mut().for_each(|die| die.busy_until_ns = 0);
    }

    /// Until `close_group`, new commands join this group.
    #[inline]
    pub fn open_group(&mut self, group: Group) {
        self.closed_form.iter_mut().for_each(|form| form.group_ends = 0);
        if self.remaining.len() <= group as usize {
            self.remaining.resize(group as usize + 1, 0);
        }
        (self.group, self.remaining[group as usize]) = (Some(group), 1);
    }

    /// Returns when the group ends, if that is known already. Otherwise `ended` will have it.
    #[inline]
    pub fn close_group(&mut self) -> Option<u64> {
        // After a halt, some of its commands may have been dropped.
        let group = self.group.take().filter(|_| self.halt.is_none())?;
        let computed_ns = self.closed_form.as_ref().map_or(0, |form| form.group_ends);
        self.leave(group).then(|| self.port.now_ns().max(computed_ns))
    }

    /// Returns whether that was the last of the group.
    #[inline(always)]
    fn leave(&mut self, group: Group) -> bool {
        self.remaining[group as usize] -= 1;
        self.remaining[group as usize] == 0
    }

    /// Queues a program. `contents` is called only if the port has data.
    #[inline]
    pub fn add_program(
        &mut self,
        action: Action,
        page: Ppn,
        contents: impl FnOnce(&Self) -> Contents,
    ) {
        if self.port.has_data() && self.halt.is_none() {
            self.contents.insert(self.next_id(), contents(self));
        }
        self.add(action, page);
    }

    /// Queues a read or an erase. A read's data must be taken, or be followed by a program of it.
    #[inline(always)]
    pub fn add(&mut self, action: Action, page: Ppn) -> CommandId {
        let id = self.next_id;
        if self.only_erases && !action.is_erase() || self.halt.is_some() {
            return id;
        }
        self.next_id += 1;
        let index = self.layout.die_of(self.layout.split(page).0);
        let die = &mut self.dies[index];
        die.busy_until_ns = die.busy_until_ns.max(self.arrival_ns)
            + match action {
                Action::Read | Action::ReadSpare => self.usual_ns[0],
                Action::Erase | Action::Reclaim => self.usual_ns[2],
                _ => self.usual_ns[1],
            };
        if !self.compute(index, action, page) {
            self.enqueue(index, Command { id, action, page, group: self.group });
        }
        id
    }

    /// Returns whether the closed form has taken the command.
    #[inline(always)]
    fn compute(&mut self, die: usize, action: Action, page: Ppn) -> bool {
        let (Some(form), Some(timing)) = (&mut self.closed_form, self.port.as_timing()) else {
            return false;
        };
        let (block, page) = self.layout.split(page);
        let (count, length_ns) = match action {
            Action::Read | Action::ReadSpare => {
                (&mut self.counts.pages_read, Some(timing.transfer_ns(page, false)))
            }
            Action::Erase | Action::Reclaim => {
                (&mut self.counts.erases, timing.erase_safely(block))
            }
            _ => (&mut self.counts.pages_programmed, Some(timing.transfer_ns(page, true))),
        };
        match length_ns {
            Some(length_ns) => {
                *count += 1;
                form.push(die, action, timing.now_ns(), length_ns);
            }
            None => {
                self.drain();
                self.closed_form = None;
            }
        }
        length_ns.is_some()
    }

    fn enqueue(&mut self, die: usize, command: Command) {
        command.group.inspect(|&group| self.remaining[group as usize] += 1);
        if self.queues.push(die, command) {
            self.start(die);
        }
        while self.queues.len() >= WINDOW && self.step(u64::MAX) {}
    }

    /// Reads a page, and waits for it.
    pub fn read_now(&mut self, page: Ppn) -> Option<Vec<u8>> {
        let (die, id) =
            (self.layout.die_of(self.layout.split(page).0), self.add(Action::Read, page));
        if let Some(form) = &self.closed_form {
            self.run_until(form.last_end());
        }
        while id < self.next_id && !self.queues.has_ended(die, id) && self.step(u64::MAX) {}
        if self.port.has_data() { self.take_read(id) } else { Some(Vec::new()) }
    }

    /// What a read that has ended returned. `None` if it failed.
    pub fn take_read(&mut self, id: CommandId) -> Option<Vec<u8>> {
        self.reads.remove(&id).flatten()
    }

    pub fn run_until(&mut self, deadline_ns: u64) {
        while self.step_inline(deadline_ns) {}
    }

    pub fn drain(&mut self) {
        self.run_until(self.closed_form.as_ref().map_or(u64::MAX, ClosedForm::idle_at));
    }

    /// Makes every command so far survive a power cut, and a crash of the host.
    pub fn flush(&mut self) {
        self.drain();
        if self.halt.is_none() {
            self.flush_ended();
        }
    }

    fn flush_ended(&mut self) {
        match self.port.flush() {
            Ok(()) => self.flushed = self.queues.oldest().unwrap_or(self.next_id),
            Err(error) => self.halt = Some(Halt::Failed(error)),
        }
    }

    /// After a halt, lets the running commands end and forgets all others, as a power cut would.
    pub fn restart(&mut self) -> crate::Result<()> {
        while self.port.next_event(u64::MAX)?.is_some() {}
        self.port.flush()?;
        self.queues = Queues::new(self.dies.len());
        self.contents.clear();
        self.reads.clear();
        self.dies.fill_with(Die::default);
        (self.spares, self.halt) = Default::default();
        Ok(())
    }

    /// Fails if it has halted.
    #[inline]
    pub fn check(&mut self) -> crate::Result<()> {
        match &mut self.halt {
            None => Ok(()),
            Some(Halt::WornOut) => Err(moneta_block::Error::WornOut.into()),
            Some(Halt::Failed(error)) => {
                let for_later = moneta_driver::Error::Stopped(match error {
                    Error::Device(moneta_driver::Error::Stopped(reason)) => reason.clone(),
                    _ => error.to_string(),
                });
                Err(std::mem::replace(error, for_later.into()))
            }
        }
    }

    /// Reads some pages, on all dies at once. `on_read` gets each in order, or `None` if it cannot be read.
    pub fn read_each(
        &mut self,
        action: Action,
        pages: impl IntoIterator<Item = Ppn>,
        mut on_read: impl FnMut(Ppn, Option<Vec<u8>>),
    ) -> crate::Result<()> {
        let mut pages = pages.into_iter().peekable();
        while pages.peek().is_some() {
            let batch = pages.by_ref().take(READ_BATCH);
            let reads: Vec<_> = batch.map(|page| (page, self.add(action, page))).collect();
            self.drain();
            self.check()?;
            reads.into_iter().for_each(|(page, id)| on_read(page, self.take_read(id)));
        }
        Ok(())
    }

    /// Handles the next command to end by the deadline. Returns whether there was one.
    pub fn step(&mut self, deadline_ns: u64) -> bool {
        self.step_inline(deadline_ns)
    }

    #[inline(always)]
    fn step_inline(&mut self, deadline_ns: u64) -> bool {
        let event = match self.port.as_timing() {
            _ if self.halt.is_some() => None,
            Some(timing) => timing.next_event(deadline_ns),
            None => self.next_event(deadline_ns),
        };
        let Some(event) = event else { return false };
        self.finish(event);
        true
    }

    #[inline(never)]
    fn next_event(&mut self, deadline_ns: u64) -> Option<Event> {
        self.port.next_event(deadline_ns).unwrap_or_else(|error| {
            self.halt = Some(Halt::Failed(error));
            None
        })
    }

    fn request(&self, Command { action, page, .. }: Command) -> Request {
        let ((block, page), geometry) = (self.layout.split(page), self.layout.geometry);
        let (block, length) = (self.spares.physical(block), geometry.raw_page_bytes());
        match action {
            Action::Read => Request::Read { block, page, column: 0, length },
            Action::ReadSpare => Request::Read {
                block,
                page,
                column: geometry.page_bytes,
                length: geometry.spare_bytes,
            },
            Action::Erase | Action::Reclaim => Request::Erase { block },
            _ => Request::Program { block, page, length },
        }
    }

    /// Starts an idle die's next command, if it may.
    #[inline(always)]
    fn start(&mut self, index: usize) {
        let Some(command) = self.queues.ready(index) else { return };
        let (block, page) = self.layout.split(command.page);
        // A replay spends most of its time here, so the timing model's usual commands go straight to it.
        match (self.port.as_timing(), command.action) {
            (Some(timing), Action::Read) => {
                self.counts.pages_read += 1;
                timing.read(index, page);
            }
            (Some(timing), Action::Program | Action::Reprogram | Action::Copy) => {
                self.counts.pages_programmed += 1;
                timing.program(index, self.spares.physical(block), page);
            }
            _ => {
                self.prepare(index, command.id, command.action);
                self.send(index, self.request(command));
            }
        }
    }

    #[inline(never)]
    fn prepare(&mut self, index: usize, id: CommandId, action: Action) {
        if matches!(action, Action::Erase | Action::Commit) && self.port.has_data() {
            // The host writes an image back in any order, so this could otherwise get there first.
            self.flush_ended();
        }
        if let Some(contents) = self.contents.remove(&id) {
            let source =
                matches!(action, Action::Reprogram | Action::Copy).then(|| self.take_read(id - 1));
            let geometry = self.layout.geometry;
            let [bytes, raw] =
                [geometry.page_bytes, geometry.raw_page_bytes()].map(|it| it as usize);
            self.dies[index].data = contents.build(source, bytes, raw);
        }
    }

    #[inline(never)]
    fn send(&mut self, index: usize, request: Request) {
        if self.halt.is_some() {
            return;
        }
        let count = match request {
            Request::Program { .. } => &mut self.counts.pages_programmed,
            Request::Read { .. } => &mut self.counts.pages_read,
            _ => &mut self.counts.erases,
        };
        *count += 1;
        let die = &self.dies[index];
        let data = die.replacement.as_ref().map_or(&die.data, |it| &it.data);
        let data = data.get(..request.given_bytes()).unwrap_or_default();
        if let Err(error) = self.port.start(index, request, data) {
            self.halt = Some(Halt::Failed(error));
        }
    }

    #[inline(always)]
    fn finish(&mut self, event: Event) {
        let (index, command) = (event.die, self.queues.running(event.die));
        let is_plain =
            matches!(event.outcome, Outcome::Ok) && self.dies[index].replacement.is_none();
        if (!is_plain || self.port.has_data()) && self.take_outcome(event, command) {
            return;
        }
        if let Some(group) = command.group.filter(|&group| self.leave(group)) {
            self.ended.push((group, self.port.now_ns()));
        }
        let mut dies = self.queues.pop(index, command.id);
        while dies != 0 {
            self.start(dies.trailing_zeros() as usize);
            dies &= dies - 1;
        }
    }

    /// Keeps a read's data, or deals with a failure. Returns whether the die is still busy with the command.
    #[inline(never)]
    fn take_outcome(&mut self, event: Event, command: Command) -> bool {
        let is_read = matches!(command.action, Action::Read | Action::ReadSpare);
        let is_unreadable = is_read && event.outcome == Outcome::Fault(Fault::Uncorrectable);
        if event.outcome != Outcome::Ok && !is_unreadable
            || self.dies[event.die].replacement.is_some()
        {
            return self.mend(event, command);
        } else if is_read {
            self.reads.insert(command.id, (!is_unreadable).then(|| self.port.take_data()));
        }
        false
    }

    /// Takes a command that has failed, or one of a replacement. Returns whether the die is still busy with that.
    #[cold]
    fn mend(&mut self, Event { die: index, outcome }: Event, command: Command) -> bool {
        let (block, page) = self.layout.split(command.page);
        let (failed, raw) = (self.spares.physical(block), self.layout.geometry.raw_page_bytes());
        let replacement = &mut self.dies[index].replacement;
        match outcome {
            // A checkpoint that fails is only not found, and the next mount scans.
            Outcome::Fault(Fault::ProgramFailed | Fault::EraseFailed | Fault::BadBlock)
                if self.layout.is_metadata(block) =>
            {
                return false;
            }
            Outcome::Fault(Fault::ProgramFailed | Fault::EraseFailed | Fault::BadBlock) => {
                self.counts.blocks_retired += 1;
                let Some(spare) = self.spares.replace(index, block) else {
                    self.halt = Some(Halt::WornOut);
                    return true;
                };
                match replacement {
                    Some(replacement) => replacement.restart(spare),
                    None if command.action.is_erase() => {}
                    None => *replacement = Some(Replacement::new(failed, spare, page)),
                }
            }
            Outcome::Ok | Outcome::Fault(Fault::Uncorrectable) if replacement.is_some() => {
                // A page that could not be read becomes padding, so reads of it still fail.
                let mut data = self.port.take_data();
                data.resize(if self.port.has_data() { raw as usize } else { 0 }, 0xff);
                replacement.take_if(|it| !it.advance(data));
            }
            _ => self.halt = Some(Halt::Failed(Error::Failed(self.request(command), outcome))),
        }
        let next = self.dies[index].replacement.as_ref().map(|it| it.request(raw));
        self.send(index, next.unwrap_or_else(|| self.request(command)));
        true
    }
}
