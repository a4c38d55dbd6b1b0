use std::path::{Path, PathBuf};

use anyhow::Result;
use moneta_flash::FlashServer;
use moneta_host::signals::Events;
use moneta_image::NandImage;

use crate::device::DeviceOptions;

/// Work with NAND flash whose pages and blocks programs manage themselves
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta flash serve flash.img flash.sock")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Give programs hardware channels on an image of flash, until SIGTERM or Ctrl-C
    #[command(after_help = "Example:\n  moneta flash serve flash.img flash.sock --backend model")]
    Serve {
        /// An image from `moneta format --media slc --open-channel`, or of other flash
        image: PathBuf,
        /// A Unix socket to make, which only this user can reach
        socket: PathBuf,
        #[command(flatten)]
        device: DeviceOptions,
    },
}

pub fn main(Arguments { action }: &Arguments) -> Result<()> {
    match action {
        Action::Serve { image, socket, device } => serve(image, socket, device),
    }
}

fn serve(image: &Path, socket: &Path, device: &DeviceOptions) -> Result<()> {
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    let server =
        FlashServer::start(socket, device.start_flash(NandImage::open(image)?)?, events.on_end())?;
    moneta_host::note(format_args!("serving {} at {}", image.display(), socket.display()));
    events.receiver.recv().ok();
    moneta_host::report::flash::summary(&server.stop()?).lines().for_each(moneta_host::note);
    Ok(())
}
