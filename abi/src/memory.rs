//! The layout of a channel's memory, which the device, the daemon and one client share.
//!
//! The device reaches only the buffer and the status table. The rest is between the client and the
//! daemon, and the daemon trusts none of it.

use crate::Tag;

/// The device forms a DMA address by putting an offset below the channel's bus address, with no
/// addition, so that address must have this many low zero bits.
pub const WINDOW_BITS: usize = 21;

/// The DMA buffer, at offset 0.
pub const BUFFER_BYTES: usize = 1 << 20;
/// The distance between two tags' places in the buffer. A long command runs on into the next.
pub const SLICE_BYTES: usize = BUFFER_BYTES / Tag::COUNT;
/// One 64-bit [`Status`](crate::Status) word for each tag.
pub const STATUS_TABLE: usize = BUFFER_BYTES;
/// How much of the memory the device needs mapped.
pub const DMA_BYTES: usize = STATUS_TABLE + PAGE;

/// The doorbell slots, laid out like the channel's page of the BAR. The daemon empties each slot as
/// it relays the word.
pub const DOORBELLS: usize = DMA_BYTES;

const WAITING_SINCE: usize = DOORBELLS + PAGE / 2;

/// Non-zero while the daemon watches the doorbells. Otherwise the client must wake it.
pub const RELAY_AWAKE: usize = DOORBELLS + PAGE;
/// How long a client should spin for a status before it sleeps, in wall nanoseconds.
pub const SPIN_NS: usize = RELAY_AWAKE + 8;
/// Non-zero once the daemon has stopped serving the channel.
pub const CLOSED: usize = RELAY_AWAKE + 16;
/// As `SPIN_NS`, while the doorbell is still in its slot: the relay may be waiting for this very core.
pub const UNTAKEN_SPIN_NS: usize = RELAY_AWAKE + 24;
/// For a client that is also given the device's descriptor: where its page of the BAR is in that.
pub const BAR_PAGE: usize = RELAY_AWAKE + 32;
/// The set of tags whose threads sleep on their status words, as futexes.
pub const SLEEPERS: usize = RELAY_AWAKE + CACHE_LINE;
/// The client's count of read calls that it served on the direct path.
pub const DIRECT_READS: usize = RELAY_AWAKE + 2 * CACHE_LINE;
/// The client's count of write calls that it served on the direct path.
pub const DIRECT_WRITES: usize = DIRECT_READS + 8;
/// Set by a client that has no more use for the channel.
pub const ABANDONED: usize = DIRECT_READS + 16;

/// The most files that a channel has on the direct path at once.
pub const LEASE_COUNT: usize = 1024;
const LEASES: usize = RELAY_AWAKE + PAGE;

pub const TOTAL_BYTES: usize = LEASES + LEASE_COUNT * CACHE_LINE;

const PAGE: usize = 4096;
const CACHE_LINE: usize = 64;

pub const fn slice(tag: Tag) -> usize {
    tag.index() * SLICE_BYTES
}

pub const fn status(tag: Tag) -> usize {
    STATUS_TABLE + 8 * tag.index()
}

/// From a client whose doorbell is slow to be taken: when it noticed, on the monotonic clock. Else 0.
pub const fn waiting_since(tag: Tag) -> usize {
    WAITING_SINCE + 8 * tag.index()
}

pub const fn doorbell(tag: Tag) -> usize {
    DOORBELLS + crate::registers::DOORBELL.at(tag.index()) as usize
}

/// The words through which a client and the daemon share one open file's size and times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseSlot(u16);

impl LeaseSlot {
    /// Set in the size word while no other lease can make the file longer.
    pub const SIZE_IS_EXACT: u64 = 1 << 63;

    pub const fn new(index: usize) -> Option<Self> {
        if index < LEASE_COUNT { Some(Self(index as u16)) } else { None }
    }

    pub const fn index(self) -> usize {
        // The remainder changes nothing, and lets the compiler drop bounds checks.
        self.0 as usize % LEASE_COUNT
    }

    /// From the daemon: the lease's number, never used twice, or 0 once it has ended.
    pub const fn number(self) -> usize {
        LEASES + self.index() * CACHE_LINE
    }

    /// From the daemon: a size that the file has reached.
    pub const fn size(self) -> usize {
        self.number() + 8
    }

    /// From the client: the highest offset at which one of its writes ended.
    pub const fn written_end(self) -> usize {
        self.number() + 16
    }

    /// From the client: when it last wrote, in nanoseconds since 1970. The daemon resets it to 0.
    pub const fn written_at(self) -> usize {
        self.number() + 24
    }

    /// From the daemon: non-zero while the file has an open that relies on the kernel's idea of the size,
    /// such as one that appends or has no lease. A write that extends the file must bring that up to date.
    pub const fn is_watched(self) -> usize {
        self.number() + 32
    }

    /// From the daemon: how often the page cache has read from the file.
    pub const fn cache_fills(self) -> usize {
        self.number() + 40
    }
}
