pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Flash(#[from] moneta_flash::Error),
    #[error(
        "the cache needs {needed} good blocks for its slabs, and this level of its flash has {slabs}. Make a new and larger image or tenant with --size. The policy level and the baseline keep 7 blocks of each die for themselves"
    )]
    TooSmall { slabs: u32, needed: u32 },
    #[error("the tenant holds another program's data. Name another tenant, or release this one")]
    OtherData,
    #[error(
        "the cache has format version {0}, which this moneta does not know. Use a newer moneta"
    )]
    Newer(u32),
    #[error("a key has 1 to 250 bytes, and a value at most 1 MiB")]
    TooLarge,
    #[error("cannot listen at {address}: {error}. Give --listen another address or port")]
    Listen { address: std::net::SocketAddr, error: std::io::Error },
    #[error("cannot wait for clients: {0}")]
    Waiting(std::io::Error),
}
