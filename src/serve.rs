use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use moneta_fs::Server;
use moneta_image::Image;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::device::{DeviceOptions, Running};
use crate::signals::Events;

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
    crate::note(format_args!("serving {} on {}", image.display(), dir.display()));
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
    pub fn stop(self) -> Result<()> {
        self.running.finish(self.server.stop())
    }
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

/// Makes a directory ready to be mounted on.
pub fn prepare(dir: &Path) -> Result<()> {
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
    Ok(())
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
        let findings = moneta_fs::check(&image).with_context(cannot)?;
        ensure!(findings.raw_bytes.is_none(), "{}: {}", cannot(), moneta_fs::Error::Raw);
        ensure!(
            findings.obstacle().is_none(),
            "{}: it is damaged. Run `moneta check` on it",
            cannot()
        );
    }
    let (absolute, running) = (path.canonicalize()?, device.start_file(image, path)?);
    match Server::start(running.driver(), &absolute, dir, trusted_users, events.on_end()) {
        Ok(server) => Ok(Serving { server, running, _claim: claim }),
        Err(error) => running.finish(Err(error)).with_context(cannot),
    }
}

/// Without the lock a daemon still works, and only `run` has less patience with it.
fn claim(dir: &Path) -> Option<File> {
    let dir = File::open(dir).ok()?;
    // One who looks for the lock holds it for a moment.
    for _ in 0..100 {
        match dir.try_lock_shared() {
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            locked => return locked.ok().map(|()| dir),
        }
    }
    None
}

/// A daemon's lock on its directory shows only while its mount does not cover that.
pub fn is_starting_or_stopping(dir: &Path) -> bool {
    dir.is_dir()
        && File::open(dir).is_ok_and(|dir| matches!(dir.try_lock(), Err(TryLockError::WouldBlock)))
}

/// The daemon holds a descriptor for each client. Without this, some would go through the kernel.
pub fn allow_many_clients() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}
