/// The commands that it takes are those of memcached 1.6.
pub const VERSION: &str = concat!("1.6.0-moneta-", env!("CARGO_PKG_VERSION"));

pub const MAX_CONNECTIONS: usize = 1024;
pub const MAX_LINE_BYTES: usize = 2048;
/// For a list of keys to get.
pub const MAX_RETRIEVAL_BYTES: usize = 1 << 20;
/// For all connections' requests and replies together. Beyond it, those that are slow with large ones are closed.
pub const MAX_BUFFER_BYTES: usize = 256 << 20;
/// A connection's requests wait while it has this much of its replies to take. Its buffers shrink to this when empty.
pub const USUAL_BUFFER_BYTES: usize = 64 << 10;
/// A connection lets the others run after this many requests or keys.
pub const REQUESTS_PER_TURN: usize = 64;
/// A connection that holds more is slow if it goes this long without finishing a request, by its own doing.
pub const LARGE_BUFFER_BYTES: usize = MAX_BUFFER_BYTES / MAX_CONNECTIONS;
pub const SLOW: std::time::Duration = std::time::Duration::from_secs(1);
