//! The commands that wait for each die, and for each other.

use std::collections::VecDeque;

use super::layout::Ppn;

/// Commands are numbered in order, through the whole life of a volume.
pub type CommandId = u64;
/// The commands of one request.
pub type Group = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Read,
    ReadSpare,
    Program,
    /// A program that, like an erase, must not reach the flash before any earlier one.
    Commit,
    /// Of what the command before it read, with changes.
    Reprogram,
    /// The same with none.
    Copy,
    /// Of the page's block.
    Erase,
    /// The same for a block that was empty before its die's last `Erase`. That has done the waiting for it.
    Reclaim,
}

impl Action {
    #[inline(always)]
    pub fn is_erase(self) -> bool {
        matches!(self, Self::Erase | Self::Reclaim)
    }
}

#[derive(Clone, Copy)]
pub struct Command {
    pub id: CommandId,
    pub action: Action,
    pub page: Ppn,
    pub group: Option<Group>,
}

#[derive(Clone, Copy)]
enum Entry {
    Run(Command),
    /// Until a command of another die has ended.
    Await(usize, CommandId),
}

#[derive(Default)]
struct Die {
    /// The first is running, or waiting for another die.
    queue: VecDeque<Entry>,
    /// All its commands below this have ended.
    ended: CommandId,
    /// Its last program that another die's erase must wait for.
    last_guard: Option<CommandId>,
    /// The set of dies that are waiting for it.
    waiters: u64,
}

pub struct Queues {
    dies: Vec<Die>,
    /// The die of the last command.
    last_die: usize,
    len: usize,
}

impl Queues {
    pub fn new(dies: usize) -> Self {
        Self { dies: (0..dies).map(|_| Die::default()).collect(), last_die: 0, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The oldest command that has not ended.
    pub fn oldest(&self) -> Option<CommandId> {
        let id =
            |entry: &Entry| if let Entry::Run(command) = entry { Some(command.id) } else { None };
        self.dies.iter().filter_map(|die| die.queue.iter().find_map(id)).min()
    }

    pub fn has_ended(&self, die: usize, id: CommandId) -> bool {
        self.dies[die].ended > id
    }

    /// Returns whether the die was idle.
    #[inline(always)]
    pub fn push(&mut self, die: usize, command: Command) -> bool {
        let was_idle = self.dies[die].queue.is_empty();
        let source = std::mem::replace(&mut self.last_die, die);
        match command.action {
            Action::Read | Action::ReadSpare | Action::Reclaim => {}
            // Its own die's order keeps it ahead of its source's erase.
            Action::Copy if source == die => {}
            Action::Erase => self.await_programs(die),
            Action::Commit => {
                self.await_programs(die);
                self.dies[die].last_guard = Some(command.id);
            }
            action => {
                if action != Action::Program && source != die {
                    self.dies[die].queue.push_back(Entry::Await(source, command.id - 1));
                }
                self.dies[die].last_guard = Some(command.id);
            }
        }
        self.dies[die].queue.push_back(Entry::Run(command));
        self.len += 1;
        was_idle
    }

    /// Any earlier program may hold what replaces the pages that an erase destroys.
    fn await_programs(&mut self, die: usize) {
        for other in (0..self.dies.len()).filter(|&other| other != die) {
            if let Some(id) = self.dies[other].last_guard.filter(|&id| !self.has_ended(other, id)) {
                self.dies[die].queue.push_back(Entry::Await(other, id));
            }
        }
    }

    /// The command that an idle die may start now.
    #[inline(always)]
    pub fn ready(&mut self, die: usize) -> Option<Command> {
        loop {
            match *self.dies[die].queue.front()? {
                Entry::Run(command) => return Some(command),
                Entry::Await(other, id) if self.has_ended(other, id) => {
                    self.dies[die].queue.pop_front()
                }
                Entry::Await(other, _) => {
                    self.dies[other].waiters |= 1 << die;
                    return None;
                }
            };
        }
    }

    #[inline(always)]
    pub fn running(&self, die: usize) -> Command {
        let Some(&Entry::Run(command)) = self.dies[die].queue.front() else {
            unreachable!("a die that ends a command was running one")
        };
        command
    }

    /// Ends a die's running command. Returns the set of dies that may now have one ready.
    #[inline(always)]
    pub fn pop(&mut self, index: usize, id: CommandId) -> u64 {
        let die = &mut self.dies[index];
        die.queue.pop_front();
        die.ended = id + 1;
        self.len -= 1;
        std::mem::take(&mut die.waiters) | 1 << index
    }
}
