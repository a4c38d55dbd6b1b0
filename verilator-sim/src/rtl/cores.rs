//! Chooses among the builds of the core.

use moneta_driver::BackendError;

use super::options::Options;
use crate::verilated::Model;

/// `nand_channels` is 0 for PCM.
pub fn instance(
    options: &Options,
    is_node: bool,
    nand_channels: u32,
    seed: u64,
) -> Result<Model, BackendError> {
    if let Some(path) = &options.core {
        return Ok(Model::load(path, seed)?);
    }
    let is_plain = options.wave.is_some() || options.ungated;
    let mut model = match (nand_channels, is_plain) {
        (0, false) if !options.network && !is_node => crate::model!(moneta_new_core, seed),
        #[cfg(not(feature = "lean"))]
        (0, false) => crate::model!(moneta_new_node, seed),
        #[cfg(not(feature = "lean"))]
        (0, true) => crate::model!(moneta_new_node_waves, seed),
        #[cfg(not(feature = "lean"))]
        (1..=4, false) => crate::model!(moneta_new_small_nand, seed),
        #[cfg(not(feature = "lean"))]
        (_, false) => crate::model!(moneta_new_nand, seed),
        _ => compiled(nand_channels, is_plain, seed)?,
    };
    if let Some(path) = &options.wave {
        let failed = |error| format!("cannot record a waveform in {}: {error}", path.display());
        model.record(path).map_err(failed)?;
    }
    Ok(model)
}

#[cfg(not(feature = "compile"))]
fn compiled(_: u32, _: bool, _: u64) -> Result<Model, BackendError> {
    Err("a waveform of the core for NAND needs moneta-sim's feature `compile`".into())
}

#[cfg(feature = "compile")]
fn compiled(nand_channels: u32, is_plain: bool, seed: u64) -> Result<Model, BackendError> {
    use moneta_verilate::Variant;
    let variant = match (nand_channels, is_plain) {
        (0, false) => Variant::Node,
        (0, true) => Variant::Waves,
        (1..=4, false) => Variant::SmallNand,
        (_, false) => Variant::Nand,
        (_, true) => Variant::NandWaves,
    };
    let library = variant.compile_once(env!("OUT_DIR").as_ref(), env!("MONETA_BUILD_ID")).map_err(|error| {
        format!("this needs another build of the core, which cannot be compiled: {error:#}. Run `scripts/setup` and `cargo build --release` in a checkout, and use that moneta")
    })?;
    Ok(Model::load(&library, seed)?)
}
