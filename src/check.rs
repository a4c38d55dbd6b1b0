use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use moneta_block::ImageDevice;
use moneta_config::show_size;
use moneta_flash::Monitor;
use moneta_flash::ftl::{Mounted, Port, Tuning, Volume};
use moneta_host::report::{flash, print_findings};
use moneta_image::{Image, NandImage};

use crate::device::{Backend, DeviceOptions};

/// Verify an image without changing it. The exit status is 0 only if it is consistent
///
/// It checks the header, the wear-levelling records, the metadata's checksums, the directory tree,
/// and that each block is free or has one owner. File data has no checksums.
///
/// Of flash, it checks each block's state against its pages, and reads every programmed page through the ECC.
/// With an FTL, it also reads each page of the disk through that FTL's map. With tenants, it checks and prints their table.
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
        flash::print_findings(&name, image.name(), image.spec(), &findings)?;
        return check_ftl(image, path).with_context(|| format!("cannot check {name}"));
    }
    let findings = moneta_fs::check(&mut ImageDevice::new(&Image::open_to_read(path)?))
        .with_context(|| format!("cannot check {name}"))?;
    print_findings(name, &findings)
}

/// It is the monitor that can read their table. What it mends of a crash stays in this process.
fn check_tenants(path: &Path) -> Result<()> {
    let device = DeviceOptions { backend: Some(Backend::Model), ..DeviceOptions::default() };
    let tenants =
        Monitor::new(device.start_simulated_flash(NandImage::open_to_read(path)?)?)?.tenants()?;
    if tenants.is_empty() { Ok(()) } else { moneta_host::print(flash::tenants(&tenants)) }
}

fn check_ftl(image: NandImage, path: &Path) -> Result<()> {
    let mut volume = match Volume::mount(Port::image(image), Tuning::default(), true) {
        Err(moneta_flash::Error::NoFtl) => return check_tenants(path),
        mounted => mounted?,
    };
    let [used, size] = [volume.check()?, volume.layout().bytes()].map(show_size);
    let stop = match volume.mounted() {
        Mounted::Cleanly => "it was stopped cleanly",
        Mounted::ByScan => "it was not stopped cleanly, so the next mount will scan it",
    };
    moneta_host::print(format_args!(
        "Its {} FTL has a disk of {size}, with {used} in use; {stop}",
        volume.kind().name()
    ))
}
