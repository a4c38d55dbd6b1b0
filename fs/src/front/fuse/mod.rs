//! Translates FUSE requests into operations on a store.

/// Sends the error of an `Outcome`, or else evaluates `$send` with its value.
macro_rules! send {
    ($reply:ident, $outcome:expr, |$value:pat_param| $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(fault) => {
                $reply.error(fuser::Errno::from_i32(crate::Fault::errno(&fault).raw_os_error()))
            }
        }
    };
}

mod attributes;
mod context;
mod describe;
mod dispatch;
mod listings;
mod transfers;

pub use context::Fuse;
