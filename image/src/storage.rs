//! The bytes of an image.
//!
//! Touching a hole of a mapped file on a full file system is a SIGBUS, and on tmpfs so is reading
//! one. So the mapping is used only for lines that are known to have space on the disk.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use memmap2::{Advice, MmapMut, MmapOptions, MmapRaw};
use moneta_abi::media::LINE_BYTES;
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::error::{ImageError, io_error};
use crate::history::{Event, History};

pub struct Storage {
    bytes: MmapMut,
    backing: Option<Backing>,
    /// Only without a file.
    history: Option<History>,
}

struct Backing {
    file: File,
    path: PathBuf,
    /// For each line's worth of the file, one of the three states below. Plain zeros cost no memory
    /// until they are touched.
    lines: Vec<u8>,
    writable: bool,
    dirty: bool,
}

const UNSEEN: u8 = 0;
const ALL_ZEROS: u8 = 1;
const HAS_SPACE: u8 = 2;

impl Storage {
    pub fn anonymous(length: u64) -> Result<Self, ImageError> {
        let map = MmapOptions::new().len(length as usize).no_reserve_swap().map_anon();
        let bytes = map.map_err(io_error(Path::new("a scratch image")))?;
        // Lines are scattered, so a huge page would hold one. Not every kernel has them to refuse.
        bytes.advise(Advice::NoHugePage).ok();
        Ok(Self { bytes, backing: None, history: None })
    }

    pub fn recorded(contents: &[u8], history: History) -> Result<Self, ImageError> {
        let mut storage = Self::anonymous(contents.len() as u64)?;
        storage.bytes.copy_from_slice(contents);
        Ok(Self { history: Some(history), ..storage })
    }

    pub fn is_recorded(&self) -> bool {
        self.history.is_some()
    }

    pub fn note_flushed(&self, range: Range<u64>) {
        if let Some(history) = &self.history {
            history.events().push(Event::Flush(range));
        }
    }

    /// A file that is not `writable` gets a private mapping, through which nothing can reach it.
    pub fn map(file: File, path: &Path, writable: bool) -> Result<Self, ImageError> {
        // SAFETY: the file is locked, or not yet named. A program that ignores the lock can change
        // the bytes, which are only ever copied, or cut the file short, which kills this process.
        let bytes = unsafe {
            if writable {
                MmapMut::map_mut(&file)
            } else {
                MmapOptions::new().no_reserve_swap().map_copy(&file)
            }
        };
        let bytes = bytes.map_err(io_error(path))?;
        // Lines are scattered, so reading ahead would fill memory with holes.
        bytes.advise(Advice::Random).map_err(io_error(path))?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).ok();
        let lines = vec![UNSEEN; bytes.len() / LINE_BYTES as usize];
        // What an earlier, killed process wrote may not have reached the disk yet.
        let backing = Backing { file, path: path.to_owned(), lines, writable, dirty: writable };
        Ok(Self { bytes, backing: Some(backing), history: None })
    }

    /// Any range, at the cost of a system call.
    pub fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, ImageError> {
        match &self.backing {
            Some(backing) => backing.read(offset, length),
            None => Ok(self.bytes[offset as usize..][..length as usize].to_vec()),
        }
    }

    /// A few bytes within one line's worth of the file.
    #[inline]
    pub fn get<const N: usize>(&mut self, offset: u64) -> Result<[u8; N], ImageError> {
        Ok(self.slice(offset, N)?.try_into().expect("the slice has N bytes"))
    }

    /// A range within one line's worth of the file.
    #[inline]
    pub fn slice(&mut self, offset: u64, length: usize) -> Result<&[u8], ImageError> {
        static ZEROS: [u8; LINE_BYTES as usize] = [0; _];
        let has_data = self
            .backing
            .as_mut()
            .map_or(Ok(true), |backing| backing.has_data(offset / LINE_BYTES))?;
        Ok(if has_data { &self.bytes[offset as usize..][..length] } else { &ZEROS[..length] })
    }

    /// Lets `fill` write a range within one line's worth of the file.
    #[inline]
    pub fn store(
        &mut self,
        offset: u64,
        length: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), ImageError> {
        if let Some(backing) = &mut self.backing {
            backing.allocate(offset / LINE_BYTES)?;
            backing.dirty = true;
        }
        let bytes = &mut self.bytes[offset as usize..][..length];
        fill(bytes);
        if let Some(history) = &self.history {
            history.events().push(Event::Store { offset, bytes: bytes.into() });
        }
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), ImageError> {
        self.store(offset, data.len(), |bytes| bytes.copy_from_slice(data))
    }

    /// Punches out the line's worth of the file that `offset` is in, if it is all zeros.
    pub fn deallocate(&mut self, offset: u64) -> Result<(), ImageError> {
        let line = offset / LINE_BYTES;
        let bytes = self.slice(line * LINE_BYTES, LINE_BYTES as usize)?;
        let is_blank = bytes.iter().fold(0, |any, byte| any | byte) == 0;
        match &mut self.backing {
            Some(backing) if is_blank && backing.writable => backing.punch(line),
            _ => Ok(()),
        }
    }

    /// Whether the line's worth of the file that `offset` is in is known to hold no data.
    pub fn is_hole(&self, offset: u64) -> bool {
        self.backing.as_ref().is_some_and(|backing| backing.is_hole(offset / LINE_BYTES))
    }

    /// A second mapping, through which another thread can flush ranges. `None` without a file to write.
    pub fn second_mapping(&self) -> Result<Option<(MmapRaw, PathBuf)>, ImageError> {
        let map = |Backing { file, path, .. }: &Backing| {
            Ok((MmapRaw::map_raw(file).map_err(io_error(path))?, path.clone()))
        };
        self.backing.as_ref().filter(|backing| backing.writable).map(map).transpose()
    }

    pub fn flush(&mut self) -> Result<(), ImageError> {
        if let Some(backing) = self.backing.as_mut().filter(|backing| backing.dirty) {
            backing.file.sync_data().map_err(io_error(&backing.path))?;
            backing.dirty = false;
        }
        self.note_flushed(0..self.bytes.len() as u64);
        Ok(())
    }
}

impl Drop for Backing {
    /// Closing alone would leave the lock to a child that another thread is just starting.
    fn drop(&mut self) {
        self.file.unlock().ok();
    }
}

impl Backing {
    fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, ImageError> {
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, offset).map_err(io_error(&self.path))?;
        Ok(bytes)
    }

    /// Whether a line may hold anything but zeros. If so, it can be read through the mapping.
    #[inline]
    fn has_data(&mut self, line: u64) -> Result<bool, ImageError> {
        if self.lines[line as usize] == UNSEEN {
            if self.read(line * LINE_BYTES, LINE_BYTES)?.iter().all(|&byte| byte == 0) {
                self.lines[line as usize] = ALL_ZEROS;
            } else if self.writable {
                self.allocate(line)?;
            } else {
                self.lines[line as usize] = HAS_SPACE;
            }
        }
        Ok(self.lines[line as usize] == HAS_SPACE)
    }

    fn is_hole(&self, line: u64) -> bool {
        match self.lines[line as usize] {
            UNSEEN => match seek(&self.file, SeekFrom::Data(line * LINE_BYTES)) {
                Ok(data) => data >= (line + 1) * LINE_BYTES,
                Err(error) => error == Errno::NXIO,
            },
            state => state == ALL_ZEROS,
        }
    }

    fn punch(&mut self, line: u64) -> Result<(), ImageError> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(&self.file, flags, line * LINE_BYTES, LINE_BYTES) {
            Ok(()) => {
                self.lines[line as usize] = ALL_ZEROS;
                self.dirty = true;
                Ok(())
            }
            // A hole can split an extent, which takes space too. The zeros are there either way.
            Err(Errno::OPNOTSUPP | Errno::NOSPC | Errno::DQUOT) => Ok(()),
            Err(error) => Err(io_error(&self.path)(error.into())),
        }
    }

    #[inline]
    fn allocate(&mut self, line: u64) -> Result<(), ImageError> {
        if self.lines[line as usize] != HAS_SPACE {
            match fallocate(&self.file, FallocateFlags::empty(), line * LINE_BYTES, LINE_BYTES) {
                Ok(()) | Err(Errno::OPNOTSUPP) => self.lines[line as usize] = HAS_SPACE,
                Err(error @ (Errno::NOSPC | Errno::DQUOT)) => {
                    return Err(ImageError::Full { path: self.path.clone(), error: error.into() });
                }
                Err(error) => return Err(io_error(&self.path)(error.into())),
            }
        }
        Ok(())
    }
}
