use crate::link::Sizes;

/// A host and a memory that are as awkward as they are allowed to be, and a host that can be worse.
///
/// Completions of different reads are reordered, the link and the memory ports stall at random,
/// the ports' latency varies, and bus addresses lie on both sides of 4 GiB. Everything follows
/// from the seed.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stress {
    pub seed: u64,
    /// The chance that a DMA read gets an error status, or poisoned data, partway through.
    pub error_rate: f64,
    /// The chance that a DMA read loses one of its completions.
    pub loss_rate: f64,
}

impl Stress {
    /// Awkward, but never faulty.
    pub fn new(seed: u64) -> Self {
        Self { seed, error_rate: 0.0, loss_rate: 0.0 }
    }

    /// The link's sizes for this seed. Any 27 consecutive seeds give every combination.
    pub(crate) fn sizes(&self) -> Sizes {
        let digit = |place: u32| (self.seed / 3u64.pow(place) % 3) as usize;
        let max_payload = 128 << digit(0);
        Sizes {
            max_payload,
            max_read_request: 128 << digit(1),
            completion: [64, 128, max_payload][digit(2)],
        }
    }
}

/// Decides, cycle by cycle, when something stalls: in bursts, with calm stretches between.
pub struct Stalls {
    random: fastrand::Rng,
    /// Out of 256.
    chance: u8,
}

impl Stalls {
    pub fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), chance: 0 }
    }

    pub fn stalled(&mut self) -> bool {
        let [mood, choice, draw, ..] = self.random.u64(..).to_le_bytes();
        if mood < 2 {
            self.chance = [0, 0, 25, 128, 240][usize::from(choice) % 5];
        }
        draw < self.chance
    }
}
