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
    /// The monitor, or a level of the library, cannot do that. The text has the remedy.
    #[error("{0}")]
    Refused(String),
    #[error("the tenant {0} is in use. Stop the program that has it")]
    TenantInUse(String),
    #[error("no block is free. Trim some, or set a smaller spare share")]
    NoFreeBlock,
    /// From `moneta flash serve`, or from the attempt to reach it.
    #[error(transparent)]
    Server(std::io::Error),
}

impl Error {
    /// Adds a remedy to a failure to connect.
    pub fn reaching(socket: &std::path::Path, error: std::io::Error) -> Self {
        let remedy = match error.kind() {
            _ if error.raw_os_error().is_none() => return Self::Server(error),
            std::io::ErrorKind::PermissionDenied => "Start its server with --allow-other",
            _ => "Start one with `moneta flash serve IMAGE SOCKET`",
        };
        let problem =
            format!("no flash is served to this user at {}: {error}. {remedy}", socket.display());
        Self::Server(std::io::Error::new(error.kind(), problem))
    }
}
