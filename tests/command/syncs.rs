//! `sync` and `syncfs`, of which Linux never tells the daemon.

use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

const DAEMON: &str = "MONETA_TEST_DAEMON";
const BYTES: usize = 100_000;

/// A file grows, and is still open when `finish` has run and the daemon is killed.
fn size_after_a_kill(finish: fn(&fs::File)) -> Option<usize> {
    if let Some(dir) = child_dir() {
        let mut file = create(dir.join("f"));
        (0..25).for_each(|_| file.write_all(&[1; BYTES / 25]).unwrap());
        finish(&file);
        let daemon = Pid::from_raw(std::env::var(DAEMON).unwrap().parse().unwrap()).unwrap();
        kill_process(daemon, Signal::KILL).unwrap();
        eventually("the daemon has gone", || rustix::fs::fstatfs(&file).is_err());
        return None;
    }
    let (place, test) = (Place::formatted("16M"), this_test());
    let mut daemon = place.serve_with(&["--backend", "model"]);
    let mut child = place.command(&test[0], &[]);
    child.args(&test[1..]).env("LD_PRELOAD", std::path::Path::new(MONETA).with_file_name(LIBRARY));
    succeed(in_child(child.env(DAEMON, daemon.0.id().to_string()), &place.path("d")));
    daemon.wait();
    let daemon = place.serve_with(&["--backend", "model"]);
    let size = fs::read(place.path("d/f")).unwrap().len();
    daemon.stop();
    Some(size)
}

#[test]
fn syncfs_keeps_growth() {
    // SAFETY: the descriptor is open.
    let size = size_after_a_kill(|file| assert_eq!(unsafe { libc::syncfs(file.as_raw_fd()) }, 0));
    assert!(matches!(size, None | Some(BYTES)), "{size:?}");
}

#[test]
fn sync_in_another_program_keeps_growth() {
    let size = size_after_a_kill(|_| drop(succeed(&mut std::process::Command::new("sync"))));
    assert!(matches!(size, None | Some(BYTES)), "{size:?}");
}

#[test]
fn growth_is_synced_with_no_call_at_all() {
    let place = Place::formatted("16M");
    let daemon = place.serve_with(&["--backend", "model"]);
    let mut file = create(place.path("d/f"));
    file.write_all(&[1; BYTES]).unwrap();
    // A copy of the image is what a killed daemon would leave.
    eventually("the image has the size", || {
        succeed(&mut place.command("cp", &["a.img", "copy.img"]));
        let line = ["run", "--backend=model", "--image=copy.img", "--dir=e", "stat", "-c%s", "e/f"];
        text(&place.moneta(&line).output().unwrap().stdout) == format!("{BYTES}\n")
    });
    drop(file);
    daemon.stop();
}
