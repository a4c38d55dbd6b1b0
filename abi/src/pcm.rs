//! Where a logical line lies in a PCM controller's memory: address randomisation, and start-gap wear
//! levelling (Qureshi et al., MICRO 2009). Images depend on all of it.
//!
//! A controller with `n` lines of capacity uses `n + 2`: lines `0..=n` hold the data and the gap,
//! and line `n + 1` holds the [`record`]s of the gap's position.

use crate::media::Shape;

/// One round of the randomiser adds `line << SCRAMBLE_UP` and `SCRAMBLE_KEY`, keeps as many bits as
/// the line numbers have, and folds the sum on to itself by each of `SCRAMBLE_DOWN`.
pub const SCRAMBLE_UP: u32 = 7;
pub const SCRAMBLE_KEY: u32 = 0x9e_3779;
pub const SCRAMBLE_DOWN: [u32; 2] = [3, 11];

/// The word that a controller writes after each gap move, at index `MOVES` modulo the words in a
/// line, so that no word takes all the wear. The record with the most moves is current.
pub mod record {
    crate::field::fields! {
        /// Gap moves so far.
        MOVES: 0, 64;
        /// Full turns of the gap, modulo the lines.
        START: 64, 24;
        /// Moves in this turn. The gap is this far below the top line.
        STEP: 96, 24;
    }
}

impl Shape {
    /// Lines of storage behind each memory port.
    pub const fn port_lines(self) -> u64 {
        self.record_line() as u64 + 1
    }

    pub const fn record_line(self) -> u32 {
        self.lines + 1
    }
}

/// A permutation of `0..lines`. Two rounds permute the next power of two; repeating them until the
/// result is in range narrows that to any count.
pub fn scramble(line: u32, lines: u32) -> u32 {
    let mask = lines.next_power_of_two() - 1;
    let round = |line: u32| {
        let sum = line.wrapping_add(line << SCRAMBLE_UP).wrapping_add(SCRAMBLE_KEY) & mask;
        sum ^ (sum >> SCRAMBLE_DOWN[0]) ^ (sum >> SCRAMBLE_DOWN[1])
    };
    let mut scrambled = round(round(line));
    while scrambled >= lines {
        scrambled = round(round(scrambled));
    }
    scrambled
}

/// One controller's wear-levelling state. New media, all zeros, holds the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StartGap {
    pub moves: u64,
    pub start: u32,
    pub step: u32,
}

impl StartGap {
    pub const fn decode(word: u128) -> Self {
        Self {
            moves: record::MOVES.get_wide(word),
            start: record::START.get_wide(word) as u32,
            step: record::STEP.get_wide(word) as u32,
        }
    }

    pub const fn encode(self) -> u128 {
        record::MOVES.put_wide(self.moves)
            | record::START.put_wide(self.start as u64)
            | record::STEP.put_wide(self.step as u64)
    }

    /// The state after `moves` moves.
    pub const fn after(moves: u64, lines: u32) -> Self {
        let turn = lines as u64 + 1;
        Self { moves, start: (moves / turn % lines as u64) as u32, step: (moves % turn) as u32 }
    }

    pub const fn gap(self, lines: u32) -> u32 {
        lines - self.step
    }

    /// The physical line that holds a logical one.
    pub fn place(self, line: u32, lines: u32) -> u32 {
        let rotated = (scramble(line, lines) + self.start) % lines;
        rotated + u32::from(rotated >= self.gap(lines))
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use std::vec::Vec;

    #[test]
    fn the_placement_is_frozen() {
        let state = StartGap::after(20_000, 16_384);
        let places = [0, 1, 2, 16_383].map(|line| state.place(line, 16_384));
        assert_eq!(places, [14128, 11463, 13929, 16160]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn lines_fill_every_place_but_the_gap(lines in 1..3000u32, moves in 0..1u64 << 40) {
            let state = StartGap::after(moves, lines);
            let mut places: Vec<_> = (0..lines).map(|line| state.place(line, lines)).collect();
            places.push(state.gap(lines));
            places.sort_unstable();
            prop_assert!(places.into_iter().eq(0..=lines));
        }

        #[test]
        fn a_move_takes_one_line_into_the_gap(lines in 1..300u32, moves in 0..200_000u64) {
            let (before, after) = (StartGap::after(moves, lines), StartGap::after(moves + 1, lines));
            let moved: Vec<_> = (0..lines)
                .map(|line| (before.place(line, lines), after.place(line, lines)))
                .filter(|(from, to)| from != to)
                .collect();
            prop_assert_eq!(moved, [(after.gap(lines), before.gap(lines))]);
        }
    }
}
