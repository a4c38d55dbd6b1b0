use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_config::ClusterFile;
use moneta_host::cluster_images;
use moneta_host::report::print_findings;

/// Verify a stopped cluster's images without changing them. The exit status is 0 only if they are consistent
///
/// It does what `moneta check` does, on the current copy of each node's data, and compares the mirrors.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta cluster check cluster.toml")]
pub struct Arguments {
    /// The cluster's TOML file
    file: PathBuf,
}

pub fn main(Arguments { file }: &Arguments) -> Result<()> {
    let findings = cluster_images::check(&ClusterFile::read(file)?)
        .with_context(|| format!("cannot check {}", file.display()))?;
    print_findings(file.display(), &findings)
}
