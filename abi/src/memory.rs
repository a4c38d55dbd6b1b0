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
/// Reads of up to this many bytes should end sooner than a sleeping thread would wake.
pub const SPIN_READ_BYTES: usize = RELAY_AWAKE + 40;
/// As `SPIN_READ_BYTES`, for writes.
pub const SPIN_WRITE_BYTES: usize = RELAY_AWAKE + 48;
/// The set of tags whose threads sleep on their status words, as futexes.
pub const SLEEPERS: usize = RELAY_AWAKE + CACHE_LINE;
/// The client's count of read calls that it served on the direct path.
pub const DIRECT_READS: usize = RELAY_AWAKE + 2 * CACHE_LINE;
/// The client's count of write calls that it served on the direct path.
pub const DIRECT_WRITES: usize = DIRECT_READS + 8;
/// Set by a client that has no more use for the channel.
pub const ABANDONED: usize = DIRECT_READS + 16;
/// Those of `DIRECT_READS` that met only holes, and so needed no command.
pub const HOLE_READS: usize = DIRECT_READS + 24;

/// A mailbox through which a client makes a file longer, once the data is in place.
pub mod growth {
    /// One of the five states below, and a futex.
    pub const STATE: usize = super::RELAY_AWAKE + 3 * super::CACHE_LINE;
    /// The slot's index and the number of the lease under which it wrote.
    pub const SLOT: usize = STATE + 8;
    pub const LEASE: usize = STATE + 16;
    /// Where the write ended, and its last byte.
    pub const END: usize = STATE + 24;
    pub const LAST_BYTE: usize = STATE + 32;
    /// Non-zero while the client sleeps on `STATE`.
    pub const IS_ASLEEP: usize = STATE + 40;

    /// Also after a refusal.
    pub const EMPTY: u64 = 0;
    /// It is for the relay.
    pub const POSTED: u64 = 1;
    /// It is for when the kernel next asks for the size on behalf of a seek.
    pub const PARKED: u64 = 2;
    pub const TAKEN: u64 = 3;
    pub const DONE: u64 = 4;
}

/// Why a client has passed a call on to the kernel. It is told only for the statistics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FallbackReason {
    /// An append, while another writer has the file.
    Append,
    /// Processes are writing and seeking through one open at the same time.
    SharedOffset,
    FileSizeLimit,
    /// `RWF_` flags.
    Flags,
    /// Every tag of the channel is in use.
    ChannelFull,
    /// A signal handler has interrupted the library.
    SignalHandler,
    /// The call may fail, or its lease or grant keeps being taken away.
    Unsure,
}

impl FallbackReason {
    pub const ALL: &[Self] = &[
        Self::Append,
        Self::SharedOffset,
        Self::FileSizeLimit,
        Self::Flags,
        Self::ChannelFull,
        Self::SignalHandler,
        Self::Unsure,
    ];

    /// How many of the client's threads are in the kernel for this reason.
    pub const fn threads(self) -> usize {
        RELAY_AWAKE + 4 * CACHE_LINE + 8 * self as usize
    }
}

/// What a lease may do without asking. Each is a bit of [`LeaseSlot::tokens`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Token {
    /// Move the open's offset past a write that is still to be made.
    Claim = 1 << 13,
    /// Seek to the end, which would undo another process's claim.
    Seek = 1 << 14,
    /// Take the size that it knows for the place of an append.
    Append = 1 << 15,
}

impl Token {
    pub const ALL: [Self; 3] = [Self::Claim, Self::Seek, Self::Append];
    /// The bits that count the client's threads that are using a token.
    pub const USERS: u64 = Self::Claim as u64 - 1;
    /// Above this, the word holds the lease's number.
    pub const LEASE_SHIFT: u32 = 16;
}

/// The most files that a channel has on the direct path at once.
pub const LEASE_COUNT: usize = 1024;
/// The same, with `EXTENDED_BYTES` of memory.
pub const EXTENDED_LEASE_COUNT: usize = 16_384;
const LEASES: usize = RELAY_AWAKE + PAGE;

pub const TOTAL_BYTES: usize = LEASES + LEASE_COUNT * CACHE_LINE;
/// The memory of a client that asks for more leases. Others insist on `TOTAL_BYTES`.
pub const EXTENDED_BYTES: usize = LEASES + EXTENDED_LEASE_COUNT * CACHE_LINE;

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
        if index < EXTENDED_LEASE_COUNT { Some(Self(index as u16)) } else { None }
    }

    pub const fn index(self) -> usize {
        // The remainder changes nothing, and lets the compiler drop bounds checks.
        self.0 as usize % EXTENDED_LEASE_COUNT
    }

    /// From the daemon: the lease's number, never used twice, or 0 once it has ended.
    pub const fn number(self) -> usize {
        LEASES + self.index() * CACHE_LINE
    }

    /// From the daemon: a size that the file has reached.
    pub const fn size(self) -> usize {
        self.number() + 8
    }

    /// From a client that does not use [`growth`]: the highest offset at which one of its writes ended.
    pub const fn written_end(self) -> usize {
        self.number() + 16
    }

    /// From the client: when it last wrote, in nanoseconds since 1970. The daemon resets it to 0.
    pub const fn written_at(self) -> usize {
        self.number() + 24
    }

    /// From the daemon: non-zero, which tells a client that does not use [`growth`] to bring the
    /// kernel's size up to date itself.
    pub const fn is_watched(self) -> usize {
        self.number() + 32
    }

    /// From the daemon: how often the page cache has read from the file.
    pub const fn cache_fills(self) -> usize {
        self.number() + 40
    }

    /// From the daemon: how many blocks the file has. While a lease lasts, only filling a hole changes it.
    pub const fn blocks(self) -> usize {
        self.number() + 48
    }

    /// From both: see [`Token`].
    pub const fn tokens(self) -> usize {
        self.number() + 56
    }
}
