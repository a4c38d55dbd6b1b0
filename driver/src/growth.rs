//! The relay's end of each client's [`growth`] mailbox.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use moneta_abi::ChannelId;
use moneta_abi::memory::growth;

use crate::{ChannelMemory, Device};

/// A client's request to raise the size that the kernel knows. Any field may be a lie.
pub struct Growth {
    pub channel: ChannelId,
    pub slot: u64,
    pub lease: u64,
    pub end: u64,
    pub last_byte: u8,
    memory: Arc<ChannelMemory>,
}

impl Growth {
    /// The client waits for this.
    pub fn answer(&self, is_done: bool) {
        let state = if is_done { growth::DONE } else { growth::EMPTY };
        self.memory.word(growth::STATE).store(state, SeqCst);
    }
}

impl Device {
    pub(crate) fn take_growth(&self) -> Option<Growth> {
        self.relayed.channels().find_map(|&channel| {
            let memory = &self.channels[&channel].memory;
            let (state, word) = (memory.word(growth::STATE), |at| memory.word(at).load(Relaxed));
            // Only reading leaves the cache line shared with the client.
            let is_taken = state.load(Relaxed) == growth::POSTED
                && state.compare_exchange(growth::POSTED, growth::TAKEN, SeqCst, Relaxed).is_ok();
            is_taken.then(|| Growth {
                channel,
                slot: word(growth::SLOT),
                lease: word(growth::LEASE),
                end: word(growth::END),
                last_byte: word(growth::LAST_BYTE) as u8,
                memory: Arc::clone(memory),
            })
        })
    }
}
