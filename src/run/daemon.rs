//! Finds or starts the daemon that a `run` uses.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use moneta_abi::media::MAX_CONTROLLERS;
use moneta_fs::{Server, Stats};
use moneta_host::signals::{Event, Events};
use moneta_host::{client, mount_point, note};
use moneta_image::ImageError;
use moneta_userlib::internal::Connection;

use crate::device::DeviceOptions;
use crate::serve::Serving;
use crate::{format, serve};

const DEFAULT_IMAGE: &str = "moneta.img";
const RETRY: Duration = Duration::from_millis(50);
/// Three seconds' worth, for another `run` that is just beginning or ending on the same image.
const BLIND_TRIES: u32 = 60;
/// Two minutes' worth, for a daemon that is seen to be loading or saving its image.
const MAX_TRIES: u32 = 2400;

/// What the user has asked to be served.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub image: Option<&'a Path>,
    pub dir: &'a Path,
    pub device: &'a DeviceOptions,
    pub is_recorded: bool,
}

/// Joins the daemon that serves the directory, or starts one. A daemon that was started must be
/// stopped even if joining it then failed.
pub fn ensure_served(
    wanted: Wanted,
    events: &Events,
) -> Result<(Option<Serving>, Result<Connection>)> {
    let Wanted { dir, device, .. } = wanted;
    device.refuse_flash("files")?;
    let image = wanted.image.unwrap_or(Path::new(DEFAULT_IMAGE));
    let join = || {
        let connection = client::connect(dir)?;
        connection.watch().context("the daemon is stopping, or has too many commands")?;
        Ok(connection)
    };
    let start = || {
        mount_point::check(image, dir)?;
        if image.symlink_metadata().is_err() {
            let shape = moneta_image::shape_for(format::DEFAULT_BYTES, MAX_CONTROLLERS)?;
            format::create(image, shape, false, moneta_fs::format)?;
        }
        serve::start(image, dir, device, &[], events)
    };

    let (mut tries, mut blind_tries) = (0, 0);
    loop {
        let error: anyhow::Error = if client::daemon_of(dir).is_some() {
            match join() {
                Ok(connection) => {
                    check_suits(wanted, &client::fetch(&connection)?)?;
                    return Ok((None, Ok(connection)));
                }
                Err(error) => error,
            }
        } else {
            match start() {
                Ok(server) => return Ok((Some(server), join())),
                Err(error)
                    if matches!(
                        error.downcast_ref(),
                        Some(ImageError::InUse(_) | ImageError::Exists(_))
                    ) =>
                {
                    error
                }
                Err(error) => return Err(error),
            }
        };
        tries += 1;
        if !mount_point::is_starting_or_stopping(dir) {
            blind_tries += 1;
        } else if tries - blind_tries == BLIND_TRIES {
            note(format_args!("waiting for the daemon of {} to start or stop", dir.display()));
        }
        if blind_tries > BLIND_TRIES || tries > MAX_TRIES || is_interrupted(events, RETRY) {
            return Err(error);
        }
    }
}

/// A daemon that is already running cannot honour options that choose another device.
fn check_suits(wanted: Wanted, running: &Stats) -> Result<()> {
    let DeviceOptions { backend, media, link, ordered, .. } = wanted.device;
    let dir = wanted.dir.display();
    if wanted.is_recorded {
        bail!(
            "{dir} is already served, and --record needs a daemon of its own. Stop that one, or name another --dir and --image"
        );
    }
    if *ordered || wanted.device.needs_gateware() {
        bail!(
            "{dir} is already served. Give --ordered, --trace, --wave and --stress to its `moneta serve`, or name another --dir"
        );
    }
    if backend.is_some_and(|backend| backend.name() != running.backend) {
        bail!(
            "{dir} is already served, by {}. Leave out --backend, or name another --dir",
            running.backend
        );
    }
    if media.as_ref().is_some_and(|media| *media != running.media) {
        bail!(
            "{dir} is already served, with {} media. Leave out --media, or name another --dir",
            running.media.name()
        );
    }
    if link.is_some() && *link != running.link {
        bail!("{dir} is already served, on another link. Leave out --link, or name another --dir");
    }
    let is_served = |image: &Path| {
        image.canonicalize().is_ok_and(|path| path.to_string_lossy() == running.image)
    };
    if let Some(image) = wanted.image.filter(|image| !is_served(image)) {
        bail!(
            "{dir} is already served from {}, not from {}. Leave out --image, or name another --dir",
            running.image,
            image.display()
        );
    }
    Ok(())
}

/// Other `run`s may have come to rely on this one's daemon. Any signal ends the wait.
pub fn wait_for_other_users(server: &Server, dir: &Path, events: &Events) {
    const TICK: Duration = Duration::from_millis(5);
    /// This process's own connection takes a moment to be seen closed.
    const TICKS_BEFORE_SAYING: u32 = 200;
    for tick in (0..).take_while(|_| !server.close_if_unwatched()) {
        if tick == TICKS_BEFORE_SAYING {
            note(format_args!(
                "serving {} until the other commands that use it end",
                dir.display()
            ));
        }
        if is_interrupted(events, TICK) {
            return;
        }
    }
}

/// Waits this long for a signal, or for the end of the daemon.
fn is_interrupted(events: &Events, pause: Duration) -> bool {
    let event = events.receiver.recv_timeout(pause);
    event.is_ok_and(|event| !matches!(event, Event::Signal { number: libc::SIGCHLD, .. }))
}
