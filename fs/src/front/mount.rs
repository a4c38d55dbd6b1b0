//! Mounting and unmounting.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{io, thread};

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

use super::daemon::Daemon;
use super::fuse::Fuse;
use super::notify::Kernel;
use crate::Error;

const SUBTYPE: &str = "moneta";

pub fn check_fuse() -> Result<(), Error> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        // fusermount3 opens it with its user's rights too.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(Error::FuseDenied),
        Err(error) => Err(Error::NoFuse(error)),
    }
}

/// Removes what a killed daemon left mounted on `dir`. Anything else is left alone.
pub fn clear_stale_mount(dir: &Path) -> Result<(), Error> {
    // The kernel answers `stat` from its cache, but never `statfs`.
    if !matches!(rustix::fs::statfs(dir), Err(Errno::NOTCONN | Errno::CONNABORTED))
        || !is_our_mount(dir)
    {
        return Ok(());
    }
    let by_helper = |_| {
        let status = Command::new("fusermount3")
            .args(["-u", "-z", "--"])
            .arg(dir)
            .stdin(Stdio::null())
            .status()?;
        if status.success() {
            Ok(())
        } else {
            Err(io::Error::other(format!("fusermount3 ended with {status}")))
        }
    };
    unmount(dir, UnmountFlags::DETACH)
        .or_else(by_helper)
        .map_err(|error| Error::System { what: "clear a stale mount", error })
}

/// Whether the kernel lists the mount that `dir` leads to as one of ours. It asks no daemon.
fn is_our_mount(dir: &Path) -> bool {
    use rustix::fs::{Mode, OFlags};
    use std::os::fd::AsRawFd;

    let found = || {
        let handle = rustix::fs::open(dir, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let about =
            std::fs::read_to_string(format!("/proc/self/fdinfo/{}", handle.as_raw_fd())).ok()?;
        let id = about.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
        let mounts =
            String::from_utf8_lossy(&std::fs::read("/proc/self/mountinfo").ok()?).into_owned();
        let (_, kind) =
            mounts.lines().find(|line| line.split(' ').next() == Some(id))?.split_once(" - ")?;
        Some(kind.split(' ').take(2).any(|word| word.trim_start_matches("fuse.") == SUBTYPE))
    };
    found().unwrap_or(false)
}

pub struct Mount {
    dir: PathBuf,
    unmounter: SessionUnmounter,
}

impl Mount {
    pub fn start(
        daemon: &Arc<Daemon>,
        kernel: Kernel,
        dir: &Path,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self, Error> {
        let failed = |error| Error::Mount { dir: dir.to_owned(), error };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(SUBTYPE.into()),
            MountOption::Subtype(SUBTYPE.into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        // An ordinary user may not share a mount, unless /etc/fuse.conf says so.
        config.acl =
            if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };

        let absolute = dir.canonicalize().map_err(failed)?;
        let mut session =
            Session::new(Fuse::new(daemon, kernel.clone()), &absolute, &config).map_err(failed)?;
        kernel.connect(session.notifier());
        let unmounter = session.unmount_callable();
        // Nothing waits for this thread: it lasts while any process has a file open.
        let serve = move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE connection failed: {error}");
            }
            on_end();
        };
        thread::Builder::new().name("fuse".into()).spawn(serve).map_err(failed)?;
        Ok(Self { dir: absolute, unmounter })
    }

    pub fn stop(mut self) -> Result<(), Error> {
        // Programs may have changed pages of shared mappings. If this fails, so does all that follows.
        if is_our_mount(&self.dir) {
            File::open(&self.dir).and_then(|root| Ok(rustix::fs::syncfs(root)?)).ok();
        }
        self.unmounter.unmount().map_err(|error| Error::System { what: "unmount", error })
    }
}
