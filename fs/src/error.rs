use std::path::PathBuf;
use std::{fmt, io};

use rustix::io::Errno;

/// Why a store cannot be checked, mounted or unmounted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Device(moneta_block::Error),
    #[error(transparent)]
    Image(#[from] moneta_image::ImageError),
    #[error("{0}")]
    Failed(String),
    #[error("the array holds no file system. Make one with `moneta format --force`")]
    Unformatted,
    #[error("it is a raw array, with no file system. Serve it with `moneta export`")]
    Raw,
    #[error(
        "the array has format version {0}, which this moneta does not know. Use a newer moneta"
    )]
    Newer(u64),
    #[error("the array is damaged: {0}. It has not been changed; restore the image from a copy")]
    Damaged(String),
    #[error(
        "cannot open /dev/fuse: {0}. Load the fuse module (modprobe fuse); in a container, add --device /dev/fuse --cap-add SYS_ADMIN"
    )]
    NoFuse(io::Error),
    #[error("this user may not open /dev/fuse. Use sudo, or have root run: chmod 666 /dev/fuse")]
    FuseDenied,
    #[error("cannot mount on {}: {error}. Name a directory that you own; without root, install fuse3", dir.display())]
    Mount { dir: PathBuf, error: io::Error },
    #[error("cannot {what}: {error}")]
    System { what: &'static str, error: io::Error },
}

impl From<moneta_block::Error> for Error {
    fn from(error: moneta_block::Error) -> Self {
        match error {
            moneta_block::Error::Image(error) => Self::Image(error),
            moneta_block::Error::Newer(version) => Self::Newer(version),
            moneta_block::Error::Damaged(problem) => Self::Damaged(problem),
            other => Self::Device(other),
        }
    }
}

/// The result of one operation on a store.
pub type Outcome<T> = Result<T, Fault>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The program gets this error, and there is no more to say.
    Refused(Errno),
    /// The program gets `EIO`, and the daemon logs this cause.
    Io(String),
}

macro_rules! refusals {
    ($($name:ident)+) => {
        impl Fault {
            $(pub const $name: Self = Self::Refused(Errno::$name);)+
        }
    };
}
refusals!(ACCESS AGAIN BADF BUSY EXIST FBIG INVAL ISDIR MFILE MLINK NAMETOOLONG NODATA NOENT);
refusals!(NOSPC NOTDIR NOTEMPTY NOTTY NXIO OPNOTSUPP PERM PROTO RANGE SRCH STALE);

impl Fault {
    pub fn errno(&self) -> Errno {
        match *self {
            Self::Refused(errno) => errno,
            Self::Io(_) => Errno::IO,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(errno) => errno.fmt(f),
            Self::Io(cause) => cause.fmt(f),
        }
    }
}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

impl From<moneta_block::Error> for Fault {
    fn from(error: moneta_block::Error) -> Self {
        Self::Io(error.to_string())
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault.to_string())
    }
}
