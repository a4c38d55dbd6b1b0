//! What the `moneta` command needs from the machine that it runs on: its terminal, files, mount points,
//! signals and child processes, and a board's volatile memory.

pub mod board;
pub mod child;
pub mod client;
pub mod cluster_images;
mod console;
pub mod doctor;
pub mod files;
pub mod library;
pub mod mount_point;
pub mod progress;
pub mod report;
pub mod signals;

pub use console::{log_to_stderr, note, print};
