//! Shortens a codeword to two words with the same remainder, by carry-less multiplication. It is several times as
//! fast as the tables.

/// `None` if the processor cannot.
#[cfg(not(target_arch = "x86_64"))]
pub fn fold(_words: &[[u8; 16]]) -> Option<[[u8; 16]; 2]> {
    None
}

#[cfg(target_arch = "x86_64")]
pub fn fold(words: &[[u8; 16]]) -> Option<[[u8; 16]; 2]> {
    // SAFETY: the processor has the one feature that it needs.
    std::is_x86_feature_detected!("pclmulqdq").then(|| unsafe { x86::fold(words) })
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{
        __m128i, _mm_bslli_si128, _mm_bsrli_si128, _mm_clmulepi64_si128, _mm_cvtsi128_si64,
        _mm_set_epi64x, _mm_xor_si128,
    };

    use moneta_abi::nand::ecc::shifted;

    /// What each 64 bits of two words leave when two more words follow them, the lowest first.
    const FACTORS: [u128; 4] = [shifted(1, 256), shifted(1, 320), shifted(1, 384), shifted(1, 448)];

    #[target_feature(enable = "pclmulqdq")]
    pub fn fold(words: &[[u8; 16]]) -> [[u8; 16]; 2] {
        let load = |bits: u128| _mm_set_epi64x((bits >> 64) as i64, bits as i64);
        let sum =
            |[a, b, c, d]: [__m128i; 4]| _mm_xor_si128(_mm_xor_si128(a, b), _mm_xor_si128(c, d));
        let ([f0, f1, f2, f3], (odd, pairs)) = (FACTORS.map(load), words.as_rchunks::<2>());
        let (mut high, mut low) =
            (load(0), load(odd.first().copied().map_or(0, u128::from_le_bytes)));
        for pair in pairs {
            let by_low_halves = sum([
                _mm_clmulepi64_si128::<0x00>(low, f0),
                _mm_clmulepi64_si128::<0x01>(low, f1),
                _mm_clmulepi64_si128::<0x00>(high, f2),
                _mm_clmulepi64_si128::<0x01>(high, f3),
            ]);
            let by_high_halves = sum([
                _mm_clmulepi64_si128::<0x10>(low, f0),
                _mm_clmulepi64_si128::<0x11>(low, f1),
                _mm_clmulepi64_si128::<0x10>(high, f2),
                _mm_clmulepi64_si128::<0x11>(high, f3),
            ]);
            let next_low = _mm_xor_si128(load(u128::from_le_bytes(pair[1])), by_low_halves);
            low = _mm_xor_si128(next_low, _mm_bslli_si128::<8>(by_high_halves));
            high = _mm_xor_si128(
                load(u128::from_le_bytes(pair[0])),
                _mm_bsrli_si128::<8>(by_high_halves),
            );
        }
        [high, low].map(|word| {
            let [low, high] =
                [word, _mm_bsrli_si128::<8>(word)].map(|half| _mm_cvtsi128_si64(half) as u64);
            (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
        })
    }
}
