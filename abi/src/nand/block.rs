//! What the media records of each erase block.

/// The word that a read of a block's state returns. On new media it is all zeros.
pub mod block_state {
    crate::field::fields! {
        /// The pages whose programs have begun since the last erase. The next program must be of this page.
        WRITE_POINTER: 0, 12;
        /// The erases that have begun.
        ERASES: 16, 24;
        /// It left the factory bad, or a program or an erase has failed.
        BAD: 40, 1;
        /// An erase has begun and not ended.
        ERASING: 41, 1;
        /// Whom the driver has assigned it to, or 0.
        OWNER: 48, 12;
    }
}

use block_state::*;

/// Whose data a block holds. The media records it, so it outlasts the device's power.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(u16);

impl Owner {
    /// `None` unless the number is from 1 to 4095.
    pub const fn new(number: u64) -> Option<Self> {
        if number != 0 && number <= OWNER.max() { Some(Self(number as u16)) } else { None }
    }

    pub const fn number(self) -> u64 {
        self.0 as u64
    }
}

/// The fields of [`block_state`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockState {
    pub write_pointer: u32,
    pub erases: u32,
    pub is_bad: bool,
    /// If no erase is running, the power failed during one. The block must be erased again.
    pub is_erasing: bool,
    pub owner: Option<Owner>,
}

impl BlockState {
    pub const BYTES: usize = size_of::<u128>();

    pub const fn decode(word: u128) -> Self {
        Self {
            write_pointer: WRITE_POINTER.get_wide(word) as u32,
            erases: ERASES.get_wide(word) as u32,
            is_bad: BAD.get_wide(word) == 1,
            is_erasing: ERASING.get_wide(word) == 1,
            owner: Owner::new(OWNER.get_wide(word)),
        }
    }

    /// From what a read of it returned. `None` for any other length.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self::decode(u128::from_le_bytes(bytes.try_into().ok()?)))
    }

    pub fn encode(self) -> u128 {
        WRITE_POINTER.put_wide(self.write_pointer.into())
            | ERASES.put_wide(self.erases.into())
            | BAD.put_wide(self.is_bad.into())
            | ERASING.put_wide(self.is_erasing.into())
            | OWNER.put_wide(self.owner.map_or(0, Owner::number))
    }

    /// What a page's first word holds once its program has ended. An erase outdates every seal.
    pub const fn seal(self) -> u128 {
        1 << ERASES.width | self.erases as u128
    }
}
