use std::path::PathBuf;

use anyhow::{Context, Result};
use moneta_block::nbd::{Export, Listener, Totals};
use moneta_block::raw::Disk;
use moneta_block::{Endpoint, ImageDevice, Pcm};
use moneta_driver::Driver;
use moneta_host::signals::Events;
use moneta_image::Image;

use crate::device::DeviceOptions;

/// Serve a raw array as a network block device, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  moneta format disk.img --raw\n  moneta export disk.img --nbd disk.sock --backend model"
)]
pub struct Arguments {
    /// An image made by `moneta format --raw`
    image: PathBuf,
    /// A Unix socket that only this user can reach, or tcp:ADDRESS:PORT, which is open to all who can connect
    #[arg(long, value_name = "SOCKET", value_parser = parse_endpoint)]
    nbd: Endpoint,
    /// Refuse writes, and leave the image untouched. An image with a file system can be exported only so
    #[arg(long)]
    read_only: bool,
    #[command(flatten)]
    device: DeviceOptions,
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

pub fn main(Arguments { image: path, nbd, read_only, device }: &Arguments) -> Result<()> {
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    let image = if *read_only { Image::open_to_read(path) } else { Image::open(path) }?;
    let listener = Disk::find(&mut ImageDevice::new(&image), *read_only)
        .and_then(|disk| Listener::bind(nbd, disk))
        .with_context(|| format!("cannot export {}", path.display()))?;
    let endpoint = listener.endpoint().clone();
    let serve = |driver| {
        let export = Export::start(listener, Box::new(Pcm::new(driver)), events.on_end())?;
        moneta_host::note(format_args!("serving {} at {endpoint}", path.display()));
        events.receiver.recv().ok();
        export.stop()
    };
    let Totals { requests, flushes, max_in_device } = if *read_only {
        // A board then has nothing to save.
        serve(Driver::new(device.start(image)?))?
    } else {
        let running = device.start_file(image, path)?;
        let served = serve(running.driver());
        running.finish(served)?
    };
    moneta_host::note(format_args!(
        "{requests} requests, {flushes} flushes; at most {max_in_device} commands were in the device at once"
    ));
    Ok(())
}
