use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use moneta_fs::Server;
use moneta_image::Image;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::device::DeviceOptions;
use crate::signals::Events;

/// Mount an image and serve it until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta serve array.img /mnt/moneta --media stt-mram")]
pub struct Arguments {
    image: PathBuf,
    /// Where to mount it. It is created if missing
    dir: PathBuf,
    #[command(flatten)]
    device: DeviceOptions,
}

pub fn main(arguments: &Arguments) -> Result<()> {
    let Arguments { image, dir, device } = arguments;
    let events = Events::catching(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    allow_many_clients();
    check(image, dir)?;
    let server = start(image, dir, device, &events)?;
    crate::note(format_args!("serving {} on {}", image.display(), dir.display()));
    events.receiver.recv()?;
    Ok(server.stop()?)
}

/// Everything that can be refused before an image is made or opened.
pub fn check(image: &Path, dir: &Path) -> Result<()> {
    Server::check_fuse()?;
    moneta_fs::clear_stale_mount(dir)?;
    let folder = image
        .canonicalize()
        .or_else(|_| std::path::absolute(image)?.with_file_name("").canonicalize());
    ensure!(
        !folder
            .ok()
            .zip(dir.canonicalize().ok())
            .is_some_and(|(image, dir)| image.starts_with(dir)),
        "{} is inside {}, where the mount would hide it. Keep the image elsewhere",
        image.display(),
        dir.display()
    );
    Ok(())
}

pub fn start(path: &Path, dir: &Path, device: &DeviceOptions, events: &Events) -> Result<Server> {
    let image = Image::open(path)?;
    ensure!(
        crate::stats::daemon_of(dir).is_none(),
        "{} is already served. Stop that moneta, or name another directory",
        dir.display()
    );
    fs::create_dir_all(dir)
        .with_context(|| format!("cannot make the directory {}", dir.display()))?;
    if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()) {
        crate::note(format_args!(
            "the files in {} are hidden while the array is mounted there",
            dir.display()
        ));
    }
    Server::start(device.start(image)?, &path.canonicalize()?, dir, events.on_end())
        .with_context(|| format!("cannot serve {}", path.display()))
}

/// The daemon holds a descriptor for each client. Without this, some would go through the kernel.
pub fn allow_many_clients() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}
