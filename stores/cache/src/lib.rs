//! A key-value cache whose slabs are erase blocks, after DIDACache. `docs/guide/cache.md` is its manual, and
//! `docs/cache.md` its design.
//!
//! ```text
//! memcached   the protocols, connections and their limits
//! Cache       get and set; starting and stopping
//! Cleaner     copies or drops slabs, by how many are free
//! Contents    the index, and how much of each slab is live
//! Log         appends items to slabs, and reads them back
//! levels      slabs on each level of the flash library
//! ```

#![forbid(unsafe_code)]

mod cache;
mod checkpoint;
mod cleaner;
mod contents;
mod error;
mod index;
mod item;
mod label;
mod levels;
mod log;
pub mod memcached;
mod options;
mod recent;
mod slabs;
mod turnstile;
mod watermarks;

pub use cache::{Cache, Start, Stats};
pub use error::{Error, Result};
pub use item::{Attributes, Item, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use options::{Cleaning, Level, Options, Spare};
pub use turnstile::Client;
