//! The read-to-clear registers of completion by interrupt.

use std::collections::VecDeque;

use moneta_abi::registers::{
    CHANNEL_STATUS, ERROR_QUEUE, INTERRUPT_CAUSE, error_queue, interrupt_cause,
};
use moneta_abi::{ChannelId, Status, Tag, status_word};

pub struct Interrupts {
    tags: Vec<u64>,
    channels: [u64; CHANNEL_STATUS.count],
    /// The driver empties it at each interrupt, so it holds at most one poll's completions.
    errors: VecDeque<u64>,
    /// An interrupt has been raised since the cause was last read.
    signalled: bool,
}

impl Interrupts {
    pub fn new() -> Self {
        Self {
            tags: vec![0; ChannelId::LIMIT],
            channels: [0; _],
            errors: VecDeque::new(),
            signalled: false,
        }
    }

    /// Records a completion's status word, and returns whether it raises an interrupt.
    pub fn post(&mut self, channel: usize, tag: Tag, word: u64) -> bool {
        if word == Status::Ok as u64 {
            self.tags[channel] |= tag.bit();
            self.channels[channel / 64] |= 1 << (channel % 64);
        } else {
            self.errors.push_back(
                error_queue::STATUS.put(status_word::STATUS.get(word))
                    | error_queue::REASON.put(status_word::REASON.get(word))
                    | error_queue::TAG.put(tag.index() as u64)
                    | error_queue::CHANNEL.put(channel as u64),
            );
        }
        self.raise()
    }

    fn raise(&mut self) -> bool {
        !std::mem::replace(&mut self.signalled, true)
    }

    /// The gateware's queue is short, and what waited to enter it raises another interrupt.
    pub fn raise_for_errors_left(&mut self) -> bool {
        !self.errors.is_empty() && self.raise()
    }

    pub fn take_tags(&mut self, channel: usize) -> u64 {
        std::mem::take(&mut self.tags[channel])
    }

    /// `None` if none of these registers is at this offset of page 0.
    pub fn load(&mut self, offset: u64) -> Option<u64> {
        if offset == INTERRUPT_CAUSE.offset {
            self.signalled = false;
            let groups = self
                .channels
                .iter()
                .rev()
                .fold(0, |groups, &news| groups << 1 | u64::from(news != 0));
            Some(
                interrupt_cause::GROUPS.put(groups)
                    | interrupt_cause::ERRORS.put((!self.errors.is_empty()).into()),
            )
        } else if offset == ERROR_QUEUE.offset {
            Some(self.errors.pop_front().unwrap_or(0))
        } else {
            self.channels
                .get_mut(offset.checked_sub(CHANNEL_STATUS.offset)? as usize / 8)
                .map(std::mem::take)
        }
    }
}
