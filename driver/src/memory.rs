use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;

use memmap2::{MmapOptions, MmapRaw};
use moneta_abi::SharedMemory;
use moneta_abi::memory::{EXTENDED_BYTES, TOTAL_BYTES};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

/// One channel's memory.
pub struct ChannelMemory {
    shared: SharedMemory,
    _mapping: MmapRaw,
}

impl ChannelMemory {
    /// New memory, all zeros, and a descriptor through which a client can map it.
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        Self::with_bytes(TOTAL_BYTES)
    }

    pub(crate) fn with_bytes(bytes: usize) -> io::Result<(Self, OwnedFd)> {
        let file = File::from(memfd_create(
            "moneta-channel",
            MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
        )?);
        file.set_len(bytes as u64)?;
        // A client that could shrink it could make the daemon fault.
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let mapping = MmapOptions::new().len(EXTENDED_BYTES).map_raw(&file)?;
        let base = NonNull::new(mapping.as_mut_ptr()).expect("a mapping is never at 0");
        // SAFETY: the mapping has `EXTENDED_BYTES`, its file cannot shrink, and it lives as long as the value.
        let shared = unsafe { SharedMemory::new(base) };
        Ok((Self { shared, _mapping: mapping }, file.into()))
    }
}

impl Deref for ChannelMemory {
    type Target = SharedMemory;

    fn deref(&self) -> &SharedMemory {
        &self.shared
    }
}
