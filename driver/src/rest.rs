//! When the relay should stop watching the doorbells, and let clients call instead.
//!
//! The scheduler favours a thread that has slept, and not one that has offered its core. So on a
//! machine with no core to spare, a watching relay leaves doorbells lying for whole time slices.

use std::time::{Duration, Instant};

/// About what a doorbell that is seen saves over one that needs a call.
const SAVING: Duration = Duration::from_micros(20);
/// Past savings excuse only a few time slices.
const MOST_SAVED: Duration = Duration::from_millis(20);
/// A shorter absence is a client's turn on the same core.
const SLICE: Duration = Duration::from_micros(500);
const SHORTEST_REST: Duration = Duration::from_millis(8);
/// Trying again can cost a time slice, which is a fiftieth of this.
const LONGEST_REST: Duration = Duration::from_millis(256);

#[derive(Default)]
pub(crate) struct Rest {
    saved: Duration,
    /// The last rest's length and its end.
    last: Option<(Duration, Instant)>,
}

impl Rest {
    pub fn lasts(&self, now: Instant) -> bool {
        self.last.is_some_and(|(_, end)| now < end)
    }

    pub fn note_seen(&mut self, doorbells: u32) {
        self.saved = (self.saved + SAVING * doorbells).min(MOST_SAVED);
    }

    /// The relay has come back to find a doorbell. It rests if watching has cost more than it saved.
    pub fn note_absence(&mut self, length: Duration, now: Instant) {
        if length < SLICE {
            return;
        }
        if length > self.saved {
            let recent = self.last.filter(|&(_, end)| now < end + LONGEST_REST);
            let rest = recent.map_or(SHORTEST_REST, |(rest, _)| LONGEST_REST.min(2 * rest));
            self.last = Some((rest, now + rest));
        }
        self.saved = self.saved.saturating_sub(length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Watches for a time, loses the core for another, and returns the rest that follows in ms.
    fn round(
        rest: &mut Rest,
        now: &mut Instant,
        (seen, watched, lost): (u32, u32, Duration),
    ) -> u32 {
        rest.note_seen(seen);
        *now += MS * watched + lost;
        rest.note_absence(lost, *now);
        let length = (0..).find(|&ms| !rest.lasts(*now + MS * ms)).unwrap();
        *now += MS * length;
        length
    }

    #[test]
    fn rests_grow_while_the_machine_stays_busy_and_start_short_after_a_calm() {
        let (mut rest, mut now) = (Rest::default(), Instant::now());
        let lengths = [(); 7].map(|()| round(&mut rest, &mut now, (1, 0, 4 * MS)));
        assert_eq!(lengths, [8, 16, 32, 64, 128, 256, 256]);
        assert_eq!(round(&mut rest, &mut now, (1, 1000, 4 * MS)), 8);
    }

    #[test]
    fn watching_goes_on_while_it_saves_more_than_it_costs() {
        let (mut rest, mut now) = (Rest::default(), Instant::now());
        for load in [(1, 0, MS / 10), (300, 3, 4 * MS)] {
            assert!((0..100).all(|_| round(&mut rest, &mut now, load) == 0));
        }
    }

    #[test]
    fn a_long_calm_excuses_only_a_few_slices() {
        let (mut rest, mut now) = (Rest::default(), Instant::now());
        rest.note_seen(u32::MAX);
        let excused = (0..100).position(|_| round(&mut rest, &mut now, (0, 0, 4 * MS)) > 0);
        assert_eq!(excused, Some(5));
    }
}
