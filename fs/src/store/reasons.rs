//! Why a read or a write came through the kernel.

use moneta_abi::memory::FallbackReason;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KernelReason {
    Append,
    PageCache,
    /// Only an older daemon gives this reason.
    Hole,
    SetId,
    NoChannel,
    /// The library did not see the call.
    Uncaught,
    SharedOffset,
    FileSizeLimit,
    Flags,
    ChannelFull,
    TooManyFiles,
    SignalHandler,
    Unsure,
}

impl KernelReason {
    /// It follows a count of requests.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Append => "appended (O_APPEND) beside another writer",
            Self::PageCache => "on files in the page cache (mmap, sendfile, splice)",
            Self::Hole => "met a hole",
            Self::SetId => {
                "on set-ID programs, or ones with capabilities, that are open for writing"
            }
            Self::NoChannel => "from processes that got no channel",
            Self::Uncaught => {
                "not taken by the library (static and Go programs, io_uring, POSIX AIO, copy_file_range)"
            }
            Self::SharedOffset => "at an offset that processes moved at the same time",
            Self::FileSizeLimit => "wrote under a limit on file size (ulimit -f)",
            Self::Flags => "had RWF_ flags",
            Self::ChannelFull => "found all 64 tags of their channel in use",
            Self::TooManyFiles => "from processes with too many files on the direct path",
            Self::SignalHandler => "from signal handlers that interrupted the library",
            Self::Unsure => {
                "that the library could not be sure of (errors, a full array, lost grants)"
            }
        }
    }
}

impl From<FallbackReason> for KernelReason {
    fn from(reason: FallbackReason) -> Self {
        match reason {
            FallbackReason::Append => Self::Append,
            FallbackReason::SharedOffset => Self::SharedOffset,
            FallbackReason::FileSizeLimit => Self::FileSizeLimit,
            FallbackReason::Flags => Self::Flags,
            FallbackReason::ChannelFull => Self::ChannelFull,
            FallbackReason::SignalHandler => Self::SignalHandler,
            _ => Self::Unsure,
        }
    }
}
