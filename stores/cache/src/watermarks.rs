//! How many slabs are kept free.

use crate::options::Spare;

/// These three are shares of all slabs. Copying runs while the free ones are within this of the low watermark.
const BAND: f64 = 0.15;
const FIRST_LOW: f64 = 0.05;
const MAX_LOW: f64 = 0.25;
/// The weight of the latest gap between two slabs, in their mean.
const SMOOTHING: f64 = 1.0 / 32.0;

pub struct Watermarks {
    rule: Spare,
    slabs: f64,
    min_low: f64,
    erase_ns: f64,
    low: f64,
    was_below: bool,
    /// When a slab was last opened, and the mean time between two.
    opened_ns: Option<u64>,
    gap_ns: Option<f64>,
}

impl Watermarks {
    /// The low one is never under `reserve`, unless that is much of the flash.
    pub fn new(rule: Spare, slabs: u32, reserve: u32, erase_ns: u32) -> Self {
        let (min_low, slabs) = (f64::from(reserve.min(slabs / 16).max(1)), f64::from(slabs));
        let low = match rule {
            Spare::Queueing => 0.0,
            Spare::Heuristic => slabs * FIRST_LOW,
            Spare::Fixed(spare) => slabs * spare / (1.0 + spare),
        };
        let (low, erase_ns) = (low.max(min_low), erase_ns.into());
        Self {
            rule,
            slabs,
            min_low,
            erase_ns,
            low,
            was_below: false,
            opened_ns: None,
            gap_ns: None,
        }
    }

    pub fn low(&self) -> u32 {
        self.low.ceil() as u32
    }

    pub fn high(&self) -> u32 {
        (self.low + self.slabs * BAND).ceil() as u32
    }

    /// A slab has been opened, which leaves `free`. `is_copying` says whether any slab is being copied.
    pub fn note_slab(&mut self, now_ns: u64, free: u32, is_copying: bool) {
        if let Some(before) = self.opened_ns.replace(now_ns) {
            let gap = now_ns.saturating_sub(before) as f64;
            self.gap_ns = Some(self.gap_ns.map_or(gap, |mean| mean + SMOOTHING * (gap - mean)));
        }
        let is_below = free < self.low();
        let low = match (self.rule, self.gap_ns) {
            // An M/M/1 queue holds λ / (μ − λ). Slabs are opened at the rate λ, and erased at μ.
            (Spare::Queueing, Some(gap)) if gap > self.erase_ns => {
                self.erase_ns / (gap - self.erase_ns)
            }
            (Spare::Queueing, Some(_)) if self.erase_ns > 0.0 => f64::INFINITY,
            (Spare::Heuristic, _) if is_copying && is_below && !self.was_below => 2.0 * self.low,
            (Spare::Heuristic, _) if !is_copying || free >= self.high() => self.low - 1.0,
            _ => self.low,
        };
        if !matches!(self.rule, Spare::Fixed(_)) {
            self.low = low.min(self.slabs * MAX_LOW).max(self.min_low);
        }
        self.was_below = is_below;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queueing_rule_follows_the_rate_and_is_clamped() {
        let (mut marks, mut now) = (Watermarks::new(Spare::Queueing, 1000, 2, 1000), 0);
        for (gap, low) in [(1_000_000, 2), (1095, 11), (1021, 48), (900, 250), (5000, 2)] {
            for _ in 0..2000 {
                now += gap;
                marks.note_slab(now, 500, false);
            }
            assert_eq!((marks.low(), marks.high()), (low, low + 150), "{gap}");
        }
    }

    #[test]
    fn the_heuristic_doubles_when_copying_falls_behind_and_then_falls_linearly() {
        let mut marks = Watermarks::new(Spare::Heuristic, 1000, 2, 1000);
        let steps =
            [(60, true), (49, true), (49, true), (100, true), (99, true), (400, true), (90, false)];
        let lows = steps.map(|(free, is_copying)| {
            marks.note_slab(0, free, is_copying);
            marks.low()
        });
        assert_eq!(lows, [50, 100, 100, 100, 200, 199, 198]);
        assert_eq!(Watermarks::new(Spare::Fixed(0.25), 1000, 2, 1000).low(), 200);
    }
}
