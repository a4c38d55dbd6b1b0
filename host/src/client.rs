//! Reaching the daemon that serves a directory.

use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result};
use moneta_abi::control::FlashRequest;
use moneta_flash::FlashStats;
use moneta_fs::Stats;
use moneta_userlib::internal::{Connection, Daemon, ask_flash_server};
use rustix::fs::{Mode, OFlags};

pub fn daemon_of(dir: &Path) -> Option<Daemon> {
    Daemon::serving(
        rustix::fs::open(dir, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok()?.as_fd(),
    )
}

pub fn connect(dir: &Path) -> Result<Connection> {
    let unserved = || {
        format!(
            "no moneta of this version serves the folder {}. Start one with `moneta serve IMAGE DIR`",
            dir.display()
        )
    };
    let daemon = daemon_of(dir).with_context(unserved)?;
    daemon.connect().context("cannot reach the daemon; it must be in this network namespace")
}

pub fn fetch(connection: &Connection) -> Result<Stats> {
    Ok(serde_json::from_slice(
        &connection.stats().context("the daemon gave no figures; it or its device has stopped")?,
    )?)
}

/// Flash is served at a socket, and not on a directory.
pub fn is_socket(path: &Path) -> bool {
    path.metadata().is_ok_and(|about| about.file_type().is_socket())
}

pub fn fetch_flash(socket: &Path) -> Result<FlashStats> {
    let unserved =
        || format!("no `moneta flash serve` of this user answers at {}", socket.display());
    Ok(serde_json::from_slice(
        &ask_flash_server(socket, FlashRequest::Stats).with_context(unserved)?,
    )?)
}
