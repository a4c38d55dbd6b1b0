use std::io;

use moneta_abi::Status;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Device(#[from] moneta_driver::Error),
    #[error(transparent)]
    Image(#[from] moneta_image::ImageError),
    /// A failure of a device that is not the array, with its cause.
    #[error(transparent)]
    Io(io::Error),
    #[error(
        "the flash has worn out, and is now read-only. Its data is intact: copy it to a new image"
    )]
    WornOut,
    #[error("the block device cannot {0}")]
    Unsupported(&'static str),
    #[error(
        "it is not a raw array, and writing would destroy its file system. Make one with `moneta format --raw`, or give --read-only"
    )]
    NotRaw,
    #[error(
        "the array has format version {0}, which this moneta does not know. Use a newer moneta"
    )]
    Newer(u64),
    #[error("the array is damaged: {0}. It has not been changed; restore the image from a copy")]
    Damaged(String),
    #[error(
        "cannot listen at {endpoint}: {error}. Name a socket that is not in use, in a folder that you can write"
    )]
    Listen { endpoint: String, error: io::Error },
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

impl Error {
    /// The status with which the device ended one command, if that is all that went wrong.
    pub fn status(&self) -> Option<Status> {
        match *self {
            Self::Device(moneta_driver::Error::Failed(status)) => Some(status),
            _ => None,
        }
    }
}
