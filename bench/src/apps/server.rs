//! PostgreSQL and MariaDB under sysbench, each with 16 MB of cache, on a Unix socket of its own.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::programs::{find, program};
use super::step::{Engine, Phase, Queries, Step};
use crate::Error;
use crate::scratch::output;

/// The servers refuse to run as root.
const NOBODY: u32 = 65_534;
/// For a server to start, or to stop.
const TIMEOUT: Duration = Duration::from_secs(120);

impl Engine {
    pub fn missing_package(self) -> Option<&'static str> {
        let own: &[_] = match self {
            Self::Postgres => &[("postgres", "postgresql")],
            Self::MariaDb => {
                &[("mariadbd", "mariadb-server-core"), ("mariadb", "mariadb-client-core")]
            }
        };
        let mut needs = own.iter().chain(&[("sysbench", "sysbench")]);
        needs.find(|(program, _)| find(program).is_none()).map(|(_, package)| *package)
    }
}

struct Site<'a> {
    step: &'a Step,
    engine: Engine,
    /// Holds the socket, the log, and a copy of the library that the server's user can read.
    folder: tempfile::TempDir,
}

/// It does not outlive this.
struct Server(Child);

pub fn run(step: &Step, engine: Engine) -> Result<f64, Error> {
    let site = Site::new(step, engine)?;
    if matches!(step.phase, Phase::Load) {
        output(&mut site.initialiser()?)?;
    }
    let (server, mut rate) = (site.start()?, 0.0);
    match step.phase {
        Phase::Load => {
            output(&mut site.query("CREATE DATABASE sbtest")?)?;
            output(site.sysbench(Queries::Simple)?.arg("prepare"))?;
        }
        Phase::Run { queries, seed } => {
            let mut sysbench = site.sysbench(queries)?;
            sysbench
                .arg(format!("--threads={}", step.sizes.threads))
                .arg(format!("--rand-seed={seed}"));
            sysbench.arg(format!("--time={}", step.sizes.duration.as_secs().max(1)));
            let said = String::from_utf8_lossy(&output(sysbench.arg("run"))?).into_owned();
            rate = transactions_per_second(&said)
                .ok_or_else(|| Error::Host(format!("sysbench gave no rate: {said}")))?;
        }
        Phase::Check => site.check()?,
    }
    server.stop(engine).map(|()| rate)
}

/// From a line such as `transactions: 5106 (1701.29 per sec.)`.
fn transactions_per_second(report: &str) -> Option<f64> {
    let line = report.lines().find(|line| line.trim_start().starts_with("transactions:"))?;
    line.split_once('(')?.1.split_whitespace().next()?.parse().ok()
}

impl<'a> Site<'a> {
    fn new(step: &'a Step, engine: Engine) -> Result<Self, Error> {
        let folder = tempfile::Builder::new().prefix("moneta-bench-").tempdir()?;
        fs::create_dir_all(&step.dir)?;
        for dir in [folder.path(), &step.dir] {
            fs::set_permissions(dir, Permissions::from_mode(0o700))?;
            if geteuid().is_root() {
                chown(dir, Some(NOBODY), Some(NOBODY))?;
            }
        }
        Ok(Self { step, engine, folder })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn option(name: &str, value: impl Into<PathBuf>) -> std::ffi::OsString {
        [name.as_ref(), value.into().as_os_str()].join("=".as_ref())
    }

    /// A program that runs as the server's user.
    fn command(&self, name: &str) -> Result<Command, Error> {
        let (mut command, library) = (program(name), self.path("library.so"));
        command.current_dir(self.folder.path()).env("LC_ALL", "C").env("HOME", self.folder.path());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
            if let Some(original) =
                env::var_os("LD_PRELOAD").and_then(|list| env::split_paths(&list).next())
            {
                if !library.exists() {
                    fs::copy(original, &library)?;
                }
                command.env("LD_PRELOAD", library);
            }
        }
        Ok(command)
    }

    fn initialiser(&self) -> Result<Command, Error> {
        let (name, options, data) = match self.engine {
            Engine::Postgres => ("initdb", ["--username=bench", "--auth=trust"], "--pgdata"),
            Engine::MariaDb => {
                ("mariadb-install-db", ["--no-defaults", "--skip-name-resolve"], "--datadir")
            }
        };
        let mut command = self.command(name)?;
        command.args(options).arg(Self::option(data, &self.step.dir));
        Ok(command)
    }

    fn start(&self) -> Result<Server, Error> {
        let mut command =
            self.command(if self.engine == Engine::Postgres { "postgres" } else { "mariadbd" })?;
        match self.engine {
            Engine::Postgres => {
                command.arg("-D").arg(&self.step.dir).arg("-k").arg(self.folder.path());
                command.args(["--listen_addresses=", "--shared_buffers=16MB"]);
            }
            Engine::MariaDb => {
                command.args(["--no-defaults", "--skip-networking", "--skip-grant-tables"]);
                command.arg("--innodb-buffer-pool-size=16M");
                command.arg(Self::option("--datadir", &self.step.dir));
                command.arg(Self::option("--socket", self.path("socket")));
            }
        }
        let log = File::create(self.path("log"))?;
        let mut server =
            Server(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?);
        let started = Instant::now();
        while output(&mut self.query("SELECT 1")?).is_err() {
            if server.0.try_wait()?.is_some() || started.elapsed() > TIMEOUT {
                let log = fs::read_to_string(self.path("log"))?;
                return Err(Error::Host(format!("{:?} did not start: {log}", self.engine)));
            }
            thread::sleep(Duration::from_millis(100));
        }
        Ok(server)
    }

    fn postgres_client(&self, name: &str) -> Result<Command, Error> {
        let mut command = self.command(name)?;
        command.arg("--username=bench").arg(Self::option("--host", self.folder.path()));
        Ok(command)
    }

    fn query(&self, sql: &str) -> Result<Command, Error> {
        let mut command;
        if self.engine == Engine::Postgres {
            command = self.postgres_client("psql")?;
            command.args(["--dbname=postgres", "--command", sql]);
        } else {
            command = self.command("mariadb")?;
            command.arg("--no-defaults").arg(Self::option("--socket", self.path("socket")));
            command.args(["--execute", sql]);
        }
        Ok(command)
    }

    fn sysbench(&self, queries: Queries) -> Result<Command, Error> {
        let mut command = self.command("sysbench")?;
        command.arg(match queries {
            Queries::Simple => "oltp_point_select",
            Queries::Update => "oltp_update_non_index",
            Queries::Complex => "oltp_read_write",
        });
        command.arg(format!("--table-size={}", self.step.sizes.rows)).arg("--rand-type=uniform");
        match self.engine {
            Engine::Postgres => command
                .args(["--db-driver=pgsql", "--pgsql-user=bench"])
                .arg(Self::option("--pgsql-host", self.folder.path())),
            Engine::MariaDb => command
                .arg("--db-driver=mysql")
                .arg(Self::option("--mysql-socket", self.path("socket"))),
        };
        Ok(command)
    }

    fn check(&self) -> Result<(), Error> {
        if self.engine == Engine::Postgres {
            let options = ["--install-missing", "--heapallindexed", "sbtest"];
            return output(self.postgres_client("pg_amcheck")?.args(options)).map(drop);
        }
        let said = output(&mut self.query("CHECK TABLE sbtest.sbtest1 EXTENDED")?)?;
        let said = String::from_utf8_lossy(&said);
        if said.lines().skip(1).eq(["sbtest.sbtest1\tcheck\tstatus\tOK"]) {
            Ok(())
        } else {
            Err(Error::Host(format!("MariaDB's check of its table found: {said}")))
        }
    }
}

impl Server {
    fn stop(mut self, engine: Engine) -> Result<(), Error> {
        let signal = if engine == Engine::Postgres { Signal::INT } else { Signal::TERM };
        kill_process(Pid::from_child(&self.0), signal).map_err(std::io::Error::from)?;
        let started = Instant::now();
        while started.elapsed() < TIMEOUT && self.0.try_wait()?.is_none() {
            thread::sleep(Duration::from_millis(20));
        }
        match self.0.try_wait()? {
            Some(status) if status.success() => Ok(()),
            _ => Err(Error::Host(format!("{engine:?} did not stop cleanly"))),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
