//! What every kind of media has in common: striping over controllers, the memory ports, and the credits
//! that a controller gives the scheduler.

/// The unit of striping and of wear levelling.
pub const LINE_BYTES: u64 = 8192;
/// The width of a memory port.
pub const WORD_BYTES: u64 = 16;
pub const WORDS_PER_LINE: u64 = LINE_BYTES / WORD_BYTES;
pub const MAX_CONTROLLERS: usize = 8;

/// The credits that a controller gives the scheduler: the writes that it can hold, and their words.
pub const QUEUED_WRITES: usize = 16;
pub const QUEUED_WORDS: usize = WORDS_PER_LINE as usize;

crate::field::codes! {
    /// What a request on a memory port asks for.
    PortOperation {
        /// Return the word. Words return in the order asked, after any delay.
        Read = 0,
        /// Store the enabled bytes. They count as stored once the request is taken.
        Write = 1,
        /// Make earlier writes stable before any later one. Plain memory ignores it.
        Fence = 2,
    }
}

/// The size and shape of an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub controllers: usize,
    /// Lines of capacity behind each controller.
    pub lines: u32,
}

impl Shape {
    pub const fn capacity(self) -> u64 {
        self.controllers as u64 * self.lines as u64 * LINE_BYTES
    }

    /// The controller and the logical line that hold a byte address.
    pub const fn stripe(self, address: u64) -> (usize, u32) {
        let stripe = address / LINE_BYTES;
        ((stripe % self.controllers as u64) as usize, (stripe / self.controllers as u64) as u32)
    }
}

/// How evenly the physical lines have been written, over the life of the media.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wear {
    pub lines: u64,
    /// Lines written at least once.
    pub lines_written: u64,
    /// Writes to all lines, and to the one that has had most.
    pub total: u64,
    pub most: u64,
}

/// Clients' requests of over a block that each direction's queue holds at once. A small request waits
/// for a stripe of each, and they leave it a physical tag.
#[doc(hidden)]
pub const LARGE_REQUESTS: usize = 12;
