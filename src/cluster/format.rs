use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_block::{BlockDevice, Pcm};
use moneta_cluster::{ClusterHost, JoinOptions};
use moneta_driver::Driver;
use moneta_image::ImageError;

use super::nodes::Wiring;
use crate::device::{Backend, DeviceOptions};
use moneta_config::ClusterFile;
use moneta_config::show_size;
use moneta_host::cluster_images::create_image;

/// Make the nodes' images, and an empty file system or a block device across them
///
/// With --node it makes only that node's image, and the other nodes must be running, with blank ones.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta cluster format cluster.toml --raw")]
pub struct Arguments {
    /// The cluster's TOML file
    file: PathBuf,
    /// Make a block device that all nodes can use at once, in place of a file system
    #[arg(long)]
    raw: bool,
    /// Replace images that exist
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    wiring: Wiring,
}

pub fn main(&Arguments { ref file, raw, force, ref wiring }: &Arguments) -> Result<()> {
    let description = ClusterFile::read(file)?;
    let chosen = wiring.choose(&description, &[])?;
    // None is replaced unless all can be.
    for (path, _) in chosen.media(&description).filter(|(path, _)| path.symlink_metadata().is_ok())
    {
        if force {
            moneta_image::lock(path).map(drop)
        } else {
            Err(ImageError::Exists(path.into()))
        }?;
    }
    chosen.media(&description).try_for_each(|(path, shape)| create_image(path, shape, force))?;

    let (host, options) = (
        chosen.nodes[0],
        DeviceOptions { backend: Some(Backend::Model), ..DeviceOptions::default() },
    );
    let running = chosen.start(&description, &options, || ())?;
    let (mut device, mut joining) = (running.drive(host, &options)?, JoinOptions::default());
    (joining.format, joining.exclusive) = (true, !raw);
    let cannot = || {
        let replaced = if force { ", and the images here are now blank" } else { "" };
        format!("cannot format {}{replaced}", file.display())
    };
    device.join(&description.cluster, joining).with_context(cannot)?;
    let driver = Driver::new(device);
    let bytes = fill(&mut Pcm::new(driver.clone()), raw).with_context(cannot)?;
    driver.lock().leave().with_context(cannot)?;
    running.stop()?;

    let kind = [(raw, ", raw"), (description.cluster.mirror, ", mirrored")]
        .map(|(is, word)| if is { word } else { "" })
        .concat();
    moneta_host::print(format_args!(
        "{}: {}{kind}, on {} nodes",
        file.display(),
        show_size(bytes),
        description.media.len()
    ))
}

/// Returns the size of the disk or the file system.
fn fill(device: &mut dyn BlockDevice, raw: bool) -> Result<u64> {
    let capacity = device.geometry().capacity();
    if raw {
        Ok(moneta_block::raw::format(device, capacity)?)
    } else {
        Ok(moneta_fs::format(device).map(|()| capacity)?)
    }
}
