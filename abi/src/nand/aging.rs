//! How emulated flash wears out. Each chance event follows from the seed, the place and the block's erase
//! count, so the gateware and the model make the same errors.

use super::Spec;

/// Rounds that mix a seed before its first use.
pub const WARM_UP_ROUNDS: usize = 12;
pub const ROUND_KEY: u32 = 0x9e37_79b9;

/// What a stream of random numbers decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    BitErrors,
    Program,
    Erase,
}

/// The values of the core's `nand_aging` ports. A chance is a fraction of 2³².
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Aging {
    pub seed: u32,
    /// From this erase count on, a program or an erase fails with its chance.
    pub worn_from: u32,
    pub program_failure: u32,
    pub erase_failure: u32,
    /// The chance that a word is programmed with a wrong bit is `error_base`, and `error_slope` more for
    /// each 2^`wear_shift` erases.
    pub wear_shift: u32,
    pub error_base: u32,
    pub error_slope: u32,
}

impl Aging {
    /// Blocks start to fail at nine tenths of their endurance, and on average fail at about all of it.
    pub fn of(spec: &Spec) -> Self {
        let fraction = |chance: f64| (chance * (1u64 << 32) as f64) as u32;
        let (endurance, [new, worn]) =
            (spec.reliability.endurance, spec.reliability.bit_error_rate);
        let last_cycles = endurance.div_ceil(10);
        let failure = 0.5 / f64::from(last_cycles);
        // The gateware multiplies by 16 bits, which then reach four times the endurance.
        let wear_shift = endurance.ilog2().saturating_sub(13);
        Self {
            seed: spec.reliability.seed,
            worn_from: endurance + 1 - last_cycles,
            program_failure: fraction(failure / f64::from(spec.geometry.pages)),
            erase_failure: fraction(failure),
            wear_shift,
            error_base: fraction(128.0 * new),
            error_slope: fraction(128.0 * (worn - new) / f64::from(endurance >> wear_shift)),
        }
    }

    /// `word` is the seal's, of the page or of the block's first page.
    pub fn noise(self, purpose: Purpose, channel: u32, word: u64, erases: u32) -> Noise {
        let mut noise = Noise {
            x: word as u32,
            y: self.seed ^ (erases << 8 | (purpose as u32) << 3 | channel),
        };
        (0..WARM_UP_ROUNDS).for_each(|_| noise.step());
        noise
    }

    pub fn error_chance(self, erases: u32) -> u32 {
        let wear = (erases >> self.wear_shift).min(u16::MAX.into());
        self.error_slope.saturating_mul(wear).saturating_add(self.error_base)
    }

    pub fn fails(self, purpose: Purpose, channel: u32, word: u64, erases: u32) -> bool {
        let chance =
            if purpose == Purpose::Erase { self.erase_failure } else { self.program_failure };
        erases >= self.worn_from && self.noise(purpose, channel, word, erases).x < chance
    }
}

/// Random numbers from the round function of Speck, which needs no multiplier.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    x: u32,
    y: u32,
}

impl Noise {
    fn step(&mut self) {
        self.x = self.x.rotate_right(8).wrapping_add(self.y) ^ ROUND_KEY;
        self.y = self.y.rotate_left(3) ^ self.x;
    }

    /// The wrong bit of the next word, if it has one.
    #[inline]
    pub fn next_error(&mut self, chance: u32) -> u128 {
        let error = if self.x < chance { 1 << (self.y % 128) } else { 0 };
        self.step();
        error
    }
}
