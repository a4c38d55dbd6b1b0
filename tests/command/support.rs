use std::io::{BufRead, BufReader};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Once;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use serde_json::Value;

pub const MONETA: &str = env!("CARGO_BIN_EXE_moneta");
pub const LIBRARY: &str = "libmoneta_preload.so";
pub const NOBODY: u32 = 65_534;
/// Names the directory in which a test that has started itself again does its work.
const CHILD_DIR: &str = "MONETA_TEST_DIR";

/// `cargo test` does not build a library that nothing links to. `scripts/test` does, and says so.
fn build_preload_library() {
    static BUILT: Once = Once::new();
    if env::var_os("MONETA_LIBRARY_IS_BUILT").is_some() {
        return;
    }
    BUILT.call_once(|| {
        let profile = Path::new(MONETA).parent().unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args([
                "build",
                "--quiet",
                "--locked",
                "--package=moneta-preload",
                "--package=moneta-c",
                "--package=moneta-guest",
                "--target-dir",
            ])
            .arg(profile.parent().unwrap());
        assert!(
            cargo
                .args(profile.ends_with("release").then_some("--release"))
                .status()
                .unwrap()
                .success()
        );
    });
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The standard output of a command that must succeed.
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(status.success(), "{command:?}: {status}\n{}{}", text(&stdout), text(&stderr));
    text(&stdout)
}

/// Checks that a command fails cleanly, and says all of `words`.
pub fn refuse(command: &mut Command, words: &[&str]) {
    let output = command.output().unwrap();
    let said = text(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && !said.contains("panicked"),
        "{command:?}: {}\n{said}",
        output.status
    );
    assert!(
        words.iter().all(|word| said.contains(word)),
        "{command:?} should say {words:?}:\n{said}"
    );
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

pub fn count(figures: &Value, key: &str) -> u64 {
    figures
        .pointer(&format!("/{key}"))
        .and_then(Value::as_u64)
        .unwrap_or_else(|| panic!("no {key} in {figures}"))
}

/// Direct reads and writes, then the kernel's.
pub type Paths = (u64, u64, u64, u64);

/// The hardware's own counters must bear the direct ones out.
pub fn paths(figures: &Value) -> Paths {
    let counts = ["direct_reads", "direct_writes", "kernel_reads", "kernel_writes"]
        .map(|key| count(figures, key));
    assert!(
        count(figures, "counters/client_reads") + count(figures, "hole_reads") >= counts[0]
            && count(figures, "counters/client_writes") >= counts[1]
    );
    counts.into()
}

/// A scratch folder with the image `a.img`, to be mounted on `d`.
pub struct Place(tempfile::TempDir);

impl Place {
    pub fn bare() -> Self {
        build_preload_library();
        Self(tempfile::tempdir().unwrap())
    }

    pub fn formatted(size: &str) -> Self {
        let place = Self::bare();
        succeed(&mut place.moneta(&["format", "a.img", "--size", size]));
        place
    }

    /// Lets other users in, and gives them `./moneta` and the library.
    pub fn shared(self) -> Self {
        assert!(rustix::process::geteuid().is_root(), "this test switches users, so it needs root");
        fs::set_permissions(self.path(""), fs::Permissions::from_mode(0o755)).unwrap();
        for file in ["moneta", LIBRARY] {
            self.copy_program(Path::new(MONETA).with_file_name(file), file);
        }
        self
    }

    /// Written here, it could stay open in another thread's new child, and refuse to run meanwhile.
    pub fn copy_program(&self, from: impl AsRef<Path>, to: &str) {
        succeed(Command::new("cp").arg(from.as_ref()).arg(self.path(to)));
    }

    /// Compiles C source, with more options for the compiler.
    pub fn compile(&self, output: &str, source: &str, options: &[&str]) {
        fs::write(self.path("source.c"), source).unwrap();
        succeed(self.command("cc", &["-D_GNU_SOURCE", "-o", output, "source.c"]).args(options));
    }

    /// Makes a directory that belongs to a user.
    pub fn home(&self, name: &str, user: u32) {
        fs::create_dir(self.path(name)).unwrap();
        std::os::unix::fs::chown(self.path(name), Some(user), Some(user)).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    pub fn moneta(&self, arguments: &[&str]) -> Command {
        self.command(MONETA, arguments)
    }

    /// `moneta run`, with its report in `r.json`.
    pub fn run(&self, command: &[&str]) -> Command {
        self.moneta(
            &[&["run", "--image", "a.img", "--dir", "d", "--report", "r.json", "--"], command]
                .concat(),
        )
    }

    pub fn run_on(&self, backend: &str, command: &[&str]) -> Command {
        let mut run = self.moneta(&["run", "--backend", backend]);
        run.args(self.run(command).get_args().skip(1));
        run
    }

    pub fn report(&self) -> Value {
        serde_json::from_slice(&fs::read(self.path("r.json")).unwrap()).unwrap()
    }

    pub fn stats(&self) -> Value {
        serde_json::from_str(&succeed(&mut self.moneta(&["stats", "d", "--json"]))).unwrap()
    }

    pub fn serve(&self) -> Process {
        self.serve_with(&[])
    }

    pub fn serve_with(&self, options: &[&str]) -> Process {
        let mut daemon = Process::spawn(
            self.moneta(&["serve", "a.img", "d"]).args(options).stderr(Stdio::piped()),
        );
        let mut said = String::new();
        BufReader::new(daemon.0.stderr.as_mut().unwrap()).read_line(&mut said).unwrap();
        assert!(said.contains("serving"), "{said}");
        daemon
    }

    pub fn is_mounted(&self) -> bool {
        fs::read_to_string("/proc/self/mountinfo")
            .unwrap()
            .contains(self.path("d").to_str().unwrap())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        moneta_fs::clear_stale_mount(&self.path("d")).unwrap();
    }
}

/// A process that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    pub fn end_with(mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        self.wait()
    }

    pub fn stop(self) {
        assert!(self.end_with(Signal::TERM).success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// The command line that runs the current test again, and nothing else.
pub fn this_test() -> [String; 6] {
    let name = thread::current().name().unwrap().to_owned();
    [
        env::current_exe().unwrap().to_str().unwrap(),
        "--exact",
        &name,
        "--nocapture",
        "--quiet",
        "--include-ignored",
    ]
    .map(String::from)
}

/// In a test that has been started again, the directory to work in.
pub fn child_dir() -> Option<PathBuf> {
    env::var_os(CHILD_DIR).map(PathBuf::from)
}

pub fn in_child<'a>(command: &'a mut Command, dir: &Path) -> &'a mut Command {
    command.env(CHILD_DIR, dir)
}

/// Notes a result, for comparing two runs.
#[macro_export]
macro_rules! see {
    ($value:expr) => {
        println!("saw {} = {:?}", line!(), $value)
    };
}

/// Runs `program` in a process of its own on the host's file system, and in another on the array
/// under the library. What they `see!` must agree. Returns the second's [`paths`], or `None` inside
/// those processes.
pub fn same_as_host(program: impl FnOnce(&Path)) -> Option<Paths> {
    same_as_host_on("rtl", program)
}

pub fn same_as_host_on(backend: &str, program: impl FnOnce(&Path)) -> Option<Paths> {
    if let Some(dir) = child_dir() {
        program(&dir);
        return None;
    }
    let (place, test) = (Place::formatted("64M"), this_test());
    let test = test.each_ref().map(String::as_str);
    let seen = |command: &mut Command, dir| -> Vec<String> {
        succeed(in_child(command, &place.path(dir)))
            .lines()
            .filter(|line| line.starts_with("saw "))
            .map(String::from)
            .collect()
    };
    fs::create_dir(place.path("host")).unwrap();
    let (host, array) = (
        seen(&mut place.command(test[0], &test[1..]), "host"),
        seen(&mut place.run_on(backend, &test), "d"),
    );
    host.iter().zip(&array).for_each(|(host, array)| assert_eq!(array, host));
    assert!(!host.is_empty() && host.len() == array.len());
    Some(paths(&place.report()))
}

pub fn create(path: impl AsRef<Path>) -> fs::File {
    fs::File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// A short stand-in for many bytes.
pub fn digest(data: &[u8]) -> (usize, u64) {
    (
        data.len(),
        std::hash::BuildHasher::hash_one(
            &std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default(),
            data,
        ),
    )
}

/// Checks the [`paths`] that [`same_as_host`] returned.
#[macro_export]
macro_rules! went {
    ($paths:expr, $expected:pat) => {
        let paths = $paths;
        assert!(matches!(paths, None | Some($expected)), "{paths:?}");
    };
}

pub fn result(returned: isize) -> Result<isize, i32> {
    if returned < 0 {
        Err(std::io::Error::last_os_error().raw_os_error().unwrap())
    } else {
        Ok(returned)
    }
}

pub fn whole(file: &fs::File) -> Vec<u8> {
    let mut data = vec![0; 1 << 20];
    let length = file.read_at(&mut data, 0).unwrap();
    data[..length].to_vec()
}

/// Runs `work` in a forked child. The result waits for it.
pub fn forked(work: impl FnOnce()) -> Box<dyn FnOnce()> {
    // SAFETY: the child makes only the calls that `work` does, and leaves without returning.
    let child = unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::_exit(catch_unwind(AssertUnwindSafe(work)).is_err().into());
        }
        child
    };
    Box::new(move || {
        let ended = waitpid(Pid::from_raw(child), WaitOptions::empty()).unwrap().unwrap().1;
        assert_eq!(ended.exit_status(), Some(0));
    })
}

pub fn in_fork(work: impl FnOnce()) {
    forked(work)();
}

/// Makes this process, which must be root's, another user's.
pub fn become_user(user: u32) {
    // SAFETY: these only change the credentials.
    let results = unsafe { [libc::setgroups(0, &0), libc::setgid(user), libc::setuid(user)] };
    assert_eq!(results, [0; 3], "this test switches users, so it needs root");
}

/// Prints a program's share of direct requests, for docs/guide/compatibility.md, and returns it.
pub fn direct_share(program: &str, figures: &Value) -> f64 {
    let (direct_reads, direct_writes, kernel_reads, kernel_writes) = paths(figures);
    let (direct, all) =
        (direct_reads + direct_writes, direct_reads + direct_writes + kernel_reads + kernel_writes);
    let share = direct as f64 / all as f64;
    let backend = figures["backend"].as_str().unwrap();
    println!("share: {program} on {backend}: {:.1}% of {all} requests", 100.0 * share);
    share
}
