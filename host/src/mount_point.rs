//! The directory that an array is mounted on.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use moneta_fs::Server;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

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
        crate::client::daemon_of(dir).is_none(),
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

/// Locks the directory under the mount. Without the lock a daemon still works, but `run` does not wait as
/// long for it.
pub fn claim(dir: &Path) -> Option<File> {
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
