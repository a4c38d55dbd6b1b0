use moneta_abi::nand::{Outcome, Request};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Device(#[from] moneta_driver::Error),
    #[error(transparent)]
    Serving(#[from] moneta_block::Error),
    #[error(transparent)]
    Image(#[from] moneta_image::ImageError),
    #[error("the device has no flash. Start it on an image from `moneta format --media slc`")]
    NoFlash,
    #[error(
        "{0:?} names a block, page or column that the flash does not have, or has the wrong amount of data"
    )]
    Impossible(Request),
    #[error("the flash has no block {0}")]
    NoBlock(u32),
    #[error("block {0} has another owner, who must release it first")]
    Owned(u32),
    #[error("the channel is not open, or not one of this process's queues")]
    NoChannel,
    #[error("the queue is full. Wait for one of its commands to end")]
    QueueFull,
    #[error("the device ended {0:?} with {1}")]
    Failed(Request, Outcome),
    /// An FTL cannot be laid out as asked. The text has the remedy.
    #[error("{0}")]
    Layout(String),
    #[error(
        "the flash has no FTL. Make an image that has one with `moneta format --media slc --raw`"
    )]
    NoFtl,
    #[error(
        "the flash has the FTL {0:?}, which this moneta does not know. Use the moneta that formatted it"
    )]
    UnknownFtl(String),
}
