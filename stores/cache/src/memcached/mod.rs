//! memcached's text and meta protocols.

mod connection;
mod limits;
mod meta;
mod operations;
mod parse;
mod request;
mod server;
mod session;
mod stats;
mod text;
mod worker;

pub use operations::Service;
pub use server::{Server, Stopper};
pub use session::{Pause, Session};
