//! The image: a sparse file that holds what is behind an array's memory ports.
//!
//! `docs/formats.md` describes it. The contents are physical lines, so finding a byte of the array
//! takes the wear-levelling state too: [`Image::read_array`] does that without a device. An image of
//! flash is a [`NandImage`].

mod error;
mod file;
mod header;
pub mod history;
mod nand;
mod pcm;
mod storage;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use moneta_abi::media::Shape;

pub use error::ImageError;
pub use file::{is_image, lock};
pub use header::{MAX_BYTES, MIN_BYTES, shape_for};
pub use nand::{Correction, EraseStart, NandFindings, NandImage};
pub use pcm::LineFlusher;

use error::io_error;
use file::lock_for;
use history::History;
use pcm::layout::file_bytes;
use storage::Storage;

pub struct Image {
    shape: Shape,
    storage: Storage,
}

impl Image {
    /// A blank image in memory, which is lost when dropped.
    pub fn scratch(shape: Shape) -> Result<Self, ImageError> {
        header::check_shape(shape)?;
        Ok(Self { shape, storage: Storage::anonymous(file_bytes(shape))? })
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
        file.set_len(file_bytes(shape)).map_err(io_error(path))?;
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

    pub fn is_recorded(&self) -> bool {
        self.storage.is_recorded()
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Makes everything written so far survive a crash of the host.
    pub fn flush(&mut self) -> Result<(), ImageError> {
        self.storage.flush()
    }
}
