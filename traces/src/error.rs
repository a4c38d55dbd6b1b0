use std::io;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("line {line}: {problem}")]
    Line { line: u64, problem: String },
    #[error(
        "it cannot be read after line {line}: {error}. If it is compressed, it may be cut short or damaged"
    )]
    Input { line: u64, error: io::Error },
    /// The text has the remedy.
    #[error("{0}")]
    Unusable(String),
    #[error(
        "the temporary file for its requests cannot be used: {0}. Set TMPDIR to a folder with more room"
    )]
    Spool(io::Error),
    #[error(
        "the flash wore out after {0} requests. Give the media a higher endurance, or give a larger --size or --reserve"
    )]
    WornOut(u64),
    #[error("the read at byte {0} did not return what was written there")]
    WrongData(u64),
    #[error("a request failed: {0}")]
    Request(moneta_block::Error),
    #[error(transparent)]
    Flash(#[from] moneta_flash::Error),
    #[error(transparent)]
    Image(#[from] moneta_image::ImageError),
    #[error(transparent)]
    Device(moneta_driver::BackendError),
}
