//! The command that `moneta run` starts, with the library preloaded.

use std::ffi::{OsStr, OsString, c_int};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::{env, io};

use anyhow::Result;
use rustix::process::{Pid, Resource, Rlimit, Signal, WaitOptions, kill_process, setrlimit};

use crate::signals::{Event, Events};

const ASAN_OPTIONS: &str = "ASAN_OPTIONS";
/// The signals that are passed on to it.
pub const FORWARDED: [c_int; 6] =
    [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT, libc::SIGUSR1, libc::SIGUSR2];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ended {
    Exited(u8),
    Killed(c_int),
}

impl Ended {
    /// Ends this process in the same way, so that its caller sees what it would have seen without `run`.
    pub fn imitate(self) -> ExitCode {
        match self {
            Self::Exited(code) => ExitCode::from(code),
            Self::Killed(signal) => {
                // Any core dump was the command's.
                setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).ok();
                signal_hook::low_level::emulate_default_handler(signal).ok();
                ExitCode::from(128 + signal as u8)
            }
        }
    }

    /// As a shell reports a program that it cannot start.
    pub fn unstarted(error: &io::Error) -> Self {
        Self::Exited(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
    }
}

pub fn preloaded(program: &OsStr, library: &Path) -> Command {
    let mut command = Command::new(program);
    command.env("LD_PRELOAD", in_front_of("LD_PRELOAD", library.as_os_str()));
    // AddressSanitizer aborts a program if another library comes before its own.
    command.env(ASAN_OPTIONS, in_front_of(ASAN_OPTIONS, "verify_asan_link_order=0".as_ref()));
    command
}

/// A variable's list, with one more item first.
fn in_front_of(variable: &str, first: &OsStr) -> OsString {
    let others = env::var_os(variable).filter(|others| !others.is_empty());
    [first].into_iter().chain(others.as_deref()).collect::<Vec<_>>().join(OsStr::new(":"))
}

/// Waits for a child, passes signals on to it, and reaps any other descendants meanwhile.
pub fn wait_for(child: Pid, events: &Events) -> Result<Ended> {
    loop {
        while let Some((pid, status)) = rustix::process::wait(WaitOptions::NOHANG)? {
            if pid == child {
                let exited = Ended::Exited(status.exit_status().unwrap_or(1) as u8);
                return Ok(status.terminating_signal().map_or(exited, Ended::Killed));
            }
        }
        // The terminal has sent its signals to the command as well.
        if let Event::Signal { number, from_terminal: false } = events.receiver.recv()?
            && let Some(signal) = Signal::from_named_raw(number).filter(|_| number != libc::SIGCHLD)
        {
            kill_process(child, signal)?;
        }
    }
}
