use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use moneta_block::{ImageDevice, Pcm};
use moneta_driver::Driver;
use moneta_fs::{ExtentStore, Server};
use moneta_host::mount_point::{allow_many_clients, check, claim, prepare};
use moneta_host::signals::Events;
use moneta_image::Image;

use crate::device::{DeviceOptions, Running};

/// Mount an image and serve it until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta serve array.img /mnt/moneta --media stt-mram")]
pub struct Arguments {
    /// An image from `moneta format`
    image: PathBuf,
    /// Where to mount it. It is created if missing
    dir: PathBuf,
    /// On a board, let these users' programs ring its doorbells with no relay. They can then read and
    /// write the whole array
    #[arg(long, value_name = "UID", value_delimiter = ',')]
    map_doorbells: Vec<u32>,
    #[command(flatten)]
    device: DeviceOptions,
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let Arguments { image, dir, map_doorbells, device } = arguments;
    ensure!(
        map_doorbells.is_empty() || device.is_board(),
        "--map-doorbells needs a board. Use --backend vfio:ADDRESS"
    );
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    allow_many_clients();
    check(image, dir)?;
    let server = start(image, dir, device, map_doorbells, &events)?;
    moneta_host::note(format_args!("serving {} on {}", image.display(), dir.display()));
    // Under systemd, the units that need the mount have been waiting for this.
    sd_notify::notify(false, &[sd_notify::NotifyState::Ready]).ok();
    events.receiver.recv()?;
    server.stop()
}

/// A mount, and the device under it.
pub struct Serving {
    pub server: Server,
    running: Running,
    /// The directory under the mount, locked until the image is closed.
    _claim: Option<File>,
}

impl Serving {
    pub fn driver(&self) -> Driver {
        self.running.driver()
    }

    pub fn stop(self) -> Result<()> {
        self.running.finish(self.server.stop())
    }
}

pub fn start(
    path: &Path,
    dir: &Path,
    device: &DeviceOptions,
    trusted_users: &[u32],
    events: &Events,
) -> Result<Serving> {
    let image = Image::open(path)?;
    prepare(dir)?;
    let claim = claim(dir);
    let cannot = || format!("cannot serve {}", path.display());
    // A board would first be loaded for nothing, and then be unable to save.
    if device.is_board() {
        let findings = moneta_fs::check(&mut ImageDevice::new(&image)).with_context(cannot)?;
        ensure!(findings.raw_bytes.is_none(), "{}: {}", cannot(), moneta_fs::Error::Raw);
        ensure!(
            findings.obstacle().is_none(),
            "{}: it is damaged. Run `moneta check` on it",
            cannot()
        );
    }
    let (absolute, running) = (path.canonicalize()?, device.start_file(image, path)?);
    match mount(running.driver(), &absolute, dir, trusted_users, events) {
        Ok(server) => Ok(Serving { server, running, _claim: claim }),
        Err(error) => running.finish(Err(error)).with_context(cannot),
    }
}

/// Mounts the file system of a device that is running.
pub fn mount(
    driver: Driver,
    image: &Path,
    dir: &Path,
    trusted_users: &[u32],
    events: &Events,
) -> Result<Server, moneta_fs::Error> {
    let store = ExtentStore::mount(Box::new(Pcm::new(driver)))?;
    Server::start(Box::new(store), image, dir, trusted_users, events.on_end())
}
