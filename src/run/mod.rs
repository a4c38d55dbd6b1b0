mod daemon;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result, anyhow, ensure};
use moneta_config::suggestion;
use moneta_host::child::{self, Ended, FORWARDED};
use moneta_host::report::summary;
use moneta_host::signals::Events;
use moneta_host::{client, mount_point, note};
use moneta_traces::Recorder;
use moneta_userlib::Waiting;
use moneta_userlib::internal::{Connection, WAITING_NAMES};
use rustix::process::Pid;

use crate::device::DeviceOptions;
use crate::serve::Serving;
use daemon::{Wanted, ensure_served, wait_for_other_users};

/// Run a command whose I/O on the array goes straight to the device
///
/// It uses the daemon that serves DIR, or starts one and stops it afterwards. It passes on the
/// command's streams, signals and exit status, and prints a summary on standard error.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  moneta run --dir db -- sqlite3 db/test.db 'create table t(x)'")]
pub struct Arguments {
    /// The image to serve. It is created, with 1 GiB, if missing [default: moneta.img]
    #[arg(long)]
    image: Option<PathBuf>,
    /// Where the array is mounted. It is created if missing, and given to the command as $MONETA_DIR
    #[arg(long, default_value = "moneta")]
    dir: PathBuf,
    /// Write the figures for the command and its children here, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write a trace of the device's requests here, for `moneta replay` or fio
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// How threads wait: auto (spin if the request is shorter than a wake-up), dma, forward or sleep [default: $MONETA_COMPLETION, or auto]
    #[arg(long, value_name = "MODE", value_parser = parse_waiting)]
    completion: Option<String>,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    device: DeviceOptions,
}

fn parse_waiting(name: &str) -> Result<String, String> {
    let hint = |modes| format!("{modes}{}", suggestion(name, WAITING_NAMES.map(|it| it.0)));
    name.parse::<Waiting>().map(|_| name.to_owned()).map_err(hint)
}

pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    check_outputs(arguments)?;
    let library = crate::library::path()?;
    if let (None, Ok(name)) = (&arguments.completion, env::var(Waiting::VARIABLE)) {
        parse_waiting(&name)
            .map_err(|modes| anyhow!("{} is {name:?}, but {modes}", Waiting::VARIABLE))?;
    }
    let events = Events::catching(&[&FORWARDED[..], &[libc::SIGCHLD]].concat())?;
    let Arguments { image, dir, device, record, .. } = arguments;
    let wanted = Wanted { image: image.as_deref(), dir, device, is_recorded: record.is_some() };
    let (server, connection) = ensure_served(wanted, &events)?;
    let ended = connection.and_then(|connection| {
        let run = || supervise(arguments, &library, &events, &connection);
        match record.as_deref().zip(server.as_ref()) {
            Some((path, server)) => recording(path, server, run),
            None => run(),
        }
    });
    if let Some(server) = server {
        wait_for_other_users(&server.server, &arguments.dir, &events);
        server.stop()?;
    }
    Ok(ended?.imitate())
}

fn recording(path: &Path, server: &Serving, run: impl FnOnce() -> Result<Ended>) -> Result<Ended> {
    let cannot = || format!("cannot write the trace {}", path.display());
    // The image may have been made just now.
    moneta_host::files::check_output(path)?;
    let recorder = Recorder::start(server.driver(), fs::File::create(path).with_context(cannot)?);
    let ended = run();
    let requests = recorder.finish().with_context(cannot)?;
    note(format_args!("recorded {requests} requests in {}", path.display()));
    ended
}

fn check_outputs(Arguments { dir, report, record, device, .. }: &Arguments) -> Result<()> {
    let mount = std::path::absolute(dir)?;
    for path in device.trace.iter().chain(&device.wave).chain(record) {
        ensure!(
            !std::path::absolute(path)?.starts_with(&mount),
            "the array would hide {}. Name a file outside {}",
            path.display(),
            dir.display()
        );
    }
    moneta_host::files::check_outputs(&[report, record, &device.trace, &device.wave])
}

fn supervise(
    arguments: &Arguments,
    library: &Path,
    events: &Events,
    connection: &Connection,
) -> Result<Ended> {
    // The report may be on the array, and a daemon that is killed with a file of its own open never
    // ends. So this only finds out early that it can be written.
    if let Some(path) = arguments.report.as_deref().filter(|path| path.is_file() || !path.exists())
    {
        write_report(path, "")?;
    }
    // Children whose parents end stay in this process's tree, and so in its figures.
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;

    let (program, rest) = arguments.command.split_first().context("there is no command")?;
    let mut command = child::preloaded(program, library);
    command.args(rest).env("MONETA_DIR", arguments.dir.canonicalize()?);
    command.envs(arguments.completion.iter().map(|mode| (Waiting::VARIABLE, mode)));
    let child = match command.spawn() {
        Ok(child) => Pid::from_child(&child),
        Err(error) => {
            note(format_args!("cannot run {}: {error}", program.display()));
            return Ok(Ended::unstarted(&error));
        }
    };
    mount_point::allow_many_clients();
    let ended = child::wait_for(child, events)?;

    match (summarise(connection, arguments), &ended) {
        (Err(error), Ended::Exited(0)) => return Err(error),
        (Err(error), _) => note(format_args!("{error:#}")),
        (Ok(()), _) => {}
    }
    Ok(ended)
}

fn summarise(connection: &Connection, Arguments { dir, report, .. }: &Arguments) -> Result<()> {
    let figures = client::fetch(connection)?;
    summary(&figures).lines().for_each(note);
    if [figures.direct_reads, figures.direct_writes, figures.kernel_reads, figures.kernel_writes]
        == [0; 4]
    {
        note(format_args!("only files in the folder {} are on the array", dir.display()));
    }
    report.as_deref().map_or(Ok(()), |path| {
        write_report(path, &(serde_json::to_string_pretty(&figures)? + "\n"))
    })?;
    let lost = &figures.files_with_lost_stores;
    ensure!(
        lost.is_empty(),
        "{} has lost data that was stored through a mapping, as when the array is full. Free some space, or format a larger image",
        lost.iter().map(|file| format!("{:?}", dir.join(file))).collect::<Vec<_>>().join(" and ")
    );
    Ok(())
}

fn write_report(path: &Path, text: &str) -> Result<()> {
    moneta_host::files::check_output(path)?;
    fs::write(path, text).with_context(|| format!("cannot write the report {}", path.display()))
}
