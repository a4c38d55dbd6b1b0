use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_block::ImageDevice;
use moneta_host::report::print_findings;
use moneta_image::Image;

/// Verify an image without changing it. The exit status is 0 only if it is consistent
///
/// It checks the header, the wear-levelling records, the metadata's checksums, the directory tree,
/// and that each block is free or has one owner. File data has no checksums.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta check array.img")]
pub struct Arguments {
    /// An image that is not being served
    image: PathBuf,
}

pub fn main(Arguments { image: path }: &Arguments) -> Result<()> {
    let name = path.display();
    let findings = moneta_fs::check(&mut ImageDevice::new(&Image::open_to_read(path)?))
        .with_context(|| format!("cannot check {name}"))?;
    print_findings(name, &findings)
}
