//! The block-device interface. Stores and exports are written against [`BlockDevice`], and know nothing of
//! the media under it. [`Pcm`] implements it on the array, and [`ImageDevice`] on a stopped array's files.
//!
//! A *raw* array holds one disk in place of a file system. [`nbd`] and [`RawServer`] serve that disk.

#![forbid(unsafe_code)]

mod blocking;
mod device;
mod direct;
mod error;
mod image;
mod listener;
mod monitor;
pub mod nbd;
mod pcm;
mod programs;
pub mod raw;
mod raw_server;

pub use blocking::BlockingIo;
pub use device::{BlockDevice, Completion, Geometry, Operation, Request};
pub use direct::{
    ChannelOptions, ClientChannel, DirectAccess, QueueId, QueueOptions, blocks_around,
    send_with_descriptors,
};
pub use error::{Error, Result};
pub use image::{ImageDevice, StoredRegion};
pub use listener::Endpoint;
pub use monitor::{DeviceInfo, Monitor};
pub use pcm::Pcm;
pub use raw_server::{Locality, RawServer};

/// For the other servers of this project. None of it is a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::listener::Bound;
    pub use crate::programs::{receive, serve_programs};
}
