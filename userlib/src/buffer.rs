use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use moneta_abi::Tag;
use moneta_abi::memory::{self, BUFFER_BYTES, SLICE_BYTES};

use crate::Client;
use crate::client::Channel;

/// Part of a channel's DMA memory: the device reads and writes these very bytes.
///
/// A channel has 64 slices of 16 KiB, and a buffer holds neighbouring ones until it is dropped. It
/// starts with whatever this process last had there. In a forked child it is empty.
pub struct Buffer {
    pub(crate) channel: Arc<Channel>,
    pub(crate) first: Tag,
    held: u64,
    length: usize,
}

impl Client {
    /// A buffer of up to 1 MiB. The error is `WouldBlock` while others leave no room for it.
    pub fn buffer(&self, length: usize) -> io::Result<Buffer> {
        if length > BUFFER_BYTES {
            return Err(too_long(length, BUFFER_BYTES));
        }
        let full = "the channel's 1 MiB of DMA memory has no room. Drop another buffer first";
        self.buffer_if_free(length).ok_or_else(|| io::Error::new(io::ErrorKind::WouldBlock, full))
    }

    /// As `buffer`, and never allocates.
    pub(crate) fn buffer_if_free(&self, length: usize) -> Option<Buffer> {
        let (first, held) = self.channel.tags.take_run(length.div_ceil(SLICE_BYTES).max(1))?;
        Some(Buffer { channel: Arc::clone(&self.channel), first, held, length })
    }
}

fn too_long(length: usize, most: usize) -> io::Error {
    let message = format!("{length} bytes do not fit in a buffer of {most}. Use several");
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

impl Buffer {
    /// The length that it was made with, rounded up to whole slices.
    pub fn capacity(&self) -> usize {
        self.held.count_ones() as usize * SLICE_BYTES
    }

    /// Sets the length, and so how much a request moves. No byte changes.
    pub fn set_len(&mut self, length: usize) -> io::Result<()> {
        if length > self.capacity() {
            return Err(too_long(length, self.capacity()));
        }
        self.length = length;
        Ok(())
    }

    fn bytes(&self) -> Option<*mut [u8]> {
        Some(self.channel.shared()?.bytes(memory::slice(self.first), self.length))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: holding the tags keeps other threads away, and the device comes only during a
        // `Flight`, which owns the buffer.
        self.bytes().map_or(&[], |bytes| unsafe { &*bytes })
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        self.bytes().map_or(&mut [], |bytes| unsafe { &mut *bytes })
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Buffer").field("length", &self.length).finish_non_exhaustive()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.channel.tags.give_back(self.held);
    }
}
