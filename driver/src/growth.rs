//! The daemon's end of each client's [`growth`] mailbox.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::ChannelId;
use moneta_abi::memory::growth;
use rustix::thread::futex;

use crate::{ChannelMemory, Device};

/// A client's request to make a file longer. Any field but the channel may be a lie.
pub struct Growth {
    pub channel: ChannelId,
    pub slot: u64,
    pub lease: u64,
    pub end: u64,
    pub last_byte: u8,
    memory: Arc<ChannelMemory>,
}

impl Growth {
    /// The request in a channel's mailbox, if that is in this state. It must then be answered.
    pub fn take(channel: ChannelId, memory: &Arc<ChannelMemory>, state: u64) -> Option<Self> {
        let word = |at| memory.word(at).load(Relaxed);
        memory.word(growth::STATE).compare_exchange(state, growth::TAKEN, SeqCst, Relaxed).ok()?;
        Some(Self {
            channel,
            slot: word(growth::SLOT),
            lease: word(growth::LEASE),
            end: word(growth::END),
            last_byte: word(growth::LAST_BYTE) as u8,
            memory: Arc::clone(memory),
        })
    }

    pub fn answer(&self, is_done: bool) {
        let state = if is_done { growth::DONE } else { growth::EMPTY };
        self.memory.word(growth::STATE).store(state, SeqCst);
        if self.memory.word(growth::IS_ASLEEP).load(SeqCst) != 0 {
            // A sleeper also wakes by itself from time to time, so a failure costs only a delay.
            futex::wake(self.memory.futex(growth::STATE), futex::Flags::empty(), 1).ok();
        }
    }
}

impl Device {
    /// A channel that has growth for the relay. Only reading leaves the cache line shared with its client.
    pub(crate) fn growing(&self) -> Option<ChannelId> {
        let state = |channel| self.channels[channel].memory.word(growth::STATE).load(SeqCst);
        self.relayed.channels().find(|&channel| state(channel) == growth::POSTED).copied()
    }

    pub(crate) fn take_growth(&mut self) -> Option<Growth> {
        let channel = self.growing()?;
        // The others come first next time.
        self.relayed.remove(channel);
        self.relayed.add(channel);
        Growth::take(channel, &self.channels[&channel].memory, growth::POSTED)
    }
}
