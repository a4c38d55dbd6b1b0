//! Completion by interrupt. A client cannot read the BAR, so the driver reads the status registers
//! for it and fills in its status table, just as DMA would have.

use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::registers::{self, CHANNEL_STATUS, ERROR_QUEUE, INTERRUPT_CAUSE, TAG_STATUS};
use moneta_abi::registers::{error_queue, interrupt_cause};
use moneta_abi::{ChannelId, Status, Tag, memory, status_word};

use crate::{Device, Result};

/// Errors are read this many at a time, and at most as many as the queue holds. Any that came later
/// have raised another interrupt.
const ERRORS_AT_ONCE: usize = 8;
const MAX_ERRORS: usize = 256;

fn set_bits(word: u64) -> impl Iterator<Item = usize> {
    (0..64).filter(move |bit| word >> bit & 1 == 1)
}

impl Device {
    pub(crate) fn serve_interrupt(&mut self) -> Result<()> {
        let cause = self.load(&[INTERRUPT_CAUSE.offset])?[0];

        let groups: Vec<usize> = set_bits(interrupt_cause::GROUPS.get(cause)).collect();
        let news =
            self.load(&groups.iter().map(|&group| CHANNEL_STATUS.at(group)).collect::<Vec<_>>())?;
        let members =
            |(&group, word)| set_bits(word).filter_map(move |bit| ChannelId::new(64 * group + bit));
        let channels: Vec<ChannelId> = groups.iter().zip(news).flat_map(members).collect();
        let offsets: Vec<u64> =
            channels.iter().map(|&channel| registers::page(channel) + TAG_STATUS.offset).collect();
        for (&channel, tags) in channels.iter().zip(self.load(&offsets)?) {
            Tag::each_in(tags).for_each(|tag| self.post_status(channel, tag, Status::Ok as u64));
        }

        if interrupt_cause::ERRORS.get(cause) == 1 {
            for _ in 0..MAX_ERRORS / ERRORS_AT_ONCE {
                let errors = self.load(&[ERROR_QUEUE.offset; ERRORS_AT_ONCE])?;
                for &error in errors.iter().filter(|&&error| error != 0) {
                    let channel = ChannelId::new(error_queue::CHANNEL.get(error) as usize);
                    if let Some((channel, tag)) =
                        channel.zip(Tag::new(error_queue::TAG.get(error) as usize))
                    {
                        let word = status_word::STATUS.put(error_queue::STATUS.get(error))
                            | status_word::REASON.put(error_queue::REASON.get(error));
                        self.post_status(channel, tag, word);
                    }
                }
                if errors.contains(&0) {
                    break;
                }
            }
        }
        self.reap();
        Ok(())
    }

    fn post_status(&self, channel: ChannelId, tag: Tag, status: u64) {
        if let Some(state) = self.channels.get(&channel) {
            state.memory.word(memory::status(tag)).store(status, SeqCst);
        }
    }
}
