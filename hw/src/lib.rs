//! The gateware. Each folder is a stage of the pipeline, and [`top`] wires them together:
//!
//! ```text
//! pcie ► channels ► protection ► scheduler ► ring ► pcm or nand ► memory ports
//!   ▲                             │   ▲
//!   └────────── completion ◄──────┘   └──► network ◄► Ethernet
//! ```
//!
//! RustHDL translates some Rust expressions into Verilog that means something else. [`emit`]
//! refuses those shapes; the cure is to pass the value through a sized `Signal<Local, _>`.

#![forbid(unsafe_code)]
// RustHDL's subset has no iterators, ranges, `+=`, `if` expressions or or-patterns.
#![allow(clippy::needless_range_loop, clippy::manual_range_contains, clippy::manual_memcpy)]

mod channels;
mod completion;
mod config;
mod controller;
mod emit;
mod hdl;
mod messages;
mod nand;
mod network;
mod parts;
mod pcie;
mod pcm;
mod prelude;
mod protection;
mod registers;
mod ring;
mod scheduler;
mod top;
mod units;
mod wire;

pub use config::Config;
pub use emit::{Design, ElaborationError, Port};
#[doc(hidden)]
pub use units::{proof_units, units};

/// The whole core, as the Verilog module `moneta_core`.
pub fn core(config: &Config) -> Result<Design, ElaborationError> {
    config.validate()?;
    // The whole core is one value, and building it takes more stack than a thread usually has.
    let builder = std::thread::Builder::new().stack_size(64 << 20);
    std::thread::scope(|scope| {
        let emit = if config.gated { emit::gated_design } else { emit::design };
        let building =
            builder.spawn_scoped(scope, move || emit("moneta_core", top::Core::new(config)));
        building
            .expect("a thread can start")
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
