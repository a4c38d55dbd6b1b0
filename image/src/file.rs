//! Recognising and locking an image's file.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::Path;

use crate::error::{ImageError, io_error};
use crate::header;

/// Whether a file starts as an image of any version does.
pub fn is_image(path: &Path) -> bool {
    magic(path)
        .is_some_and(|it| [header::MAGIC, header::NODE_MAGIC, header::NAND_MAGIC].contains(&it))
}

pub fn magic(path: &Path) -> Option<[u8; 8]> {
    let mut start = [0; _];
    let is_read =
        path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    is_read.then_some(start)
}

/// Opens a regular file and keeps every other moneta away from it.
pub fn lock(path: &Path) -> Result<File, ImageError> {
    lock_for(path, true)
}

pub fn lock_for(path: &Path, writing: bool) -> Result<File, ImageError> {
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
