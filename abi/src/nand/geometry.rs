//! The shape of a flash array, the addresses that commands give its pages, and where a controller keeps them.

use core::ops::Range;

use super::ecc::{SECTOR_BYTES, SECTOR_WORDS};
use super::error::{SpecError, within};
use crate::command::{ADDRESS, MAX_CAPACITY};
use crate::media::{MAX_CONTROLLERS, WORD_BYTES};
use crate::registers::nand_geometry as register;

/// The most dies on one channel.
pub const MAX_DIES: usize = 8;
/// The most data in an array.
pub const MAX_BYTES: u64 = MAX_CAPACITY;
/// Region *c* has the pages of channel *c*. The region this much higher has its blocks' states.
pub const STATE_REGIONS: u64 = MAX_CONTROLLERS as u64;
const MAX_DIE_BLOCKS: u64 = 1 << 20;

/// Erase blocks are numbered through the whole array: die by die, and the dies channel by channel.
/// Within a die, consecutive blocks are in consecutive planes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Each has a controller and a bus.
    pub channels: u32,
    /// On each channel.
    pub dies: u32,
    /// In each die.
    pub planes: u32,
    /// In each plane.
    pub blocks: u32,
    /// In each block.
    pub pages: u32,
    pub page_bytes: u32,
    /// They follow a page's data. The ECC's parity is not among them.
    pub spare_bytes: u32,
}

/// Where a block is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub channel: u32,
    pub die: u32,
    /// Its number within the die.
    pub block: u32,
}

const fn bits_for(count: u32) -> u32 {
    count.next_power_of_two().ilog2()
}

impl Geometry {
    /// The other methods are only for a geometry that passes.
    pub fn check(self) -> Result<Self, SpecError> {
        let number = |key, value: u32, least: u32, most: u32| {
            within(key, value, "a number", true, least..=most)
        };
        let power = |key, value: u32, least: u32, most: u32| {
            within(key, value, "a power of two", value.is_power_of_two(), least..=most)
        };
        number("channels", self.channels, 1, MAX_CONTROLLERS as u32)?;
        number("dies", self.dies, 1, MAX_DIES as u32)?;
        power("planes", self.planes, 1, 4)?;
        number("pages", self.pages, 4, 2048)?;
        power("page_bytes", self.page_bytes, SECTOR_BYTES as u32, 16_384)?;
        let is_words = u64::from(self.spare_bytes).is_multiple_of(WORD_BYTES);
        let most = u64::from(self.page_bytes).min(register::SPARE_WORDS.max() * WORD_BYTES);
        within("spare_bytes", self.spare_bytes, "a multiple of 16", is_words, 0..=most as u32)?;
        number("blocks", self.blocks, 1, self.max_blocks())?;
        Ok(self)
    }

    /// The most blocks in a plane that the addresses and the image allow.
    pub fn max_blocks(self) -> u32 {
        let addressable = MAX_DIE_BLOCKS.min(1 << (self.die_shift() - self.block_shift()));
        let storable = MAX_BYTES / self.block_bytes() / u64::from(self.all_dies());
        addressable.min(storable) as u32 / self.planes
    }

    pub const fn all_dies(self) -> u32 {
        self.channels * self.dies
    }

    pub const fn die_blocks(self) -> u32 {
        self.planes * self.blocks
    }

    pub const fn all_blocks(self) -> u32 {
        self.all_dies() * self.die_blocks()
    }

    /// A block's data, without the spare areas.
    pub const fn block_bytes(self) -> u64 {
        self.pages as u64 * self.page_bytes as u64
    }

    /// All the data, with that of bad blocks.
    pub const fn capacity(self) -> u64 {
        self.all_blocks() as u64 * self.block_bytes()
    }

    /// A page with its spare area.
    pub const fn raw_page_bytes(self) -> u32 {
        self.page_bytes + self.spare_bytes
    }

    pub const fn place(self, block: u32) -> Place {
        let die = block / self.die_blocks();
        Place { channel: die / self.dies, die: die % self.dies, block: block % self.die_blocks() }
    }

    pub const fn block_at(self, place: Place) -> u32 {
        (place.channel * self.dies + place.die) * self.die_blocks() + place.block
    }

    /// An address is the channel as its region, and then the die, block, page and column.
    #[doc(hidden)]
    pub const fn page_shift(self) -> u32 {
        self.page_bytes.ilog2() + 1
    }

    #[doc(hidden)]
    pub const fn block_shift(self) -> u32 {
        self.page_shift() + bits_for(self.pages)
    }

    #[doc(hidden)]
    pub const fn die_shift(self) -> u32 {
        ADDRESS.width as u32 - bits_for(self.dies)
    }

    /// The address of a page's first byte.
    pub const fn address(self, block: u32, page: u32) -> u64 {
        let Place { channel, die, block } = self.place(block);
        (channel as u64 * MAX_CAPACITY)
            | (die as u64) << self.die_shift()
            | (block as u64) << self.block_shift()
            | (page as u64) << self.page_shift()
    }

    /// The block, page and column that an address names, whether they exist or not.
    pub const fn split(self, address: u64) -> (Place, u32, u32) {
        let place = Place {
            channel: (address / MAX_CAPACITY % STATE_REGIONS) as u32,
            die: ((address % MAX_CAPACITY) >> self.die_shift()) as u32,
            block: ((address % (1 << self.die_shift())) >> self.block_shift()) as u32,
        };
        let page = (address % (1 << self.block_shift())) >> self.page_shift();
        (place, page as u32, (address % (1 << self.page_shift())) as u32)
    }

    /// The address at which a block's state is read, and at which it is erased.
    pub const fn state_address(self, block: u32) -> u64 {
        self.address(block, 0) + STATE_REGIONS * MAX_CAPACITY
    }

    /// The addresses of some blocks' pages, as a range for each die.
    pub fn address_ranges(self, blocks: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        (0..self.all_dies()).filter_map(move |die| {
            let first = blocks.start.max(die * self.die_blocks());
            let end = blocks.end.min((die + 1) * self.die_blocks());
            let after = |last| self.address(last, 0) + (1 << self.block_shift());
            (first < end).then(|| self.address(first, 0)..after(end - 1))
        })
    }

    /// As the `NAND_GEOMETRY` register has it.
    pub const fn encode(self) -> u64 {
        register::DIES.put(self.dies as u64)
            | register::PLANES.put(self.planes as u64)
            | register::BLOCKS.put(self.die_blocks() as u64)
            | register::PAGES.put(self.pages as u64)
            | register::DATA_WORDS.put(self.page_bytes as u64 / WORD_BYTES)
            | register::SPARE_WORDS.put(self.spare_bytes as u64 / WORD_BYTES)
    }

    pub fn decode(channels: u32, word: u64) -> Result<Self, SpecError> {
        let field = |field: crate::Field| field.get(word) as u32;
        let geometry = Self {
            channels,
            dies: field(register::DIES),
            planes: field(register::PLANES),
            blocks: field(register::BLOCKS) / field(register::PLANES).max(1),
            pages: field(register::PAGES),
            page_bytes: field(register::DATA_WORDS) * WORD_BYTES as u32,
            spare_bytes: field(register::SPARE_WORDS) * WORD_BYTES as u32,
        };
        geometry.check()
    }
}

/// The words behind one controller's memory port: a state for each block, and then the pages.
///
/// A page is a seal, and then its data and spare area cut into sectors, each followed by its check word.
#[derive(Clone, Copy, Debug)]
pub struct Layout(pub Geometry);

impl Layout {
    pub const fn state_word(self, place: Place) -> u64 {
        (place.die * self.0.die_blocks() + place.block) as u64
    }

    pub const fn seal_word(self, place: Place, page: u32) -> u64 {
        self.states()
            + (self.state_word(place) * self.0.pages as u64 + page as u64) * self.page_words()
    }

    /// The sectors of a page. The last is short unless the spare area is a multiple of their size.
    pub const fn sectors(self) -> u64 {
        (self.0.raw_page_bytes() as u64).div_ceil(SECTOR_BYTES)
    }

    /// The first word of a sector, counted from its page's seal.
    pub const fn sector_offset(sector: u64) -> u64 {
        1 + sector * (SECTOR_WORDS + 1)
    }

    pub const fn page_words(self) -> u64 {
        1 + self.0.raw_page_bytes() as u64 / WORD_BYTES + self.sectors()
    }

    pub const fn port_words(self) -> u64 {
        self.states() * (1 + self.0.pages as u64 * self.page_words())
    }

    const fn states(self) -> u64 {
        self.0.dies as u64 * self.0.die_blocks() as u64
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::BLOCK_BYTES;

    fn largest() -> impl Strategy<Value = Geometry> {
        (1..=8u32, 1..=8u32, 0..3u32, 4..=2048u32, 9..=14u32, 0..=32u32).prop_map(
            |(channels, dies, planes, pages, page_bits, spare_words)| {
                let (planes, page_bytes, spare_bytes) =
                    (1 << planes, 1 << page_bits, 16 * spare_words);
                let some =
                    Geometry { channels, dies, planes, blocks: 1, pages, page_bytes, spare_bytes };
                Geometry { blocks: some.max_blocks(), ..some }
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_unit_of_permission_holds_parts_of_two_blocks(geometry in largest(), block: u32) {
            prop_assert_eq!(Geometry::decode(geometry.channels, geometry.encode()), Ok(geometry));
            prop_assert!(Layout(geometry).port_words() < 1 << 32);
            let block = block % geometry.all_blocks();
            let own = geometry.address_ranges(block..block + 1).next().unwrap();
            prop_assert!(own.start % BLOCK_BYTES == 0 && own.end % BLOCK_BYTES == 0);
            let last_page = geometry.address(block, geometry.pages - 1);
            prop_assert!(last_page + u64::from(geometry.raw_page_bytes()) <= own.end);
            prop_assert!(own.end <= geometry.address(block + 1, 0));
            prop_assert_eq!(geometry.block_at(geometry.place(block)), block);
        }
    }
}
