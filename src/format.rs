use std::path::{Path, PathBuf};

use anyhow::Result;
use moneta_abi::media::{MAX_CONTROLLERS, Shape};
use moneta_block::{BlockDevice, Pcm, raw};
use moneta_config::{parse_size, show_size};
use moneta_host::files::create_file;
use moneta_image::Image;

use crate::device::DeviceOptions;

pub const DEFAULT_BYTES: u64 = 1 << 30;

/// Make a sparse image that holds an empty file system, or a block device
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta format array.img --size 4G")]
pub struct Arguments {
    /// The file to make
    image: PathBuf,
    /// The array's capacity, from 4M to 64G
    #[arg(long, default_value = "1G", value_parser = parse_size)]
    size: u64,
    /// Memory controllers to stripe the array over, from 1 to 8
    #[arg(long, value_name = "N", default_value_t = MAX_CONTROLLERS)]
    controllers: usize,
    /// Make a block device of that size for `moneta export`, in place of a file system
    #[arg(long)]
    raw: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn main(&Arguments { ref image, size, controllers, raw, force }: &Arguments) -> Result<()> {
    let shape = moneta_image::shape_for(size, controllers)?;
    let (bytes, kind) = if raw {
        let with_header = (size + raw::OVERHEAD_BYTES).min(moneta_image::MAX_BYTES);
        let shape = moneta_image::shape_for(with_header, controllers)?;
        (create(image, shape, force, |device| Ok(raw::format(device, size)?))?, ", raw,")
    } else {
        create(image, shape, force, moneta_fs::format).map(|()| (shape.capacity(), ""))?
    };
    moneta_host::print(format_args!(
        "{}: {}{kind} on {controllers} controllers",
        image.display(),
        show_size(bytes)
    ))
}

pub fn create<T>(
    path: &Path,
    shape: Shape,
    replace: bool,
    fill: impl FnOnce(&mut dyn BlockDevice) -> Result<T, moneta_fs::Error>,
) -> Result<T> {
    create_file(path, replace, |file, path| {
        let device = DeviceOptions::default().start(Image::create(file, path, shape)?)?;
        Ok(fill(&mut Pcm::from(device))?)
    })
}
