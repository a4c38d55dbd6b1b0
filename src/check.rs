use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_block::ImageDevice;
use moneta_host::report::{flash, print_findings};
use moneta_image::{Image, NandImage};

/// Verify an image without changing it. The exit status is 0 only if it is consistent
///
/// It checks the header, the wear-levelling records, the metadata's checksums, the directory tree,
/// and that each block is free or has one owner. File data has no checksums.
///
/// Of flash, it checks each block's state against its pages, and reads every programmed page through the ECC.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta check array.img")]
pub struct Arguments {
    /// An image that is not being served
    image: PathBuf,
}

pub fn main(Arguments { image: path }: &Arguments) -> Result<()> {
    let name = path.display();
    if NandImage::is_at(path) {
        let mut image = NandImage::open_to_read(path)?;
        let findings = image.check().with_context(|| format!("cannot check {name}"))?;
        return flash::print_findings(name, image.name(), image.spec(), &findings);
    }
    let findings = moneta_fs::check(&mut ImageDevice::new(&Image::open_to_read(path)?))
        .with_context(|| format!("cannot check {name}"))?;
    print_findings(name, &findings)
}
