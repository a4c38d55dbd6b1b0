//! Where a PCM image keeps its lines and their counts of wear.

use moneta_abi::media::{LINE_BYTES, Shape};

const WEAR_COUNT_BYTES: u64 = 4;

/// The header has the first line to itself. Each controller's lines follow.
pub fn port_offset(shape: Shape, controller: usize) -> u64 {
    (1 + controller as u64 * shape.port_lines()) * LINE_BYTES
}

/// After the last controller's lines comes a count of writes for each line.
pub fn wear_offset(shape: Shape, controller: usize, line: u64) -> u64 {
    port_offset(shape, shape.controllers)
        + (controller as u64 * shape.port_lines() + line) * WEAR_COUNT_BYTES
}

pub fn file_bytes(shape: Shape) -> u64 {
    wear_offset(shape, shape.controllers, 0).next_multiple_of(LINE_BYTES)
}
