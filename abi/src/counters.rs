//! The hardware counters. Each has 48 bits, starts at 0 on reset, and wraps.

use crate::Field;
use crate::field::codes;
use crate::registers::{CONTROLLER_COUNTERS, COUNTERS, NAND_COUNTERS, NETWORK_COUNTERS};

pub const COUNTER_BITS: usize = 48;
/// The registers set aside for each controller's counters.
pub const CONTROLLER_STRIDE: usize = 8;

codes! {
    /// Counters of the whole device.
    Counter {
        /// Clock edges. The simulator leaves out those at which the device is not busy.
        Cycles = 0,
        /// Reads admitted to the scheduler.
        Reads = 1,
        /// Writes admitted to the scheduler.
        Writes = 2,
        /// Zero commands admitted to the scheduler.
        Zeroes = 3,
        /// Reads admitted from channels other than the driver's.
        ClientReads = 4,
        /// Writes admitted from channels other than the driver's.
        ClientWrites = 5,
        /// Bytes in admitted reads.
        ReadBytes = 6,
        /// Bytes in admitted writes.
        WrittenBytes = 7,
        /// Bytes in admitted zero commands.
        ZeroedBytes = 8,
        /// Commands that ended with `Miss`.
        Misses = 9,
        /// Commands that ended with `Denied`.
        Denials = 10,
        /// Commands that ended with `BadCommand`, `OutOfRange` or `BufferOverrun`.
        Rejections = 11,
        /// Commands that ended with `DmaError`.
        DmaErrors = 12,
        /// Doorbells dropped because the channel was off or already had 64 commands waiting.
        DroppedDoorbells = 13,
        /// Received packets that the device does not support or did not expect.
        IgnoredPackets = 14,
        /// Permission checks.
        Lookups = 15,
        /// Cycles spent in permission checks.
        LookupCycles = 16,
        /// Batches applied to the permission table.
        TableUpdates = 17,
        /// Cycles in which a command waited for a physical tag.
        TagStalls = 18,
        /// Cycles in which a read waited for a buffer.
        BufferStalls = 19,
        /// Cycles in which a write waited for room in its controller.
        ControllerStalls = 20,
        /// Cycles in which the link refused a beat.
        LinkStalls = 21,
        /// Interrupts raised.
        Interrupts = 22,
    }
}

codes! {
    /// Counters of each memory controller. They include the work of wear levelling.
    ControllerCounter {
        /// Rows read from the array into a row buffer.
        RowReads = 0,
        /// Rows written back to the array.
        RowWrites = 1,
        /// Bytes of the array programmed: whole rows, unless writes are selective.
        ProgrammedBytes = 2,
        /// Gap moves.
        GapMoves = 3,
        /// Cycles with at least one bank in use.
        BusyCycles = 4,
    }
}

codes! {
    /// Counters of each memory port. They follow its controller's.
    PortCounter {
        /// Rows whose first word the port made later than the emulated memory would have.
        LateRows = 5,
    }
}

codes! {
    /// Counters of each NAND controller. Of a PCM controller's it has only `BusyCycles`.
    #[non_exhaustive]
    NandCounter {
        /// Reads of a page, or of part of one.
        PageReads = 0,
        /// Programs that ran to their end, failed or not.
        PagePrograms = 1,
        /// Erases that did.
        BlockErases = 2,
        /// Bit errors that the ECC corrected.
        CorrectedBits = 3,
        /// Reads that ended with `Uncorrectable`.
        UncorrectableReads = 4,
        /// Programs and erases that failed, each of which made a bad block.
        Failures = 5,
        /// Times that a read suspended a program or an erase.
        Suspensions = 6,
        /// Commands that joined another in a multi-plane operation.
        JoinedCommands = 7,
        /// Cycles in which the bus was in use.
        BusCycles = 8,
        /// Transfers that held the bus longer than its rate asks, for the ECC, the memory port or the link.
        LateTransfers = 9,
    }
}

codes! {
    /// Counters of the Ethernet port.
    NetworkCounter {
        /// Frames sent, apart from pause frames.
        FramesSent = 0,
        /// Sound frames received, apart from pause frames.
        FramesReceived = 1,
        /// Frames dropped as meant for another node, cluster or protocol.
        ForeignFrames = 2,
        /// Frames dropped for their checksum, version, length or range.
        MalformedFrames = 3,
        /// Frames dropped for want of room.
        Overflows = 4,
        /// Requests dropped as from another epoch, or as ahead of a write that was lost.
        Refusals = 5,
        /// Writes that had been applied already, and were only acknowledged.
        Duplicates = 6,
        /// Requests sent again.
        Retransmissions = 7,
        /// Pause frames sent.
        PausesSent = 8,
        /// Pause frames received.
        PausesReceived = 9,
        /// Fragments read for any node, this one included.
        ServedReads = 10,
        /// Fragments written or zeroed for any node, this one included.
        ServedWrites = 11,
    }
}

/// The bit that stands for a counter in the gateware's words of events.
const fn event(index: usize) -> Field {
    Field { name: "", offset: index, width: 1, meaning: "" }
}

impl Counter {
    pub const fn offset(self) -> u64 {
        COUNTERS.at(self as usize)
    }

    pub const fn event(self) -> Field {
        event(self as usize)
    }

    pub const fn counts_bytes(self) -> bool {
        matches!(self, Self::ReadBytes | Self::WrittenBytes | Self::ZeroedBytes)
    }
}

impl PortCounter {
    pub const fn offset(self, controller: usize) -> u64 {
        CONTROLLER_COUNTERS.at(controller * CONTROLLER_STRIDE + self as usize)
    }

    pub const fn event(self) -> Field {
        event(self as usize)
    }
}

impl NandCounter {
    /// The registers set aside for each controller.
    pub const STRIDE: usize = 16;

    pub const fn offset(self, controller: usize) -> u64 {
        NAND_COUNTERS.at(controller * Self::STRIDE + self as usize)
    }

    pub const fn event(self) -> Field {
        event(self as usize)
    }
}

impl NetworkCounter {
    pub const fn offset(self) -> u64 {
        NETWORK_COUNTERS.at(self as usize)
    }

    pub const fn event(self) -> Field {
        event(self as usize)
    }
}

impl ControllerCounter {
    pub const fn offset(self, controller: usize) -> u64 {
        CONTROLLER_COUNTERS.at(controller * CONTROLLER_STRIDE + self as usize)
    }

    pub const fn event(self) -> Field {
        event(self as usize)
    }

    pub const fn counts_bytes(self) -> bool {
        matches!(self, Self::ProgrammedBytes)
    }
}
