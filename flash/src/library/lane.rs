//! The work that waits for one die. A die has one command in the device at a time, so that a read can pass
//! programs that have not begun, and a command that fails can simply be sent again.

use std::collections::VecDeque;

use moneta_abi::nand::Request;

/// One command, or reads or programs of a block's consecutive pages.
pub struct Job {
    /// `None` for the call that is waiting.
    pub token: Option<u64>,
    /// The next command, with the tenant's number for the block.
    pub request: Request,
    /// All that it programs, or what it has read so far.
    pub data: Vec<u8>,
    pub done: usize,
    pub bytes: usize,
    pub started_ns: u64,
    /// How often its next command has been sent again.
    pub retries: u32,
}

impl Job {
    pub fn new(
        token: Option<u64>,
        request: Request,
        data: Vec<u8>,
        bytes: usize,
        started_ns: u64,
    ) -> Self {
        Self { token, request, data, done: 0, bytes, started_ns, retries: 0 }
    }

    /// What its next command programs.
    pub fn given(&self) -> &[u8] {
        self.data.get(self.done..self.done + self.request.given_bytes()).unwrap_or_default()
    }

    /// Takes what its command returned. Returns whether it has another.
    pub fn advance(&mut self, returned: Vec<u8>, page_bytes: u32) -> bool {
        self.done += self.request.given_bytes() + returned.len();
        if self.data.is_empty() {
            self.data = returned
        } else {
            self.data.extend(returned)
        }
        let left = self.bytes.saturating_sub(self.done) as u32;
        self.retries = 0;
        self.request = match self.request {
            Request::Read { block, page, .. } if left > 0 => {
                Request::Read { block, page: page + 1, column: 0, length: left.min(page_bytes) }
            }
            Request::Program { block, page, length } if left > 0 => {
                Request::Program { block, page: page + 1, length }
            }
            _ => return false,
        };
        true
    }

    fn is_read(&self) -> bool {
        matches!(self.request, Request::Read { .. } | Request::State { .. })
    }
}

#[derive(Default)]
pub struct Lane {
    /// Reads that need nothing in `ordered` to end first.
    reads: VecDeque<Job>,
    ordered: VecDeque<Job>,
    /// Which of the two has the job whose command was chosen last.
    chose_read: bool,
    /// It has a command in the device, or is waiting for room there.
    pub is_active: bool,
}

impl Lane {
    pub fn push(&mut self, job: Job) {
        let may_pass = job.is_read() && !has_block(&self.ordered, job.request.block());
        (if may_pass { &mut self.reads } else { &mut self.ordered }).push_back(job);
    }

    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.ordered.is_empty()
    }

    /// The bytes that it has yet to move.
    pub fn load(&self) -> usize {
        self.reads.iter().chain(&self.ordered).map(|job| job.bytes - job.done + 1).sum()
    }

    /// The two queues take turns, a command each. A read that came first is never passed on its own block.
    pub fn choose(&mut self) {
        let is_held = |job: &Job| has_block(&self.reads, job.request.block());
        self.chose_read = !self.reads.is_empty()
            && (!self.chose_read || self.ordered.front().is_none_or(is_held));
    }

    fn chosen_queue(&mut self) -> &mut VecDeque<Job> {
        if self.chose_read { &mut self.reads } else { &mut self.ordered }
    }

    pub fn chosen(&mut self) -> &mut Job {
        self.chosen_queue().front_mut().expect("an active lane has a job")
    }

    pub fn pop_chosen(&mut self) -> Job {
        self.chosen_queue().pop_front().expect("an active lane has a job")
    }
}

fn has_block(jobs: &VecDeque<Job>, block: u32) -> bool {
    jobs.iter().any(|job| job.request.block() == block)
}
