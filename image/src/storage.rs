//! The mapped bytes of an image.

use std::fs::File;
use std::path::{Path, PathBuf};

use memmap2::{Advice, MmapMut, MmapOptions};
use moneta_abi::media::LINE_BYTES;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::{ImageError, io_error};

pub struct Storage {
    bytes: MmapMut,
    backing: Option<Backing>,
}

struct Backing {
    file: File,
    path: PathBuf,
    /// A bit for each line's worth of the file that is known to have disk space.
    allocated: Vec<u64>,
    dirty: bool,
}

impl Storage {
    pub fn anonymous(length: u64) -> Result<Self, ImageError> {
        let map = MmapOptions::new().len(length as usize).no_reserve_swap().map_anon();
        let bytes = map.map_err(io_error(Path::new("a scratch image")))?;
        // Lines are scattered, so a huge page would hold one. Not every kernel has them to refuse.
        bytes.advise(Advice::NoHugePage).ok();
        Ok(Self { bytes, backing: None })
    }

    pub fn map(file: File, path: &Path) -> Result<Self, ImageError> {
        // SAFETY: the file is locked, or not yet named. A program that ignores the lock can change
        // the bytes, which are only ever copied, or cut the file short, which kills this process.
        let bytes = unsafe { MmapMut::map_mut(&file) }.map_err(io_error(path))?;
        // Lines are scattered, so reading ahead would fill memory with holes.
        bytes.advise(Advice::Random).map_err(io_error(path))?;
        let allocated = vec![0; (bytes.len() / LINE_BYTES as usize).div_ceil(64)];
        // What an earlier, killed process wrote may not have reached the disk yet.
        Ok(Self {
            bytes,
            backing: Some(Backing { file, path: path.to_owned(), allocated, dirty: true }),
        })
    }

    #[inline]
    pub fn bytes(&self, offset: u64, length: usize) -> &[u8] {
        &self.bytes[offset as usize..][..length]
    }

    #[inline]
    pub fn array<const N: usize>(&self, offset: u64) -> [u8; N] {
        self.bytes(offset, N).try_into().expect("the slice has N bytes")
    }

    /// `data` must lie within one line's worth of the file.
    #[inline]
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), ImageError> {
        if let Some(backing) = &mut self.backing {
            backing.allocate(offset / LINE_BYTES)?;
            backing.dirty = true;
        }
        self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), ImageError> {
        if let Some(backing) = self.backing.as_mut().filter(|backing| backing.dirty) {
            backing.file.sync_data().map_err(io_error(&backing.path))?;
            backing.dirty = false;
        }
        Ok(())
    }
}

impl Backing {
    /// A store to a hole in a full file system is a SIGBUS. Asking first makes it an error.
    #[inline]
    fn allocate(&mut self, line: u64) -> Result<(), ImageError> {
        let (word, bit) = (&mut self.allocated[line as usize / 64], 1 << (line % 64));
        if *word & bit == 0 {
            match fallocate(&self.file, FallocateFlags::empty(), line * LINE_BYTES, LINE_BYTES) {
                Ok(()) | Err(Errno::OPNOTSUPP) => *word |= bit,
                Err(error) => return Err(io_error(&self.path)(error.into())),
            }
        }
        Ok(())
    }
}
