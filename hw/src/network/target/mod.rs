//! Other nodes' requests on their way to this array. The host has no part in them, and no permission
//! is checked here: that was done where they set out.

mod gate;
mod items;
mod placer;
mod reads;
mod writes;

pub use gate::Gate;
pub use items::Items;
pub use reads::TargetReads;
pub use writes::TargetWrites;
