//! Chooses among the builds of the core.

use moneta_driver::BackendError;

use super::options::Options;
use crate::verilated::Model;

pub fn instance(options: &Options, is_node: bool, seed: u64) -> Result<Model, BackendError> {
    if let Some(path) = &options.core {
        return Ok(Model::load(path, seed)?);
    }
    let mut model = if options.wave.is_some() || options.ungated {
        node(true, seed)?
    } else if options.network || is_node {
        node(false, seed)?
    } else {
        crate::model!(moneta_new_core, seed)
    };
    if let Some(path) = &options.wave {
        let failed = |error| format!("cannot record a waveform in {}: {error}", path.display());
        model.record(path).map_err(failed)?;
    }
    Ok(model)
}

#[cfg(not(feature = "lean"))]
fn node(has_waves: bool, seed: u64) -> Result<Model, BackendError> {
    Ok(if has_waves {
        crate::model!(moneta_new_node_waves, seed)
    } else {
        crate::model!(moneta_new_node, seed)
    })
}

#[cfg(feature = "lean")]
fn node(has_waves: bool, seed: u64) -> Result<Model, BackendError> {
    use moneta_verilate::Variant;
    let variant = if has_waves { Variant::Waves } else { Variant::Node };
    let library = variant.compile_once(env!("OUT_DIR").as_ref(), env!("MONETA_BUILD_ID")).map_err(|error| {
        format!("this build lacks a core that this needs, and cannot compile it: {error:#}. Run `cargo build --release` for a build with all of them")
    })?;
    Ok(Model::load(&library, seed)?)
}
