//! The widths and shifts that the gateware derives from the encodings. A `_BITS` is a signal's width.
//! A `_SHIFT` or a `_MASK` is an operand, and becomes a `localparam` in the Verilog.

use crate::media::{LINE_BYTES, MAX_CONTROLLERS, WORD_BYTES};
use crate::nand::{block_state, ecc};
use crate::network::JUMBO_FRAGMENT_BYTES;
use crate::{BLOCK_BYTES, ChannelId, Tag, command, memory, registers, status_word, table};

pub use crate::counters::COUNTER_BITS;
pub use crate::memory::WINDOW_BITS;

const fn log2(count: u64) -> usize {
    count.ilog2() as usize
}

/// The data path.
pub const WORD_BITS: usize = 8 * WORD_BYTES as usize;
pub const CHANNEL_BITS: usize = log2(ChannelId::LIMIT as u64);
pub const TAG_BITS: usize = log2(Tag::COUNT as u64);
pub const CONTROLLER_BITS: usize = log2(MAX_CONTROLLERS as u64);
pub const REASON_BITS: usize = status_word::REASON.width;
/// The high bits of a channel's bus address.
pub const WINDOW_NUMBER_BITS: usize = 64 - WINDOW_BITS;
pub const EPOCH_BITS: usize = crate::network::frame::header::EPOCH.width;
/// A byte's place in a page of the BAR.
pub const REGISTER_OFFSET_BITS: usize = log2(registers::PAGE_BYTES);
/// A byte's place in a channel's buffer.
pub const BUFFER_OFFSET_BITS: usize = log2(memory::BUFFER_BYTES as u64);

/// A byte's address in one array or region, and a size up to the largest of those.
pub const ADDRESS_BITS: usize = command::ADDRESS.width;
pub const CAPACITY_BITS: usize = ADDRESS_BITS + 1;
pub const REGION_BITS: usize = command::NODE.width;
/// An address with its region, in bytes and in blocks.
pub const GLOBAL_ADDRESS_BITS: usize = ADDRESS_BITS + REGION_BITS;
pub const BLOCK_NUMBER_BITS: usize = table::FIRST.width;
/// A command's length, up to and including the longest.
pub const LENGTH_BITS: usize = command::LENGTH.width + 1;

/// A byte's place in a line.
pub const COLUMN_BITS: usize = log2(LINE_BYTES);
/// A segment's length, up to and including a whole line.
pub const SEGMENT_LENGTH_BITS: usize = COLUMN_BITS + 1;
/// One controller's physical lines, which may be a few more than the largest array has.
pub const LINE_NUMBER_BITS: usize = CAPACITY_BITS - COLUMN_BITS;
/// A memory port's address, in words.
pub const PORT_ADDRESS_BITS: usize = CAPACITY_BITS - log2(WORD_BYTES);

/// A page's number in its block, or a count of them.
pub const PAGE_NUMBER_BITS: usize = block_state::WRITE_POINTER.width;
pub const ERASES_BITS: usize = block_state::ERASES.width;
/// A word's place in a flash page.
pub const PAGE_WORD_BITS: usize = registers::nand_geometry::DATA_WORDS.width;
/// A byte's place in one.
pub const PAGE_COLUMN_BITS: usize = PAGE_WORD_BITS + log2(WORD_BYTES);
/// A sector's place in one.
pub const SECTOR_NUMBER_BITS: usize = PAGE_WORD_BITS - log2(ecc::SECTOR_WORDS);
pub use crate::nand::ecc::{CHECKSUM_BITS, ELEMENT_BITS, PARITY_BITS};

macro_rules! operands {
    ($(#[doc = $meaning:literal] $name:ident = $value:expr;)+) => {
        $(#[doc = $meaning] pub const $name: u64 = $value as u64;)+
        /// Each operand's name and value.
        pub const OPERANDS: &[(&str, u64)] = &[$((stringify!($name), $name)),+];
    };
}

operands! {
    /// From bytes to 64-bit registers, doorbells or status words.
    REGISTER_SHIFT = log2(size_of::<u64>() as u64);
    /// From bytes to words of the data path.
    WORD_SHIFT = log2(WORD_BYTES);
    /// From bytes to blocks.
    BLOCK_SHIFT = log2(BLOCK_BYTES);
    /// From bytes to lines.
    LINE_SHIFT = COLUMN_BITS;
    /// From bytes to regions.
    REGION_SHIFT = ADDRESS_BITS;
    /// From blocks to lines.
    LINE_BLOCKS_SHIFT = log2(LINE_BYTES / BLOCK_BYTES);
    /// From blocks to regions.
    REGION_BLOCKS_SHIFT = ADDRESS_BITS - log2(BLOCK_BYTES);
    /// From words to lines.
    LINE_WORDS_SHIFT = log2(LINE_BYTES / WORD_BYTES);
    /// From words to the network's slots, each of which holds the longest fragment.
    SLOT_WORDS_SHIFT = log2(JUMBO_FRAGMENT_BYTES / WORD_BYTES);
    /// From bytes to windows.
    WINDOW_SHIFT = WINDOW_BITS;
    /// From windows to 4 GiB, which is as far as a short TLP header reaches.
    SHORT_ADDRESS_WINDOWS_SHIFT = 32 - WINDOW_BITS;
    /// From tags to channels.
    CHANNEL_TAGS_SHIFT = TAG_BITS;
    /// From a reason to its place in the status word.
    REASON_SHIFT = status_word::REASON.offset;
    /// From bytes to the sectors of a flash page.
    SECTOR_SHIFT = log2(ecc::SECTOR_BYTES);
    /// From words to sectors.
    SECTOR_WORDS_SHIFT = log2(ecc::SECTOR_WORDS);
    /// From a checksum to its place in a check word, above the parity.
    PARITY_SHIFT = PARITY_BITS;
    /// From the parity to the top of a word.
    CHECKSUM_SHIFT = CHECKSUM_BITS;
    /// From one of the ECC's field elements to the next.
    ELEMENT_SHIFT = ELEMENT_BITS;
    /// On NAND, from the free physical tags to those that one channel may hold.
    TAG_SHARE_SHIFT = 2;
    /// The words of a whole sector.
    SECTOR_WORDS = ecc::SECTOR_WORDS;
    /// Keeps a byte's place in its line.
    COLUMN_MASK = LINE_BYTES - 1;
    /// Keeps a stripe's number in its region.
    STRIPE_MASK = command::MAX_CAPACITY / LINE_BYTES - 1;
}
