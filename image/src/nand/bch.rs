//! The BCH code of `moneta_abi::nand::ecc`, with tables, for the model and for `moneta check`.

use std::sync::LazyLock;

use moneta_abi::nand::ecc::{ORDER, PARITY_BITS, STRENGTH, multiply, shifted};

use super::folding;

const PARITY_MASK: u128 = (1 << PARITY_BITS) - 1;

struct Tables {
    /// For each byte of a word: what it leaves when the word moves above the parity.
    overflow: [[u128; 256]; 16],
    /// Two turns of α's powers, so that a sum of logarithms needs no remainder.
    powers: Vec<u16>,
    logarithms: Vec<u16>,
}

static TABLES: LazyLock<Box<Tables>> = LazyLock::new(|| {
    let powers: Vec<u16> =
        std::iter::successors(Some(1), |&it| Some(multiply(it, 2))).take(2 * ORDER).collect();
    let mut logarithms = vec![0; ORDER + 1];
    (0..ORDER).for_each(|power| logarithms[usize::from(powers[power])] = power as u16);
    let table =
        |byte| std::array::from_fn(|value| shifted((value as u128) << (8 * byte), PARITY_BITS));
    Box::new(Tables { overflow: std::array::from_fn(table), powers, logarithms })
});

impl Tables {
    fn log(&self, element: u16) -> usize {
        self.logarithms[usize::from(element)].into()
    }

    fn product(&self, a: u16, b: u16) -> u16 {
        if a == 0 || b == 0 { 0 } else { self.powers[self.log(a) + self.log(b)] }
    }

    fn quotient(&self, a: u16, b: u16) -> u16 {
        if a == 0 { 0 } else { self.powers[self.log(a) + ORDER - self.log(b)] }
    }
}

/// A codeword modulo the generator.
pub fn remainder(words: &[[u8; 16]]) -> u128 {
    match folding::fold(words) {
        Some(folded) => remainder_by_table(&folded),
        None => remainder_by_table(words),
    }
}

fn remainder_by_table(words: &[[u8; 16]]) -> u128 {
    let tables = &**TABLES;
    words.iter().map(|word| u128::from_le_bytes(*word)).fold(0, |so_far, word| {
        let overflow = (so_far << (128 - PARITY_BITS) | word >> PARITY_BITS).to_le_bytes();
        let parts =
            tables.overflow.iter().zip(overflow).map(|(table, byte)| table[usize::from(byte)]);
        parts.fold(word & PARITY_MASK, |sum, part| sum ^ part)
    })
}

/// The wrong bits of a codeword of `bits` that has this remainder, counted from its end and in that order.
/// `None` if no codeword is within the code's strength of it.
pub fn errors(remainder: u128, bits: usize) -> Option<Vec<usize>> {
    let tables = &**TABLES;
    let locator = error_locator(tables, &syndromes(tables, remainder))?;
    let degree = locator.len() - 1;
    if let [_, sum] = locator[..] {
        return (sum != 0 && tables.log(sum) < bits).then(|| vec![tables.log(sum)]);
    }
    // Each term's logarithm, and how far it falls from one bit to the next.
    let terms =
        (0..).zip(&locator).filter(|(_, it)| **it != 0).map(|(power, &it)| (tables.log(it), power));
    let mut terms: Vec<(usize, usize)> = terms.collect();
    let is_root = |_: &usize| {
        let sum = terms.iter_mut().fold(0, |sum, (log, power)| {
            let term = tables.powers[*log];
            *log = if *log >= *power { *log - *power } else { *log + ORDER - *power };
            sum ^ term
        });
        sum == 0
    };
    Some((0..bits).filter(is_root).take(degree).collect::<Vec<_>>())
        .filter(|roots| roots.len() == degree)
}

/// The remainder at α¹ to α¹⁶.
fn syndromes(tables: &Tables, remainder: u128) -> [u16; 2 * STRENGTH] {
    let mut syndromes = [0; 2 * STRENGTH];
    let mut rest = remainder;
    while rest != 0 {
        let bit = rest.trailing_zeros() as usize;
        (0..2 * STRENGTH)
            .step_by(2)
            .for_each(|index| syndromes[index] ^= tables.powers[bit * (index + 1)]);
        rest &= rest - 1;
    }
    for index in (1..2 * STRENGTH).step_by(2) {
        syndromes[index] = tables.product(syndromes[index / 2], syndromes[index / 2]);
    }
    syndromes
}

/// By Berlekamp and Massey, with the constant term first. `None` if its degree is above the strength.
fn error_locator(tables: &Tables, syndromes: &[u16; 2 * STRENGTH]) -> Option<Vec<u16>> {
    let mut locator = [0; 2 * STRENGTH + 1];
    locator[0] = 1;
    let (mut earlier, mut earlier_discrepancy, mut gap, mut degree) = (locator, 1, 1, 0);
    // In a binary code every other discrepancy is 0.
    for step in (0..2 * STRENGTH).step_by(2) {
        let discrepancy =
            (0..=degree).fold(0, |sum, i| sum ^ tables.product(locator[i], syndromes[step - i]));
        if discrepancy != 0 {
            let (before, factor) = (locator, tables.quotient(discrepancy, earlier_discrepancy));
            locator[gap..]
                .iter_mut()
                .zip(earlier)
                .for_each(|(term, it)| *term ^= tables.product(factor, it));
            if 2 * degree <= step {
                (earlier, earlier_discrepancy, gap, degree) =
                    (before, discrepancy, 0, step + 1 - degree);
            }
        }
        gap += 2;
    }
    (degree <= STRENGTH).then(|| locator[..=degree].to_vec())
}

#[test]
fn folding_leaves_the_same_remainder() {
    let mut random = fastrand::Rng::with_seed(1);
    for length in (0..=40).cycle().take(2000) {
        let mut words = vec![[0; 16]; length];
        random.fill(words.as_flattened_mut());
        assert_eq!(remainder(&words), remainder_by_table(&words));
    }
}
