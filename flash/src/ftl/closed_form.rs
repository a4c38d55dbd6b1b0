//! When commands end, on the timing model with one die on each bus. It keeps the same order as `Queues`.

use super::queues::Action;

#[derive(Default)]
pub struct ClosedForm {
    /// For each die.
    free_at: Vec<u64>,
    /// The die and the end of the last command, and the latest end of a program that an erase must wait for.
    last: (usize, u64),
    guarded_until: u64,
    /// The latest end in the group that is open.
    pub group_ends: u64,
}

impl ClosedForm {
    pub fn new(dies: usize) -> Self {
        Self { free_at: vec![0; dies], ..Self::default() }
    }

    pub fn last_end(&self) -> u64 {
        self.last.1
    }

    pub fn idle_at(&self) -> u64 {
        self.free_at.iter().copied().max().unwrap_or(0)
    }

    #[inline(always)]
    pub fn push(&mut self, die: usize, action: Action, now_ns: u64, length_ns: u64) {
        let (awaited, is_guard) = match action {
            Action::Read | Action::ReadSpare | Action::Reclaim => (0, false),
            Action::Program => (0, true),
            Action::Commit => (self.guarded_until, true),
            Action::Reprogram => (self.last.1, true),
            Action::Copy => (self.last.1, self.last.0 != die),
            Action::Erase => (self.guarded_until, false),
        };
        let end = self.free_at[die].max(now_ns).max(awaited) + length_ns;
        (self.free_at[die], self.last) = (end, (die, end));
        self.guarded_until = self.guarded_until.max(if is_guard { end } else { 0 });
        self.group_ends = self.group_ends.max(end);
    }
}
