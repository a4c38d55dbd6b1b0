use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use moneta_abi::media::{MAX_CONTROLLERS, Shape};
use moneta_abi::nand::{Geometry, Spec};
use moneta_block::{BlockDevice, Pcm, raw};
use moneta_config::{parse_size, show_size};
use moneta_driver::Media;
use moneta_flash::ftl::{FtlKind, Layout, Port, Tuning, Volume};
use moneta_host::files::create_file;
use moneta_image::{Image, NandImage};

use crate::device::{DeviceOptions, parse_media};
use crate::ftl::{SizingOptions, parse_ftl};

pub const DEFAULT_BYTES: u64 = 1 << 30;

/// Make a sparse image that holds an empty file system, a block device, or NAND flash
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta format array.img --size 4G")]
pub struct Arguments {
    /// The file to make
    image: PathBuf,
    /// The array's capacity, from 4M to 64G [default: 1G]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Memory controllers to stripe PCM over, from 1 to 8 [default: 8]
    #[arg(long, value_name = "N")]
    controllers: Option<usize>,
    /// With slc, mlc, tlc or a NAND file, make flash of that kind. An image of any other media is the same as one of pcm
    #[arg(long, value_name = "M", value_parser = parse_media)]
    media: Option<Media>,
    /// Make a block device of that size for `moneta export`, in place of a file system
    #[arg(long)]
    raw: bool,
    /// Leave the flash empty, for programs to manage through `moneta flash serve`
    #[arg(long, conflicts_with = "raw")]
    open_channel: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// With --raw on flash, the translation layer: page, dftl or fast [default: page]
    #[arg(long, value_name = "F", value_parser = parse_ftl, help_heading = "FTL")]
    ftl: Option<FtlKind>,
    #[command(flatten)]
    sizing: SizingOptions,
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let flash = arguments.media.as_ref().and_then(|media| Some((media.name(), media.as_nand()?)));
    ensure!(
        flash.is_some() && arguments.raw
            || arguments.ftl.is_none() && arguments.sizing == Default::default(),
        "--ftl, --spare and --reserve are for a block device on flash. Give --raw, and --media slc, mlc, tlc or a NAND file"
    );
    ensure!(
        flash.is_none() || arguments.controllers.is_none(),
        "flash has a controller for each channel. Leave out --controllers, and set channels in a NAND file"
    );
    match flash.zip(arguments.media.as_ref()) {
        Some(((name, spec), _)) if arguments.raw => flash_with_ftl(arguments, name, spec),
        Some((_, media)) => moneta_host::print(create_flash(
            &arguments.image,
            media,
            arguments.size,
            arguments.force,
        )?),
        None => pcm(arguments),
    }
}

fn flash_with_ftl(
    &Arguments { ref image, size, force, ftl, sizing, .. }: &Arguments,
    name: &str,
    spec: &Spec,
) -> Result<()> {
    let (layout, kind) =
        (Layout::plan(spec, sizing.for_disk(size), DEFAULT_BYTES)?, ftl.unwrap_or_default());
    let mut spec = *spec;
    spec.geometry = layout.geometry();
    let most = Geometry { blocks: spec.geometry.max_blocks(), ..spec.geometry }.capacity();
    let [disk, flash, limit] = [layout.bytes(), spec.geometry.capacity(), most].map(show_size);
    ensure!(
        spec.geometry.capacity() <= most,
        "a disk of {disk} needs {flash} of this flash, and an image holds at most {limit}. Give a smaller --size or --spare"
    );
    create_file(image, force, |file, path| {
        let port = Port::image(NandImage::create(file, path, name, &spec)?);
        Ok(Volume::create(port, layout, kind, Tuning::default())?.close()?)
    })?;
    moneta_host::print(format_args!(
        "{}: {disk}, raw, through the {} FTL on {flash} of {} flash, {}",
        image.display(),
        kind.name(),
        name.escape_debug(),
        moneta_flash::Shape::from(spec.geometry)
    ))
}

/// Makes an image of empty flash, and describes it.
pub fn create_flash(
    image: &Path,
    media: &Media,
    size: Option<u64>,
    replace: bool,
) -> Result<String> {
    let (name, spec) = (media.name(), media.as_nand().ok_or(moneta_flash::Error::NoFlash)?);
    let spec = moneta_config::sized_flash(spec, size, DEFAULT_BYTES).map_err(anyhow::Error::msg)?;
    create_file(image, replace, |file, path| {
        Ok(NandImage::create(file, path, name, &spec)?.flush()?)
    })?;
    let (size, shape) =
        (show_size(spec.geometry.capacity()), moneta_flash::Shape::from(spec.geometry));
    Ok(format!("{}: {size} of {} flash, {shape}", image.display(), name.escape_debug()))
}

fn pcm(
    &Arguments { ref image, size, controllers, raw, force, open_channel, .. }: &Arguments,
) -> Result<()> {
    ensure!(!open_channel, "--open-channel needs flash. Give --media slc, mlc, tlc or a NAND file");
    let (size, controllers) =
        (size.unwrap_or(DEFAULT_BYTES), controllers.unwrap_or(MAX_CONTROLLERS));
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
