//! A replay's results as JSON, as a table and as a page.

mod page;
mod plot;
mod results;
pub mod style;
mod table;

pub use results::Report;
