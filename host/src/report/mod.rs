//! A daemon's figures, and a check's findings, as text.

mod details;
mod findings;
pub mod flash;
mod summary;
mod top;

pub use details::details;
pub use findings::print_findings;
pub use summary::summary;
pub use top::screen;
