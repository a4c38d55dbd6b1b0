//! An image of NAND flash: a header that describes it, and then what is behind each controller's port.

mod bch;
mod cells;
mod check;
mod folding;
mod header;
mod sector;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use moneta_abi::media::{LINE_BYTES, WORD_BYTES};
use moneta_abi::nand::aging::Aging;
use moneta_abi::nand::{BlockState, Geometry, Layout, Place, Spec};

pub use cells::{Correction, EraseStart};
pub use check::NandFindings;

use crate::ImageError;
use crate::error::io_error;
use crate::file::lock_for;
use crate::header::{MAGIC, NAND_MAGIC, NODE_MAGIC};
use crate::storage::Storage;

pub struct NandImage {
    name: String,
    spec: Spec,
    aging: Aging,
    /// The same for every channel.
    port_words: u64,
    storage: Storage,
}

/// The header has the first line to itself, and each channel starts on a line.
fn channel_offset(port_words: u64, channel: u32) -> u64 {
    LINE_BYTES + u64::from(channel) * (port_words * WORD_BYTES).next_multiple_of(LINE_BYTES)
}

fn file_bytes(geometry: Geometry) -> u64 {
    channel_offset(Layout(geometry).port_words(), geometry.channels)
}

impl NandImage {
    /// New flash in memory, which is lost when dropped. `name` is the media's, for reports.
    pub fn scratch(name: &str, spec: &Spec) -> Result<Self, ImageError> {
        Self::blank(
            name,
            spec,
            Storage::anonymous(file_bytes(spec.check().map_err(ImageError::Flash)?.geometry))?,
        )
    }

    /// Makes new flash in an empty file, which `path` names in messages.
    pub fn create(file: File, path: &Path, name: &str, spec: &Spec) -> Result<Self, ImageError> {
        file.set_len(file_bytes(spec.check().map_err(ImageError::Flash)?.geometry))
            .map_err(io_error(path))?;
        Self::blank(name, spec, Storage::map(file, path, true)?)
    }

    fn blank(name: &str, spec: &Spec, mut storage: Storage) -> Result<Self, ImageError> {
        let header = header::encode(name, spec);
        let (name, spec) = header::decode(&header, Path::new("the new image"))?;
        storage.write(0, &header)?;
        let mut image = Self::on(name, spec, storage);
        image.mark_factory_bad_blocks()?;
        Ok(image)
    }

    fn on(name: String, spec: Spec, storage: Storage) -> Self {
        Self {
            name,
            spec,
            aging: Aging::of(&spec),
            port_words: Layout(spec.geometry).port_words(),
            storage,
        }
    }

    /// Opens an image for this process alone. One that is refused is not changed.
    pub fn open(path: &Path) -> Result<Self, ImageError> {
        Self::open_locked(path, true)
    }

    /// Opens an image that nothing is writing. Nothing done to it reaches the file.
    pub fn open_to_read(path: &Path) -> Result<Self, ImageError> {
        Self::open_locked(path, false)
    }

    fn open_locked(path: &Path, writable: bool) -> Result<Self, ImageError> {
        let (file, mut start) = (lock_for(path, writable)?, Vec::new());
        (&file).take(header::BYTES as u64).read_to_end(&mut start).map_err(io_error(path))?;
        if start.starts_with(&MAGIC) || start.starts_with(&NODE_MAGIC) {
            return Err(ImageError::IsNoFlash(path.to_owned()));
        }
        let (name, spec) = header::decode(&start, path)?;
        if file.metadata().map_err(io_error(path))?.len() != file_bytes(spec.geometry) {
            let what = "its length is not what its header says";
            return Err(ImageError::Damaged { path: path.to_owned(), what });
        }
        Ok(Self::on(name, spec, Storage::map(file, path, writable)?))
    }

    /// Whether a file starts as an image of flash does, of any version.
    pub fn is_at(path: &Path) -> bool {
        crate::file::magic(path) == Some(NAND_MAGIC)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// Makes everything written so far survive a crash of the host.
    pub fn flush(&mut self) -> Result<(), ImageError> {
        self.storage.flush()
    }

    /// In order. As makers promise, the first block of each die is good.
    pub fn factory_bad_blocks(spec: &Spec) -> impl Iterator<Item = u32> + use<> {
        let Spec { geometry, reliability, .. } = *spec;
        let mut random = fastrand::Rng::with_seed(reliability.seed.into());
        (0..geometry.all_blocks()).filter(move |&block| {
            random.f64() < reliability.bad_blocks && geometry.place(block).block != 0
        })
    }

    fn mark_factory_bad_blocks(&mut self) -> Result<(), ImageError> {
        let mut bad = BlockState::default();
        bad.is_bad = true;
        Self::factory_bad_blocks(&self.spec)
            .try_for_each(|block| self.set_state(self.spec.geometry.place(block), bad))
    }

    fn offset(&self, channel: u32, word: u64, words: usize) -> Result<u64, ImageError> {
        if channel >= self.spec.geometry.channels || word + words as u64 > self.port_words {
            return Err(ImageError::Beyond { controller: channel as usize, word });
        }
        Ok(channel_offset(self.port_words, channel) + word * WORD_BYTES)
    }

    /// One word behind a controller's port. [`Layout`] says what is where.
    #[inline]
    pub fn read_word(&mut self, channel: u32, word: u64) -> Result<u128, ImageError> {
        Ok(u128::from_le_bytes(self.storage.get(self.offset(channel, word, 1)?)?))
    }

    #[inline]
    pub fn write_word(&mut self, channel: u32, word: u64, data: u128) -> Result<(), ImageError> {
        self.storage.write(self.offset(channel, word, 1)?, &data.to_le_bytes())
    }

    fn read_words(
        &mut self,
        channel: u32,
        word: u64,
        into: &mut [[u8; 16]],
    ) -> Result<(), ImageError> {
        let mut offset = self.offset(channel, word, into.len())?;
        let mut rest = into.as_flattened_mut();
        while let Some(piece) =
            rest.split_off_mut(..in_line(offset, rest.len())).filter(|it| !it.is_empty())
        {
            piece.copy_from_slice(self.storage.slice(offset, piece.len())?);
            offset += piece.len() as u64;
        }
        Ok(())
    }

    fn write_words(
        &mut self,
        channel: u32,
        word: u64,
        words: &[[u8; 16]],
    ) -> Result<(), ImageError> {
        let mut offset = self.offset(channel, word, words.len())?;
        let mut rest = words.as_flattened();
        while let Some(piece) =
            rest.split_off(..in_line(offset, rest.len())).filter(|it| !it.is_empty())
        {
            self.storage.write(offset, piece)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    pub fn state(&mut self, place: Place) -> Result<BlockState, ImageError> {
        let word = Layout(self.spec.geometry).state_word(place);
        Ok(BlockState::decode(self.read_word(place.channel, word)?))
    }

    /// It follows none of flash's rules. An experiment can use it to start from worn blocks.
    pub fn set_state(&mut self, place: Place, state: BlockState) -> Result<(), ImageError> {
        let word = Layout(self.spec.geometry).state_word(place);
        self.write_word(place.channel, word, state.encode())
    }
}

/// How many of some bytes lie before the next line of the file.
fn in_line(offset: u64, bytes: usize) -> usize {
    bytes.min((LINE_BYTES - offset % LINE_BYTES) as usize)
}
