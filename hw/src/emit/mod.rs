//! Turns a block into Verilog that others can use: checked, with its own module names, and behind a
//! wrapper with plain port names.

mod gating;
mod hierarchy;
mod lint;
mod wrapper;

use moneta_abi::widths::OPERANDS;
use rust_hdl_core::prelude::*;

pub use wrapper::{Design, Port};

#[derive(Debug, thiserror::Error)]
pub enum ElaborationError {
    #[error("{name} is {value}; make it a power of two from 2 to {most}")]
    Size { name: &'static str, value: usize, most: usize },
    #[error("there are {0} controllers; use 1 to 8")]
    Controllers(usize),
    #[error("a clock of {0} MHz is not possible; use 1 to 1000")]
    Clock(usize),
    #[error("{0}")]
    Wiring(String),
    #[error(
        "RustHDL would miscompile these expressions; pass each through a sized local or add \
         parentheses:\n{}",
        .0.join("\n")
    )]
    Miscompile(Vec<String>),
}

pub fn design(name: &str, mut block: impl Block) -> Result<Design, ElaborationError> {
    plain(name, &mut block)
}

/// The same with gated clocks, for the simulator.
pub fn gated_design(name: &str, mut block: impl Block) -> Result<Design, ElaborationError> {
    let design = plain(name, &mut block)?;
    Ok(gating::gate(design, &hierarchy::Instance::of(&block, &format!("{name}_logic"), name)))
}

fn plain(name: &str, block: &mut impl Block) -> Result<Design, ElaborationError> {
    block.connect_all();
    check_all(block).map_err(|error| {
        ElaborationError::Wiring(format!(
            "a signal is not driven, or is read before it is written: {error:?}"
        ))
    })?;
    let faults = lint::faults(block);
    if !faults.is_empty() {
        return Err(ElaborationError::Miscompile(faults));
    }

    // RustHDL names every module after its path from one called `top`.
    let inner = format!("{name}_logic");
    let body = generate_verilog_unchecked(block)
        .replace("top$", &format!("{name}$"))
        .replace("module top(", &format!("module {inner}("))
        .replace("endmodule // top\n", &format!("endmodule // {inner}\n"));
    let body: String = body.split_inclusive("\nendmodule").map(with_operands).collect();
    let (ports, wrapper) = wrapper::wrap(name, &inner, block);
    let verilog =
        format!("// Generated from Moneta's RustHDL source. Do not edit.\n\n{wrapper}{body}\n");
    Ok(Design { name: name.to_owned(), ports, verilog })
}

/// RustHDL prints a constant's name and never declares it. This declares those that a module uses.
fn with_operands(module: &str) -> String {
    let words = || module.split(|it: char| !it.is_alphanumeric() && !"_$".contains(it));
    let used = OPERANDS
        .iter()
        .filter(|(name, _)| module.contains(name) && words().any(|word| word == *name));
    let declarations: String =
        used.map(|(name, value)| format!("    localparam {name} = 32'd{value};\n")).collect();
    module.replacen(");\n", &format!(");\n{declarations}"), 1)
}
