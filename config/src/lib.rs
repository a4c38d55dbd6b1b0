//! Reads what users type: sizes, times, names, and the TOML files that describe media, links and clusters.
//! Each error gives the cause and the remedy.

#![forbid(unsafe_code)]

mod cluster;
mod file;
mod link;
mod media;
mod names;
mod nand;
mod quantity;
mod units;

pub use cluster::{ClusterFile, checked_mtu};
pub use link::link_named;
pub use media::{MediaFileError, media_named};
pub use names::{parse_choice, suggestion};
pub use nand::{retimed as retimed_flash, sized as sized_flash};
pub use units::{parse_chance, parse_count, parse_size, parse_time, show_size};
