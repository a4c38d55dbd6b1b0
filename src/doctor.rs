/// Check FUSE, VFIO, limits and tools, and say how to mend each. It fails only if `run` would
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta doctor")]
pub struct Arguments {}

pub fn main() -> anyhow::Result<std::process::ExitCode> {
    moneta_host::doctor::examine(crate::library::path())
}
