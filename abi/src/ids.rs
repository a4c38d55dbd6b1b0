use core::fmt;

/// One of the device's channels. Channel 0 is the driver's and is never checked for permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(u16);

impl ChannelId {
    /// The most channels that a device can have.
    pub const LIMIT: usize = 1024;
    pub const DRIVER: Self = Self(0);

    pub const fn new(index: usize) -> Option<Self> {
        if index < Self::LIMIT { Some(Self(index as u16)) } else { None }
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One of a channel's virtual tags. It names a doorbell, a status word and a slice of the buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(u8);

impl Tag {
    pub const COUNT: usize = 64;
    pub const FIRST: Self = Self(0);

    pub const fn new(index: usize) -> Option<Self> {
        if index < Self::COUNT { Some(Self(index as u8)) } else { None }
    }

    pub const fn index(self) -> usize {
        // The remainder changes nothing, and lets the compiler drop bounds checks.
        self.0 as usize % Self::COUNT
    }

    /// This tag's bit in a set of tags.
    pub const fn bit(self) -> u64 {
        1 << self.0
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Self::each_in(u64::MAX)
    }

    /// The tags whose bits are set, lowest first.
    pub fn each_in(mut set: u64) -> impl Iterator<Item = Self> {
        core::iter::from_fn(move || {
            let tag = Self::new(set.trailing_zeros() as usize)?;
            set &= set - 1;
            Some(tag)
        })
    }
}
