//! From the bytes of a file to requests.

mod detect;
mod fields;
mod formats;
mod lines;
mod numbers;
mod reader;

pub use formats::Format;
pub use numbers::TimeUnit;
pub use reader::{ReadOptions, Reading, read};
