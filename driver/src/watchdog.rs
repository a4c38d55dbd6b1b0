//! For a back end that cannot see whether the device has work. When commands have been out for a
//! while with none ending, this asks the device: they may have been dropped, or it may have died.

use moneta_abi::{ChannelId, Tag};

use crate::stopwatch::Stopwatch;
use crate::{Device, Result};

const PROBE_AFTER_NS: u64 = 10_000_000;

impl Device {
    /// Whether no command is known to be out.
    pub(crate) fn seems_idle(&mut self) -> Result<bool> {
        if self.channels.values().all(|state| state.outstanding == 0) {
            return Ok(true);
        }
        let (events, now_ns) =
            (self.channels.values().map(|state| state.events).sum(), self.now_ns());
        if std::mem::replace(&mut self.watchdog.events, events) != events {
            (self.watchdog.quiet, self.watchdog.probed_at_ns) = (Stopwatch::start(now_ns), now_ns);
        } else if now_ns - self.watchdog.probed_at_ns > PROBE_AFTER_NS {
            self.watchdog.probed_at_ns = now_ns;
            self.forget_lost_commands()?;
            if self.watchdog.quiet.exceeds(self.timeout_ns(2 * Tag::COUNT), self.now_ns()) {
                return Err(
                    self.stop("it has stopped ending commands. Program the board again".into())
                );
            }
        }
        Ok(false)
    }

    fn forget_lost_commands(&mut self) -> Result<()> {
        let waiting = self.channels.iter().filter(|(_, state)| state.outstanding != 0);
        for channel in waiting.map(|(&channel, _)| channel).collect::<Vec<ChannelId>>() {
            if self.is_idle(channel)? {
                // Whatever did end may still be waiting in the interrupt registers.
                self.serve_interrupt()?;
                self.channels.entry(channel).and_modify(|state| state.outstanding = 0);
                self.watchdog.quiet = Stopwatch::start(self.now_ns());
            }
        }
        Ok(())
    }
}
