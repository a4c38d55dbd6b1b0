//! A folder in RAM, and the ways of starting a probe on it.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value;

use crate::Error;
use crate::host::Probe;

const XFS_BYTES: u64 = 320 << 20;

const LINK_FILE: &str = "link.toml";

pub struct Scratch {
    moneta: PathBuf,
    folder: tempfile::TempDir,
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Result<Vec<u8>, Error> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output();
    let output = output.map_err(|error| Error::Host(format!("cannot start {program}: {error}")))?;
    if !output.status.success() {
        let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
        let said = String::from_utf8_lossy(said);
        return Err(Error::Host(format!("{program} failed ({}): {}", output.status, said.trim())));
    }
    Ok(output.stdout)
}

/// Waking a thread on another core can cost more than the work, and varies from run to run.
pub fn on_one_core(command: &Command) -> Command {
    let mut pinned = Command::new("taskset");
    pinned.args(["--cpu-list", &rustix::thread::sched_getcpu().to_string()]);
    pinned.arg(command.get_program()).args(command.get_args());
    pinned
}

impl Scratch {
    pub fn new(moneta: &Path) -> Result<Self, Error> {
        let folder = tempfile::Builder::new().prefix("moneta-bench-").tempdir_in("/dev/shm")?;
        // A database server that runs as another user must reach the mount.
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o711))?;
        Ok(Self { moneta: moneta.into(), folder })
    }

    pub fn moneta(&self) -> &Path {
        &self.moneta
    }

    /// Outside the mount, on tmpfs.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn mount(&self) -> PathBuf {
        self.path("array")
    }

    /// Replaces the image with an empty one.
    pub fn format(&self, size: &str) -> Result<(), Error> {
        let mut format = Command::new(&self.moneta);
        output(format.args(["format", "--force", "--size", size]).arg(self.path("image"))).map(drop)
    }

    /// `moneta run` on the model. The command to run follows.
    pub fn run(&self, media: &str) -> Command {
        let mut run = Command::new(&self.moneta);
        run.args(["run", "--backend", "model", "--media", media, "--image"])
            .arg(self.path("image"));
        if self.path(LINK_FILE).exists() {
            run.arg("--link").arg(self.path(LINK_FILE));
        }
        run.arg("--dir").arg(self.mount()).arg("--report").arg(self.path("report")).arg("--");
        run.env_remove("MONETA_COMPLETION");
        run
    }

    pub fn use_link(&self, link: &moneta_driver::Link) -> Result<(), Error> {
        Ok(fs::write(self.path(LINK_FILE), toml::to_string(link).map_err(std::io::Error::other)?)?)
    }

    /// As `run`, for a command that goes through the kernel.
    pub fn run_without_library(&self, media: &str) -> Command {
        let mut run = self.run(media);
        run.args(["env", "-u", "LD_PRELOAD"]);
        run
    }

    /// A count from the last `run`'s report.
    pub fn reported(&self, pointer: &str) -> Result<f64, Error> {
        let report: Value = serde_json::from_slice(&fs::read(self.path("report"))?)?;
        let count = report.pointer(pointer).and_then(Value::as_f64);
        count.ok_or_else(|| Error::Host(format!("the run's report has no {pointer}")))
    }

    /// The last `run`'s direct requests, as far as the device's counters bear them out, and those
    /// that went through the kernel.
    pub fn requests(&self) -> Result<(f64, f64), Error> {
        let sum = |prefix| {
            Ok::<_, Error>(
                self.reported(&format!("/{prefix}_reads"))?
                    + self.reported(&format!("/{prefix}_writes"))?,
            )
        };
        Ok((sum("direct")?.min(sum("counters/client")?), sum("kernel")?))
    }

    /// Runs a probe as the last arguments of `launcher`.
    pub fn probe(&self, launcher: &mut Command, probe: &Probe) -> Result<Vec<f64>, Error> {
        launcher.arg(&self.moneta).args(["bench", "probe", &serde_json::to_string(probe)?]);
        Ok(serde_json::from_slice(&output(launcher)?)?)
    }

    /// As `probe` under the library, and fails unless the device's counters show the direct path.
    pub fn probe_direct(&self, run: &mut Command, probe: &Probe) -> Result<Vec<f64>, Error> {
        let results = self.probe(run, probe)?;
        let (direct, kernel) = self.requests()?;
        if direct == 0.0 || kernel > 0.0 {
            return Err(Error::Host(format!(
                "{kernel} requests went through the kernel, and {direct} direct"
            )));
        }
        Ok(results)
    }

    /// A launcher whose command sees XFS on a loop device at `xfs`. The mount is in a namespace of
    /// its own, so it and the loop device end with the command.
    pub fn on_xfs(&self) -> Result<Command, Error> {
        if !rustix::process::geteuid().is_root() {
            return Err(Error::Host("a loop device needs root".into()));
        }
        let (disk, dir) = (self.path("xfs.img"), self.path("xfs"));
        fs::File::create(&disk)?.set_len(XFS_BYTES)?;
        fs::create_dir_all(&dir)?;
        let search = env::var_os("PATH").unwrap_or_default();
        let search = [&search, OsStr::new("/usr/sbin")].join(OsStr::new(":"));
        output(Command::new("mkfs.xfs").env("PATH", search).arg("-q").arg(&disk))?;
        let mut launcher = Command::new("unshare");
        let script = r#"mount -o loop "$1" "$2" && shift 2 && exec "$@""#;
        launcher.args(["--mount", "sh", "-c", script, "sh"]).args([disk, dir]);
        Ok(launcher)
    }
}
