use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use moneta_block::nbd::{Export, Listener, Totals};
use moneta_block::raw::Disk;
use moneta_block::{BlockDevice, Endpoint, Geometry, ImageDevice, Pcm};
use moneta_driver::Driver;
use moneta_flash::ftl::{FtlDevice, Mounted, Port, Volume};
use moneta_host::note;
use moneta_host::progress::Progress;
use moneta_host::signals::Events;
use moneta_image::{Image, NandImage};
use parking_lot::Mutex;

use crate::device::DeviceOptions;
use crate::ftl::TuningOptions;

/// Serve a raw array as a network block device, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  moneta format disk.img --raw\n  moneta export disk.img --nbd disk.sock --backend model"
)]
pub struct Arguments {
    /// An image made by `moneta format --raw`, of PCM or of flash
    image: PathBuf,
    /// A Unix socket that only this user can reach, or tcp:ADDRESS:PORT, which is open to all who can connect
    #[arg(long, value_name = "SOCKET", value_parser = parse_endpoint)]
    nbd: Endpoint,
    /// Refuse writes, and leave the image untouched. An image with a file system can be exported only so
    #[arg(long)]
    read_only: bool,
    #[command(flatten)]
    device: DeviceOptions,
    #[command(flatten)]
    tuning: TuningOptions,
}

pub fn parse_endpoint(text: &str) -> Result<Endpoint, &'static str> {
    match text.strip_prefix("tcp:") {
        Some(address) => address
            .parse()
            .map(Endpoint::Tcp)
            .map_err(|_| "give an IP address and a port, such as tcp:127.0.0.1:10809"),
        None if text.is_empty() => Err("name a path for the socket"),
        None => Ok(Endpoint::Unix(text.into())),
    }
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    if NandImage::is_at(&arguments.image) {
        flash(arguments, &events)
    } else {
        pcm(arguments, &events)
    }
}

fn serve(
    path: &Path,
    listener: Listener,
    device: Box<dyn BlockDevice>,
    events: &Events,
) -> moneta_block::Result<Totals> {
    let endpoint = listener.endpoint().clone();
    let export = Export::start(listener, device, events.on_end())?;
    note(format_args!("serving {} at {endpoint}", path.display()));
    events.receiver.recv().ok();
    export.stop()
}

fn pcm(
    Arguments { image: path, nbd, read_only, device, tuning }: &Arguments,
    events: &Events,
) -> Result<()> {
    let image = if *read_only { Image::open_to_read(path) } else { Image::open(path) }?;
    ensure!(
        *tuning == Default::default(),
        "{} is not flash, so it has no FTL to tune. Leave those options out",
        path.display()
    );
    let listener = Disk::find(&mut ImageDevice::new(&image), *read_only)
        .and_then(|disk| Listener::bind(nbd, disk))
        .with_context(|| format!("cannot export {}", path.display()))?;
    let serve = |driver| serve(path, listener, Box::new(Pcm::new(driver)), events);
    let Totals { requests, flushes, max_in_device } = if *read_only {
        // A board then has nothing to save.
        serve(Driver::new(device.start(image)?))?
    } else {
        let running = device.start_file(image, path)?;
        let served = serve(running.driver());
        running.finish(served)?
    };
    note(format_args!(
        "{requests} requests, {flushes} flushes; at most {max_in_device} commands were in the device at once"
    ));
    Ok(())
}

fn flash(
    Arguments { image: path, nbd, read_only, device, tuning }: &Arguments,
    events: &Events,
) -> Result<()> {
    let cannot = || format!("cannot export {}", path.display());
    let image = if *read_only { NandImage::open_to_read(path) } else { NandImage::open(path) }?;
    let port = Port::device(device.start_flash(image)?)?;
    let progress = Progress::of_unknown_length("mounting");
    let mut volume = Volume::mount(port, (*tuning).into(), *read_only).with_context(cannot)?;
    drop(progress);
    if volume.mounted() == Mounted::ByScan {
        note(format_args!("{} was not stopped cleanly, so its pages were scanned", path.display()));
    }
    if volume.is_read_only() && !read_only {
        note(moneta_block::Error::WornOut);
    }

    let disk = Disk {
        extents: Geometry::contiguous(volume.layout().bytes()).ranges,
        read_only: volume.is_read_only(),
    };
    let listener = match Listener::bind(nbd, disk) {
        Ok(listener) => listener,
        Err(error) => {
            return volume
                .close()
                .map_err(anyhow::Error::from)
                .and(Err(error).with_context(cannot));
        }
    };
    volume.reset_counts();
    let shared = Arc::new(Mutex::new(FtlDevice::from(volume)));
    let served = serve(path, listener, Box::new(Arc::clone(&shared)), events);
    let volume = &mut shared.lock().volume;
    let (counts, closed) = (volume.counts(), volume.close());
    let Totals { requests, flushes, .. } = served?;
    note(format_args!(
        "{requests} requests, {flushes} flushes; {counts}; write amplification {:.2}",
        counts.write_amplification()
    ));
    Ok(closed?)
}
