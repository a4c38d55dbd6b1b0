use moneta_abi::Status;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the device has stopped: {0}")]
    Stopped(String),
    #[error(
        "this is not a Moneta device of register version 1: its ID reads {0:#018x}. Program the board with this moneta's core"
    )]
    Unknown(u64),
    #[error("the device ended the driver's command with {:?}. {}", .0, .0.meaning())]
    Failed(Status),
    #[error("every channel is in use")]
    NoChannel,
    #[error("cannot make a channel's memory: {0}")]
    Memory(std::io::Error),
    #[error("{0}")]
    Mapping(crate::BackendError),
    #[error(
        "the device ignores this host's 64-bit stores, which most likely reach it as two 32-bit halves. Use a host whose PCIe controller keeps them whole"
    )]
    SplitStores,
    #[error(
        "the device has controllers for {device}, which cannot emulate {media:?}. Give --media of that kind"
    )]
    WrongMedia { device: &'static str, media: String },
}
