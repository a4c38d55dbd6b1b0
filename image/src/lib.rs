//! The image: a sparse file that holds what is behind an array's memory ports.
//!
//! `docs/formats.md` describes it. The contents are physical lines, so finding a byte of the array
//! takes the wear-levelling state too: [`Image::read_array`] does that without a device.

mod header;
pub mod history;
mod storage;

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use moneta_abi::media::{LINE_BYTES, Shape, StartGap, WORD_BYTES, WORDS_PER_LINE, Wear};

pub use header::{MAX_BYTES, MIN_BYTES, shape_for};
use history::History;
use storage::Storage;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} cannot grow: {error}. The image is sparse and is intact: make room on the host's disk, and serve it again", path.display())]
    Full { path: PathBuf, error: io::Error },
    #[error("{} does not exist. Make it with `moneta format`", .0.display())]
    Missing(PathBuf),
    #[error("{} already exists. Give --force to replace it and lose its contents", .0.display())]
    Exists(PathBuf),
    #[error("{} is not a Moneta image. Check the name, or make an image with `moneta format`", .0.display())]
    NotAnImage(PathBuf),
    #[error("{} is a node of a cluster. Use `moneta cluster` with the cluster's file", .0.display())]
    IsNode(PathBuf),
    #[error("{} is an array of its own, not a node of a cluster. Name another image for the node", .0.display())]
    IsNoNode(PathBuf),
    #[error("{} is not a regular file. Name a file for the image", .0.display())]
    NotAFile(PathBuf),
    #[error("{} is in use. Stop the moneta that has it open, or use the directory that it serves", .0.display())]
    InUse(PathBuf),
    #[error("{} has format version {version}, and this moneta reads up to {}. Use a newer moneta", path.display(), header::VERSION)]
    Newer { path: PathBuf, version: u32 },
    #[error("{} is damaged: {what}. Restore it from a copy", path.display())]
    Damaged { path: PathBuf, what: &'static str },
    #[error("an array of {0} bytes is not possible. Choose from 4 MiB to 64 GiB")]
    Size(u64),
    #[error("an array with {0} controllers is not possible. Choose from 1 to 8")]
    Controllers(usize),
    #[error("controller {controller} reached for word {word:#x}, beyond its media")]
    Beyond { controller: usize, word: u64 },
}

pub struct Image {
    shape: Shape,
    storage: Storage,
}

impl Image {
    /// A blank image in memory, which is lost when dropped.
    pub fn scratch(shape: Shape) -> Result<Self, ImageError> {
        header::check_shape(shape)?;
        Ok(Self { shape, storage: Storage::anonymous(header::file_bytes(shape))? })
    }

    /// Makes a blank image in an empty file, which `path` names in messages.
    pub fn create(file: File, path: &Path, shape: Shape) -> Result<Self, ImageError> {
        Self::create_as(header::MAGIC, file, path, shape)
    }

    /// As `create`, for a node of a cluster.
    pub fn create_node(file: File, path: &Path, shape: Shape) -> Result<Self, ImageError> {
        Self::create_as(header::NODE_MAGIC, file, path, shape)
    }

    fn create_as(
        magic: [u8; 8],
        file: File,
        path: &Path,
        shape: Shape,
    ) -> Result<Self, ImageError> {
        header::check_shape(shape)?;
        file.set_len(header::file_bytes(shape)).map_err(io_error(path))?;
        let mut storage = Storage::map(file, path, true)?;
        storage.write(0, &header::encode(magic, shape))?;
        Ok(Self { shape, storage })
    }

    /// Opens an image for this process alone. One that is refused is not changed.
    pub fn open(path: &Path) -> Result<Self, ImageError> {
        Self::open_locked(header::MAGIC, path, true)
    }

    /// Opens an image that nothing is writing. Nothing done to it reaches the file.
    pub fn open_to_read(path: &Path) -> Result<Self, ImageError> {
        Self::open_locked(header::MAGIC, path, false)
    }

    /// As `open` or `open_to_read`, for a node of a cluster.
    pub fn open_node(path: &Path, writable: bool) -> Result<Self, ImageError> {
        Self::open_locked(header::NODE_MAGIC, path, writable)
    }

    fn open_locked(magic: [u8; 8], path: &Path, writable: bool) -> Result<Self, ImageError> {
        let (file, mut start) = (lock_for(path, writable)?, Vec::new());
        (&file).take(header::BYTES as u64).read_to_end(&mut start).map_err(io_error(path))?;
        let shape =
            header::decode(magic, &start, file.metadata().map_err(io_error(path))?.len(), path)?;
        Self { shape, storage: Storage::map(file, path, writable)? }.with_sound_records(path)
    }

    /// An image in memory that starts as a file with these contents, and notes all that is done to it.
    pub fn recorded(contents: &[u8]) -> Result<(Self, History), ImageError> {
        let (path, history) = (Path::new("the recorded image"), History::default());
        let shape = header::decode(
            header::MAGIC,
            &contents[..contents.len().min(header::BYTES)],
            contents.len() as u64,
            path,
        )?;
        let image = Self { shape, storage: Storage::recorded(contents, history.clone())? };
        Ok((image.with_sound_records(path)?, history))
    }

    /// A record has no checksum, but its fields and its place all follow from its count of moves.
    /// One that was believed wrongly would put lines in each other's places.
    fn with_sound_records(self, path: &Path) -> Result<Self, ImageError> {
        for controller in 0..self.shape.controllers {
            let newest = self.start_gap(controller)?.moves;
            let expected = (0..WORDS_PER_LINE).map(|place| {
                let moves = newest.checked_sub(place).map(|since| newest - since % WORDS_PER_LINE);
                StartGap::after(moves.unwrap_or(0), self.shape.lines).encode()
            });
            if !self.records(controller)?.into_iter().eq(expected) {
                let what = "a controller's wear-levelling records contradict each other";
                return Err(ImageError::Damaged { path: path.to_owned(), what });
            }
        }
        Ok(self)
    }

    pub fn is_recorded(&self) -> bool {
        self.storage.is_recorded()
    }

    /// Where a physical line starts in the file.
    pub fn line_offset(&self, controller: usize, line: u32) -> u64 {
        header::port_offset(self.shape, controller) + u64::from(line) * LINE_BYTES
    }

    /// What a [`LineFlusher`] would do, for an image in memory.
    pub fn note_line_flushed(&self, controller: usize, line: u32) {
        let offset = self.line_offset(controller, line);
        self.storage.note_flushed(offset..offset + LINE_BYTES);
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    fn word_offset(&self, controller: usize, word: u64) -> Result<u64, ImageError> {
        if controller >= self.shape.controllers || word >= self.shape.port_lines() * WORDS_PER_LINE
        {
            return Err(ImageError::Beyond { controller, word });
        }
        Ok(header::port_offset(self.shape, controller) + word * WORD_BYTES)
    }

    #[inline]
    pub fn read_word(&mut self, controller: usize, word: u64) -> Result<u128, ImageError> {
        Ok(u128::from_le_bytes(self.storage.get(self.word_offset(controller, word)?)?))
    }

    /// Stores the bytes of `data` whose bits are set in `enables`.
    #[inline]
    pub fn write_word(
        &mut self,
        controller: usize,
        word: u64,
        data: u128,
        enables: u16,
    ) -> Result<(), ImageError> {
        let offset = self.word_offset(controller, word)?;
        let old: [u8; 16] = self.storage.get(offset)?;
        let mut new = data.to_le_bytes();
        if enables != u16::MAX {
            (0..16).filter(|byte| enables >> byte & 1 == 0).for_each(|byte| new[byte] = old[byte]);
        }
        // Zeroing what is already zero leaves the file sparse.
        if new == old { Ok(()) } else { self.storage.write(offset, &new) }
    }

    fn span(
        &self,
        controller: usize,
        line: u32,
        columns: &Range<u64>,
    ) -> Result<(u64, usize), ImageError> {
        assert!(columns.start <= columns.end && columns.end <= LINE_BYTES);
        Ok((
            self.word_offset(controller, u64::from(line) * WORDS_PER_LINE)? + columns.start,
            (columns.end - columns.start) as usize,
        ))
    }

    /// Some of the bytes of a physical line.
    #[inline]
    pub fn bytes(
        &mut self,
        controller: usize,
        line: u32,
        columns: Range<u64>,
    ) -> Result<&[u8], ImageError> {
        let (offset, length) = self.span(controller, line, &columns)?;
        self.storage.slice(offset, length)
    }

    /// Lets `fill` write some of the bytes of a physical line.
    #[inline]
    pub fn store(
        &mut self,
        controller: usize,
        line: u32,
        columns: Range<u64>,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), ImageError> {
        let (offset, length) = self.span(controller, line, &columns)?;
        self.storage.store(offset, length, fill)
    }

    /// This and `copy_bytes` write only if something changes, which keeps the file sparse.
    pub fn zero_bytes(
        &mut self,
        controller: usize,
        line: u32,
        columns: Range<u64>,
    ) -> Result<(), ImageError> {
        if self.bytes(controller, line, columns.clone())?.iter().fold(0, |any, byte| any | byte)
            != 0
        {
            self.store(controller, line, columns, |bytes| bytes.fill(0))?;
        }
        Ok(())
    }

    pub fn copy_bytes(
        &mut self,
        controller: usize,
        from: u32,
        to: u32,
        columns: Range<u64>,
    ) -> Result<(), ImageError> {
        let data = self.bytes(controller, from, columns.clone())?.to_vec();
        if self.bytes(controller, to, columns.clone())? != data {
            self.store(controller, to, columns, |bytes| bytes.copy_from_slice(&data))?;
        }
        Ok(())
    }

    /// `None` unless a file is being written.
    pub fn line_flusher(&self) -> Result<Option<LineFlusher>, ImageError> {
        Ok(self.storage.second_mapping()?.map(|(mapping, path)| LineFlusher {
            mapping,
            path,
            shape: self.shape,
        }))
    }

    /// Counts a write against the line that holds `word`.
    pub fn count_wear(&mut self, controller: usize, word: u64) -> Result<(), ImageError> {
        self.word_offset(controller, word)?;
        let offset = header::wear_offset(self.shape, controller, word / WORDS_PER_LINE);
        let count = u32::from_le_bytes(self.storage.get(offset)?).saturating_add(1);
        self.storage.write(offset, &count.to_le_bytes())
    }

    /// The writes that each of a controller's lines for data has had, the gap included.
    pub fn line_wear(&self, controller: usize) -> Result<Vec<u32>, ImageError> {
        let [start, end] = [0, self.shape.lines + 1]
            .map(|line| header::wear_offset(self.shape, controller, line.into()));
        let counts = self.storage.read(start, end - start)?;
        Ok(counts.as_chunks().0.iter().map(|count| u32::from_le_bytes(*count)).collect())
    }

    /// Copies the counts of wear from an image of the same shape.
    pub fn take_wear_from(&mut self, other: &Self) -> Result<(), ImageError> {
        let counts = header::wear_offset(self.shape, 0, 0)..header::file_bytes(self.shape);
        let mut lines = counts.step_by(LINE_BYTES as usize);
        lines.try_for_each(|at| self.storage.write(at, &other.storage.read(at, LINE_BYTES)?))
    }

    pub fn wear(&self) -> Result<Wear, ImageError> {
        let mut wear = Wear::default();
        for controller in 0..self.shape.controllers {
            for count in self.line_wear(controller)?.into_iter().map(u64::from) {
                wear.lines += 1;
                wear.lines_written += u64::from(count > 0);
                wear.total += count;
                wear.most = wear.most.max(count);
            }
        }
        Ok(wear)
    }

    fn records(&self, controller: usize) -> Result<Vec<u128>, ImageError> {
        let line =
            self.word_offset(controller, u64::from(self.shape.record_line()) * WORDS_PER_LINE)?;
        let records = self.storage.read(line, LINE_BYTES)?;
        Ok(records.as_chunks().0.iter().map(|word| u128::from_le_bytes(*word)).collect())
    }

    /// A controller's current wear-levelling state.
    pub fn start_gap(&self, controller: usize) -> Result<StartGap, ImageError> {
        let states = self.records(controller)?.into_iter().map(StartGap::decode);
        Ok(states
            .max_by_key(|state| state.moves)
            .filter(|state| state.moves > 0)
            .unwrap_or_default())
    }

    /// The bytes that the device would return for a range of the array.
    pub fn read_array(&self, range: Range<u64>) -> Result<Vec<u8>, ImageError> {
        let pieces = self
            .places(range)?
            .into_iter()
            .map(|(offset, length)| self.storage.read(offset, length as u64));
        Ok(pieces.collect::<Result<Vec<_>, _>>()?.concat())
    }

    /// Puts bytes where the device would find them, without wearing the media.
    pub fn write_array(&mut self, address: u64, mut data: &[u8]) -> Result<(), ImageError> {
        for (offset, length) in self.places(address..address + data.len() as u64)? {
            self.storage
                .write(offset, data.split_off(..length).expect("the places add up to the data"))?;
        }
        Ok(())
    }

    /// The offset and length in the file of each piece of a range, which must be inside the array.
    fn places(&self, range: Range<u64>) -> Result<Vec<(u64, usize)>, ImageError> {
        assert!(range.end <= self.shape.capacity(), "the range is outside the array");
        let mut states = vec![None; self.shape.controllers];
        let mut places = Vec::new();
        let mut address = range.start;
        while address < range.end {
            let ((controller, line), column) = (self.shape.stripe(address), address % LINE_BYTES);
            let state = states[controller].map_or_else(|| self.start_gap(controller), Ok)?;
            states[controller] = Some(state);
            let line = u64::from(state.place(line, self.shape.lines));
            let length = (LINE_BYTES - column).min(range.end - address);
            places.push((
                header::port_offset(self.shape, controller) + line * LINE_BYTES + column,
                length as usize,
            ));
            address += length;
        }
        Ok(places)
    }

    /// Makes everything written so far survive a crash of the host.
    pub fn flush(&mut self) -> Result<(), ImageError> {
        self.storage.flush()
    }
}

/// Lets another thread wait for single lines to reach the disk.
pub struct LineFlusher {
    mapping: memmap2::MmapRaw,
    path: PathBuf,
    shape: Shape,
}

impl LineFlusher {
    pub fn flush(&self, controller: usize, line: u32) -> Result<(), ImageError> {
        let offset = header::port_offset(self.shape, controller) + u64::from(line) * LINE_BYTES;
        self.mapping.flush_range(offset as usize, LINE_BYTES as usize).map_err(io_error(&self.path))
    }
}

/// Whether a file starts as an image of any version does.
pub fn is_image(path: &Path) -> bool {
    let mut start = [0; header::MAGIC.len()];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && [header::MAGIC, header::NODE_MAGIC].contains(&start)
}

/// Opens a regular file and keeps every other moneta away from it.
pub fn lock(path: &Path) -> Result<File, ImageError> {
    lock_for(path, true)
}

fn lock_for(path: &Path, writing: bool) -> Result<File, ImageError> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Err(ImageError::Missing(path.to_owned()));
        }
        Ok(metadata) if !metadata.is_file() => return Err(ImageError::NotAFile(path.to_owned())),
        _ => {}
    }
    let file = File::options().read(true).write(writing).open(path).map_err(io_error(path))?;
    match if writing { file.try_lock() } else { file.try_lock_shared() } {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(ImageError::InUse(path.to_owned())),
        Err(TryLockError::Error(error)) => Err(io_error(path)(error)),
    }
}

fn io_error(path: &Path) -> impl Fn(io::Error) -> ImageError {
    |error| ImageError::Io { path: path.to_owned(), error }
}
