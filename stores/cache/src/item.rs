//! An item as a slab holds it: a header, the key, the value, and zeros up to a multiple of 8 bytes.
//!
//! The header is little-endian. It has the CAS number in 64 bits, and then 32 each for the flags, the expiry and the
//! lengths with two marks.

pub const MAX_KEY_BYTES: usize = 250;
pub const MAX_VALUE_BYTES: usize = 1 << 20;
pub const ALIGNMENT: usize = 8;
pub const MAX_BYTES: usize = stored_bytes(MAX_KEY_BYTES, MAX_VALUE_BYTES);
const HEADER_BYTES: usize = 20;
/// In the last word, above the key's length.
const STALE: u32 = 1 << 8;
const CLAIMED: u32 = 1 << 9;
const VALUE_SHIFT: u32 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    pub cas: u64,
    /// The client's own.
    pub flags: u32,
    /// In seconds since 1970, or 0 for never.
    pub expires: u32,
    /// A client has marked the value as out of date.
    pub is_stale: bool,
    /// A client has been told to fetch a new value.
    pub is_claimed: bool,
}

impl Attributes {
    pub fn has_expired(&self, now: u32) -> bool {
        (1..=now).contains(&self.expires)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    pub attributes: Attributes,
    pub value: Vec<u8>,
    /// Since it was stored.
    pub was_read: bool,
    /// When its slab was last read, if the item has been. Otherwise when its slab was opened.
    pub used_at: u32,
}

/// An item in some bytes of a slab.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stored<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub attributes: Attributes,
}

const fn stored_bytes(key: usize, value: usize) -> usize {
    (HEADER_BYTES + key + value).next_multiple_of(ALIGNMENT)
}

impl<'a> Stored<'a> {
    pub fn is_possible(&self) -> bool {
        (1..=MAX_KEY_BYTES).contains(&self.key.len()) && self.value.len() <= MAX_VALUE_BYTES
    }

    pub fn bytes(&self) -> usize {
        stored_bytes(self.key.len(), self.value.len())
    }

    /// Where its bytes have its value.
    pub fn value_range(&self) -> std::ops::Range<usize> {
        HEADER_BYTES + self.key.len()..HEADER_BYTES + self.key.len() + self.value.len()
    }

    /// Calls `put` with each of its parts in turn.
    pub fn encode(&self, mut put: impl FnMut(&[u8])) {
        let Attributes { cas, flags, expires, is_stale, is_claimed } = self.attributes;
        let marks = (STALE * u32::from(is_stale)) | (CLAIMED * u32::from(is_claimed));
        let lengths = self.key.len() as u32 | marks | (self.value.len() as u32) << VALUE_SHIFT;
        let header =
            [cas as u32, (cas >> 32) as u32, flags, expires, lengths].map(u32::to_le_bytes);
        let padding = self.bytes() - HEADER_BYTES - self.key.len() - self.value.len();
        for part in [header.as_flattened(), self.key, self.value, &[0; ALIGNMENT][..padding]] {
            put(part);
        }
    }

    /// The item that `bytes` start with.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let [low, high, flags, expires, lengths] =
            bytes.as_chunks().0.first_chunk()?.map(u32::from_le_bytes);
        let (key, rest) = bytes[HEADER_BYTES..].split_at_checked(usize::from(lengths as u8))?;
        let attributes = Attributes {
            cas: u64::from(high) << 32 | u64::from(low),
            flags,
            expires,
            is_stale: lengths & STALE != 0,
            is_claimed: lengths & CLAIMED != 0,
        };
        let item = Self { key, value: rest.get(..(lengths >> VALUE_SHIFT) as usize)?, attributes };
        (item.is_possible() && item.bytes() <= bytes.len()).then_some(item)
    }
}

#[test]
fn any_bytes_are_refused_or_are_an_item_that_encodes_the_same() {
    let (mut random, mut items) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..50_000 {
        let mut bytes = vec![0; random.usize(..600)];
        random.fill(&mut bytes);
        bytes.iter_mut().skip(18).take(2).for_each(|byte| *byte &= random.u8(..2));
        let Some(item) = Stored::decode(&bytes) else { continue };
        let mut again = Vec::new();
        item.encode(|part| again.extend(part));
        let unpadded = HEADER_BYTES + item.key.len() + item.value.len();
        assert_eq!((again.len(), &again[..unpadded]), (item.bytes(), &bytes[..unpadded]));
        items += 1;
    }
    assert!(items > 1000);
}
