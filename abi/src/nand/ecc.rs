//! The code that guards each sector: a binary BCH code over GF(2¹³) that corrects 8 bits.
//!
//! A codeword is a sector's words and then its check word, read as one polynomial. Bit *i* of the check
//! word is the coefficient of *xⁱ*, and the sector's first word is highest. The check word holds the
//! parity, and above that a checksum, which finds a miscorrection.

use crate::media::WORD_BYTES;

pub const SECTOR_BYTES: u64 = 512;
pub const SECTOR_WORDS: u64 = SECTOR_BYTES / WORD_BYTES;
/// The bit errors in a codeword that are always corrected.
pub const STRENGTH: usize = 8;
pub const ELEMENT_BITS: usize = 13;
pub const PARITY_BITS: usize = STRENGTH * ELEMENT_BITS;
/// The low bits of the sector's CRC-32, XORed with the block's erase count so that a sector from before
/// an erase never passes.
pub const CHECKSUM_BITS: usize = 128 - PARITY_BITS;
/// x¹³ + x⁴ + x³ + x + 1, whose root is α.
pub const FIELD_POLYNOMIAL: u16 = 0x201b;
/// The order of α.
pub const ORDER: usize = (1 << ELEMENT_BITS) - 1;

/// The generator polynomial. Its roots include α¹ to α¹⁶.
pub const GENERATOR: u128 = {
    // The product of (x + root) over the conjugates of the odd powers.
    let mut product = [0; PARITY_BITS + 1];
    product[0] = 1;
    let mut factor = 0;
    while factor < PARITY_BITS {
        let root = alpha((2 * (factor / ELEMENT_BITS) + 1) << (factor % ELEMENT_BITS));
        let mut degree = factor + 1;
        while degree > 0 {
            product[degree] = product[degree - 1] ^ multiply(product[degree], root);
            degree -= 1;
        }
        product[0] = multiply(product[0], root);
        factor += 1;
    }
    let (mut bits, mut degree) = (0, 0);
    while degree <= PARITY_BITS {
        assert!(product[degree] <= 1);
        bits |= (product[degree] as u128) << degree;
        degree += 1;
    }
    bits
};

pub const fn multiply(mut a: u16, mut b: u16) -> u16 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ (FIELD_POLYNOMIAL * (a >> (ELEMENT_BITS - 1)));
        b >>= 1;
    }
    product
}

/// α to a power.
pub const fn alpha(mut power: usize) -> u16 {
    let (mut result, mut square) = (1, 2);
    while power != 0 {
        if power & 1 == 1 {
            result = multiply(result, square);
        }
        square = multiply(square, square);
        power >>= 1;
    }
    result
}

/// `polynomial` · x^`places`, modulo the generator.
pub const fn shifted(polynomial: u128, places: usize) -> u128 {
    let (mut remainder, mut step) = (0, 0);
    while step < 128 + places {
        let bit = if step < 128 { polynomial >> (127 - step) & 1 } else { 0 };
        remainder = remainder << 1 | bit;
        remainder ^= GENERATOR * (remainder >> PARITY_BITS);
        step += 1;
    }
    remainder
}

#[test]
fn the_generator_has_sixteen_consecutive_roots() {
    let at =
        |x| (0..128).rev().fold(0, |sum, bit| multiply(sum, x) ^ (GENERATOR >> bit & 1) as u16);
    assert!((1..=2 * STRENGTH).all(|power| at(alpha(power)) == 0));
    assert_eq!((GENERATOR.ilog2() as usize, alpha(ORDER)), (PARITY_BITS, 1));
}
