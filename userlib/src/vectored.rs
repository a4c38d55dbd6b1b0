//! Copies between a caller's list of buffers and the channel's.

use std::io::{IoSlice, IoSliceMut};

use moneta_abi::SharedMemory;

/// Copies bytes `skip..skip + length` of the list to `offset` in the value.
pub fn gather(
    buffers: &[IoSlice],
    mut skip: usize,
    mut length: usize,
    shared: &SharedMemory,
    mut offset: usize,
) {
    for buffer in buffers {
        let part = next_part(buffer.len(), &mut skip, &mut length);
        shared.write(offset, &buffer[part.clone()]);
        offset += part.len();
    }
}

/// Copies from `offset` in the value to bytes `skip..skip + length` of the list.
pub fn scatter(
    buffers: &mut [IoSliceMut],
    mut skip: usize,
    mut length: usize,
    shared: &SharedMemory,
    mut offset: usize,
) {
    for buffer in buffers {
        let part = next_part(buffer.len(), &mut skip, &mut length);
        shared.read(offset, &mut buffer[part.clone()]);
        offset += part.len();
    }
}

/// Zeroes bytes `skip..skip + length` of the list.
pub fn zero(buffers: &mut [IoSliceMut], mut skip: usize, mut length: usize) {
    for buffer in buffers {
        let part = next_part(buffer.len(), &mut skip, &mut length);
        buffer[part].fill(0);
    }
}

/// The part of the next buffer that is in the range, which then moves past that buffer.
fn next_part(buffer: usize, skip: &mut usize, length: &mut usize) -> std::ops::Range<usize> {
    let start = buffer.min(*skip);
    let end = buffer.min(start + *length);
    *skip -= start;
    *length -= end - start;
    start..end
}
