//! What an image of PCM holds after its header: each controller's physical lines, then their wear.

mod array;
pub mod layout;
mod lines;

pub use lines::LineFlusher;
