//! When the relay should stop polling the doorbells, and let clients wake it instead.
//!
//! Linux's scheduler favours a thread that has slept over one that has yielded. So on a machine with no
//! spare core, a polling relay leaves doorbells waiting for whole time slices. It backs off when that
//! waiting exceeds the wake-up time that polling has saved.

use std::time::{Duration, Instant};

/// The time that polling saves for each doorbell, compared with a wake-up call.
const SAVING: Duration = Duration::from_micros(20);
/// Caps the credit from past polling at a few time slices.
const MAX_SAVED: Duration = Duration::from_millis(20);
/// A shorter gap in polling is just a client running on the same core.
const SLICE: Duration = Duration::from_micros(500);
const MIN_PAUSE: Duration = Duration::from_millis(8);
/// Trying again can cost a time slice, which is a fiftieth of this.
const MAX_PAUSE: Duration = Duration::from_millis(256);

#[derive(Default)]
pub(crate) struct BackOff {
    saved: Duration,
    /// The last pause's length and its end.
    last: Option<(Duration, Instant)>,
}

impl BackOff {
    pub fn lasts(&self, now: Instant) -> bool {
        self.last.is_some_and(|(_, end)| now < end)
    }

    pub fn note_seen(&mut self, doorbells: u32) {
        self.saved = (self.saved + SAVING * doorbells).min(MAX_SAVED);
    }

    /// The relay has come back to find a doorbell. It backs off if polling has cost more than it saved.
    pub fn note_absence(&mut self, length: Duration, now: Instant) {
        if length < SLICE {
            return;
        }
        if length > self.saved {
            let recent = self.last.filter(|&(_, end)| now < end + MAX_PAUSE);
            let pause = recent.map_or(MIN_PAUSE, |(pause, _)| MAX_PAUSE.min(2 * pause));
            self.last = Some((pause, now + pause));
        }
        self.saved = self.saved.saturating_sub(length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Watches for a time, loses the core for another, and returns the pause that follows in ms.
    fn round(
        back_off: &mut BackOff,
        now: &mut Instant,
        (seen, watched, lost): (u32, u32, Duration),
    ) -> u32 {
        back_off.note_seen(seen);
        *now += MS * watched + lost;
        back_off.note_absence(lost, *now);
        let length = (0..).find(|&ms| !back_off.lasts(*now + MS * ms)).unwrap();
        *now += MS * length;
        length
    }

    #[test]
    fn pauses_grow_while_the_machine_stays_busy_and_start_short_after_a_calm() {
        let (mut back_off, mut now) = (BackOff::default(), Instant::now());
        let lengths = [(); 7].map(|()| round(&mut back_off, &mut now, (1, 0, 4 * MS)));
        assert_eq!(lengths, [8, 16, 32, 64, 128, 256, 256]);
        assert_eq!(round(&mut back_off, &mut now, (1, 1000, 4 * MS)), 8);
    }

    #[test]
    fn watching_goes_on_while_it_saves_more_than_it_costs() {
        let (mut back_off, mut now) = (BackOff::default(), Instant::now());
        for load in [(1, 0, MS / 10), (300, 3, 4 * MS)] {
            assert!((0..100).all(|_| round(&mut back_off, &mut now, load) == 0));
        }
    }

    #[test]
    fn a_long_calm_excuses_only_a_few_slices() {
        let (mut back_off, mut now) = (BackOff::default(), Instant::now());
        back_off.note_seen(u32::MAX);
        let excused = (0..100).position(|_| round(&mut back_off, &mut now, (0, 0, 4 * MS)) > 0);
        assert_eq!(excused, Some(5));
    }
}
