//! Small general blocks that the stages are built from.

mod accumulator;
mod arbiter;
mod buffer;
mod counters;
mod crc;
mod delay;
mod fifo;
mod gauge;
mod merge;
mod multiply_add;
mod ram;
mod reg;
mod register_slice;
mod skid;
mod stage;
mod stream;
mod table;

pub use accumulator::Accumulator;
pub use arbiter::RoundRobinArbiter;
pub use buffer::Buffer;
pub use counters::Counters;
pub use crc::Crc;
pub use delay::Delay;
pub use fifo::Fifo;
pub use gauge::Gauge;
pub use merge::Merge;
pub use multiply_add::MultiplyAdd;
pub use ram::Ram;
pub use reg::Reg;
pub use register_slice::RegisterSlice;
pub use skid::Skid;
pub use stage::Stage;
pub use stream::{Listen, Notify, Sink, Source};
pub use table::Table;
