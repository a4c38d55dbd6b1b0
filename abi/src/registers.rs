//! BAR0: a 4 KiB page for each channel. Page 0 also holds the control registers.

use crate::{ChannelId, Field, Tag};

pub const PAGE_BYTES: u64 = 4096;
/// "MONETA", in the `ID` register.
pub const MAGIC: u64 = 0x4d4f_4e45_5441;
/// Rises only when a driver for an earlier version would misbehave.
pub const VERSION: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// A 64-bit read returns the value and clears it.
    ReadToClear,
    /// A write asks a question, and reads return the answer.
    Query,
    /// Holds a number of `width` bits.
    Setting {
        width: usize,
        initial: u64,
    },
}

/// A 64-bit register, or an array of them.
#[derive(Clone, Copy, Debug)]
pub struct Register {
    pub name: &'static str,
    pub offset: u64,
    pub count: usize,
    pub access: Access,
    pub fields: &'static [Field],
    pub meaning: &'static str,
}

impl Register {
    /// The offset of one register of an array.
    pub const fn at(self, index: usize) -> u64 {
        self.offset + 8 * index as u64
    }
}

pub const fn page(channel: ChannelId) -> u64 {
    channel.index() as u64 * PAGE_BYTES
}

pub const fn doorbell(channel: ChannelId, tag: Tag) -> u64 {
    page(channel) + DOORBELL.at(tag.index())
}

macro_rules! registers {
    ($list:ident: $(
        #[doc = $meaning:literal]
        $name:ident $([$count:literal])? @ $offset:literal: $access:expr $(, $fields:ident)?;
    )+) => {
        $(
            #[doc = $meaning]
            pub const $name: Register = Register {
                name: stringify!($name),
                offset: $offset,
                count: [$($count,)? 1][0],
                access: $access,
                fields: [$($fields::FIELDS,)? &[] as &[Field]][0],
                meaning: $meaning,
            };
        )+
        pub(crate) const $list: &[Register] = &[$($name),+];
    };
}

const fn setting(width: usize, initial: u64) -> Access {
    Access::Setting { width, initial }
}

registers! { IN_EVERY_PAGE:
    /// A command for the tag with this index. A channel's commands start in the order stored.
    DOORBELL[64] @ 0x000: Access::Write;
    /// A bit for each tag whose command ended with `Ok` and completes by interrupt.
    TAG_STATUS @ 0x200: Access::ReadToClear;
}

registers! { IN_PAGE_ZERO:
    /// Identifies the device.
    ID @ 0x400: Access::Read, id;
    /// The sizes that the core was built with, and the controllers in use.
    GEOMETRY @ 0x408: Access::Read, geometry;
    /// The size of the array in bytes. 0 on NAND, which is not addressed by the byte.
    CAPACITY @ 0x410: Access::Read;
    /// 1 once the tables are clear, the memory answers, and the controllers have loaded their wear-levelling state.
    READY @ 0x418: Access::Read;
    /// Any store resets the core. Wait for `READY` before any other store.
    RESET @ 0x420: Access::Write;
    /// Gives a channel its memory, and turns its doorbells on or off.
    CHANNEL_SETUP @ 0x428: Access::Write, channel_setup;
    /// Store a channel's number, then read whether that channel had any command left.
    CHANNEL_PROBE @ 0x430: Access::Query, channel_probe;
    /// The frequency of the core's clock, which all counts of cycles go by. 0 means 250 MHz.
    CLOCK_MHZ @ 0x438: Access::Read;
    /// 1 runs all requests in the order of arrival. 0 runs reads and writes side by side.
    ORDERED @ 0x440: setting(1, 0);
    /// Reads start only while fewer bytes than this wait in the buffers or are on their way there.
    READ_WINDOW @ 0x448: setting(17, 16384);
    /// Cycles without progress after which a DMA read fails. Its tag is not used again until its last completion has come, or a reset.
    DMA_TIMEOUT @ 0x450: setting(24, 2_500_000);
    /// Cycles to read a row from the array.
    MEDIA_READ_CYCLES @ 0x480: setting(20, 12);
    /// Cycles to write a row to the array.
    MEDIA_WRITE_CYCLES @ 0x488: setting(20, 38);
    /// log2 of the bytes in a row, from 4 to 13.
    MEDIA_ROW_BITS @ 0x490: setting(4, 13);
    /// 1 programs only the bytes written. 0 programs whole rows, and first reads a partial one.
    MEDIA_SELECTIVE @ 0x498: setting(1, 1);
    /// Writes to a controller for each move of its gap. 0 stops the gap.
    GAP_INTERVAL @ 0x4a0: setting(16, 256);
    /// What needs the driver's attention. A read lets the device interrupt again.
    INTERRUPT_CAUSE @ 0x500: Access::Read, interrupt_cause;
    /// The oldest failed command that completes by interrupt, or 0.
    ERROR_QUEUE @ 0x508: Access::ReadToClear, error_queue;
    /// A bit for each channel with news in its `TAG_STATUS`, 64 channels to a register.
    CHANNEL_STATUS[16] @ 0x580: Access::ReadToClear;
    /// The device's counters.
    COUNTERS[32] @ 0x600: Access::Read;
    /// The node's place in a cluster. 0 if the core has no Ethernet port.
    STATION @ 0x700: Access::Read, station;
    /// 1 tells the other nodes that a host is using the cluster through this one. 0 takes that back.
    CLAIM @ 0x708: Access::Write;
    /// A frame's header and one word of payload, low halves first. A store to the last sends them.
    MAIL_OUT[4] @ 0x720: Access::Write;
    /// 1 if a reply was waiting, which is now in `MAIL_IN`.
    MAIL_NEXT @ 0x740: Access::ReadToClear;
    /// That reply's header and first word of payload.
    MAIL_IN[4] @ 0x760: Access::Read;
    /// The controllers' counters, eight registers to a controller.
    CONTROLLER_COUNTERS[64] @ 0x800: Access::Read;
    /// The Ethernet port's counters.
    NETWORK_COUNTERS[16] @ 0xa00: Access::Read;
    /// The shape of each channel's flash. 0 if the media is not NAND, which then has none of the registers below.
    NAND_GEOMETRY @ 0xb00: Access::Read, nand_geometry;
    /// Cycles to read a page from the array, for each page of a cell.
    NAND_READ_CYCLES[4] @ 0xb20: setting(24, 0);
    /// Cycles to program a page, likewise.
    NAND_PROGRAM_CYCLES[4] @ 0xb40: setting(24, 0);
    /// Cycles to erase a block.
    NAND_ERASE_CYCLES @ 0xb60: setting(24, 0);
    /// Cycles on a channel's bus for 512 bytes of data and their share of the spare area.
    NAND_SECTOR_CYCLES @ 0xb68: setting(16, 0);
    /// The pages of a cell, from 1 to 4.
    NAND_LEVELS @ 0xb70: setting(3, 1);
    /// 1 runs like commands for different planes of a die as one, if they are next to each other in its queue.
    NAND_MULTI_PLANE @ 0xb78: setting(1, 0);
    /// 1 lets reads pass a die's programs and erases, and suspend the one that is running.
    NAND_SUSPEND @ 0xb80: setting(1, 0);
    /// The NAND controllers' own counters, sixteen registers to a controller.
    NAND_COUNTERS[128] @ 0xc00: Access::Read;
}

/// The settings that only a core for NAND has.
pub const NAND_SETTINGS: [Register; 7] = [
    NAND_READ_CYCLES,
    NAND_PROGRAM_CYCLES,
    NAND_ERASE_CYCLES,
    NAND_SECTOR_CYCLES,
    NAND_LEVELS,
    NAND_MULTI_PLANE,
    NAND_SUSPEND,
];

/// The settings that every core has.
pub const SETTINGS: [Register; 8] = [
    ORDERED,
    READ_WINDOW,
    DMA_TIMEOUT,
    MEDIA_READ_CYCLES,
    MEDIA_WRITE_CYCLES,
    MEDIA_ROW_BITS,
    MEDIA_SELECTIVE,
    GAP_INTERVAL,
];

pub mod id {
    crate::field::fields! {
        /// The version of this register map: 1.
        VERSION: 0, 16;
        /// `0x4d4f4e455441`.
        MAGIC: 16, 48;
    }
}

pub mod geometry {
    crate::field::fields! {
        /// Channels, the driver's included.
        CHANNELS: 0, 16;
        /// Nodes in the permission table.
        NODES: 16, 16;
        /// Physical tags.
        TAGS: 32, 8;
        /// Controllers that the array is striped over.
        CONTROLLERS: 40, 4;
    }
}

pub mod nand_geometry {
    crate::field::fields! {
        /// Dies on each channel.
        DIES: 0, 4;
        /// Planes in each die.
        PLANES: 4, 3;
        /// Blocks in each die.
        BLOCKS: 7, 21;
        /// Pages in each block.
        PAGES: 28, 12;
        /// The 16-byte words of a page's data.
        DATA_WORDS: 40, 11;
        /// The words of its spare area.
        SPARE_WORDS: 51, 8;
    }
}

pub mod station {
    crate::field::fields! {
        /// The cluster's number. 0 if the device is on its own.
        CLUSTER: 0, 16;
        /// The node's number.
        NODE: 16, 4;
    }
}

pub mod channel_setup {
    crate::field::fields! {
        /// The channel.
        CHANNEL: 0, 10;
        /// Whether the channel takes doorbells. Commands already taken still run.
        ENABLE: 10, 1;
        /// Bits 63 to 21 of the bus address of the channel's memory. Ignored unless `ENABLE` is set.
        WINDOW: 21, 43;
    }
}

pub mod channel_probe {
    crate::field::fields! {
        /// The channel asked about.
        CHANNEL: 0, 10;
        /// The channel had no command waiting or running, so its memory may be unmapped.
        IDLE: 10, 1;
    }
}

pub mod interrupt_cause {
    crate::field::fields! {
        /// A bit for each `CHANNEL_STATUS` register that is not 0.
        GROUPS: 0, 16;
        /// The error queue is not empty.
        ERRORS: 16, 1;
    }
}

pub mod error_queue {
    crate::field::fields! {
        /// The command's `Status`.
        STATUS: 0, 3;
        /// As in its status word.
        REASON: 3, 4;
        /// Its tag.
        TAG: 8, 6;
        /// Its channel.
        CHANNEL: 16, 10;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn registers_and_fields_do_not_overlap() {
        let mut free = 0;
        for register in IN_EVERY_PAGE.iter().chain(IN_PAGE_ZERO) {
            assert!(register.offset >= free, "{}", register.name);
            free = register.at(register.count);
            for pair in register.fields.windows(2) {
                assert!(pair[0].offset + pair[0].width <= pair[1].offset, "{}", pair[1].name);
            }
        }
        assert!(free <= PAGE_BYTES);
    }
}
