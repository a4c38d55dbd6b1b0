//! A sector with its check word.

use moneta_abi::nand::ecc::PARITY_BITS;

use super::bch;

/// The sector's words, and then the check word.
type Codeword = [[u8; 16]];

/// A check word with no parity yet.
fn checksum(codeword: &Codeword, erases: u32) -> u128 {
    let crc = crc32fast::hash(codeword[..codeword.len() - 1].as_flattened());
    u128::from(crc ^ erases) << PARITY_BITS
}

pub fn flip(word: &mut [u8; 16], bits: u128) {
    *word = (u128::from_le_bytes(*word) ^ bits).to_le_bytes();
}

/// Fills in the check word.
pub fn encode(codeword: &mut Codeword, erases: u32) {
    let check = codeword.len() - 1;
    codeword[check] = checksum(codeword, erases).to_le_bytes();
    let parity = bch::remainder(codeword);
    flip(&mut codeword[check], parity);
}

/// Corrects it, and returns the bits that were wrong, counted from its end. `None` if it cannot be trusted.
pub fn decode(codeword: &mut Codeword, erases: u32) -> Option<Vec<usize>> {
    let check = codeword.len() - 1;
    let errors = match bch::remainder(codeword) {
        0 => Vec::new(),
        remainder => bch::errors(remainder, 128 * codeword.len())?,
    };
    errors.iter().for_each(|bit| flip(&mut codeword[check - bit / 128], 1 << (bit % 128)));
    let stored = u128::from_le_bytes(codeword[check]);
    ((stored ^ checksum(codeword, erases)) >> PARITY_BITS == 0).then_some(errors)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use moneta_abi::nand::ecc::{GENERATOR, STRENGTH};

    use super::*;

    fn any_codeword(random: &mut fastrand::Rng, erases: u32) -> Vec<[u8; 16]> {
        let mut codeword = vec![[0; 16]; [2, 5, 33, 33][random.usize(..4)]];
        random.fill(codeword.as_flattened_mut());
        encode(&mut codeword, erases);
        codeword
    }

    #[test]
    fn up_to_eight_errors_are_corrected_and_more_are_refused() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in (0..=3 * STRENGTH).cycle().take(25_000) {
            let sound = any_codeword(&mut random, 7);
            let mut wrong = BTreeSet::new();
            while wrong.len() < count {
                wrong.insert(random.usize(..128 * sound.len()));
            }
            let mut read = sound.clone();
            wrong
                .iter()
                .for_each(|bit| flip(&mut read[sound.len() - 1 - bit / 128], 1 << (bit % 128)));
            let errors = decode(&mut read, 7);
            assert_eq!(errors, (count <= STRENGTH).then(|| wrong.into_iter().collect()));
            assert!(errors.is_none() || read == sound);
        }
    }

    #[test]
    fn the_checksum_refuses_a_miscorrection_and_a_sector_from_before_an_erase() {
        let sound = any_codeword(&mut fastrand::Rng::with_seed(2), 7);
        let mut other = sound.clone();
        flip(&mut other[0], GENERATOR ^ 1 << 120);
        assert_eq!(
            bch::errors(bch::remainder(&other), 128 * other.len()).map(|it| it.len()),
            Some(1)
        );
        assert_eq!(decode(&mut other, 7), None);
        assert_eq!(decode(&mut sound.clone(), 8), None);
    }
}
