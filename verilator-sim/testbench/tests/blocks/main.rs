//! One module for each block. The names of the tests are its test plan.

mod aligner;
mod channels;
mod completion;
mod controller;
mod dma;
mod fifo;
mod protection;
mod receiver;
mod registers;
mod ring;
mod scheduler;
mod transmitter;

/// The codes of the gateware's own enums, which are not in `abi`.
mod code {
    pub mod action {
        pub const READ: u64 = 0;
        pub const WRITE: u64 = 1;
        pub const ZERO: u64 = 2;
        pub const BARRIER: u64 = 3;
        pub const UPDATE_TABLE: u64 = 4;
        pub const DRAIN: u64 = 5;
    }

    pub mod flit {
        pub const READ: u64 = 0;
        pub const WRITE: u64 = 1;
        pub const ZERO: u64 = 2;
        pub const DATA: u64 = 3;
        pub const SKIP: u64 = 4;
        pub const REPLY: u64 = 5;
        pub const ACK: u64 = 6;
    }
}
