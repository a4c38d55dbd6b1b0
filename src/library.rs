use std::path::PathBuf;

const CARRIED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libmoneta_preload.so"));

/// The preload library that belongs to this command.
pub fn path() -> anyhow::Result<PathBuf> {
    moneta_host::library::path(CARRIED)
}
