//! `moneta run` and `moneta serve` as processes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;

use crate::cluster::Daemon;
use crate::support::*;

/// Starts a script under `run` that prints a line and then waits for one.
fn start_waiting(place: &Place, script: &str) -> Process {
    let mut command =
        place.moneta(&["run", "--image", "a.img", "--dir", "d", "--", "sh", "-c", script]);
    let mut run =
        Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()));
    BufReader::new(run.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    run
}

fn let_finish(run: &mut Process) {
    run.0.stdin.take().unwrap().write_all(b"go\n").unwrap();
}

#[test]
fn streams_arguments_and_the_exit_status_pass_through() {
    let place = Place::bare();
    let script = "printf '%s|' \"$@\"; echo oops >&2; echo x > \"$MONETA_DIR/f\"; exit 7";
    let output = place
        .moneta(&["run", "--", "sh", "-c", script, "sh", "a b", "$HOME", "--json"])
        .output()
        .unwrap();
    assert_eq!((output.status.code(), &*text(&output.stdout)), (Some(7), "a b|$HOME|--json|"));
    assert!(text(&output.stderr).starts_with(
        "oops\nmoneta: reads:  0 direct, 0 through the kernel\nmoneta: writes: 1 direct"
    ));
    assert!(
        place.path("moneta.img").is_file()
            && fs::read_dir(place.path("moneta")).unwrap().next().is_none()
    );

    let status = |command: &[&str]| place.run(command).output().unwrap().status;
    assert_eq!(
        [status(&["no-such-program"]).code(), status(&["./a.img"]).code()],
        [Some(127), Some(126)]
    );
    assert_eq!(status(&["sh", "-c", "kill -USR1 $$"]).signal(), Some(libc::SIGUSR1));
    assert!(!place.is_mounted());
}

#[test]
fn a_signal_goes_to_the_command() {
    let place = Place::formatted("4M");
    let run = start_waiting(
        &place,
        "trap 'echo bye > d/f; exit 9' TERM; echo; while :; do sleep 0.05; done",
    );
    assert_eq!(run.end_with(Signal::TERM).code(), Some(9));
    assert_eq!(succeed(&mut place.run(&["cat", "d/f"])), "bye\n");
}

#[test]
fn a_report_covers_its_own_command_and_children_alone() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let mut other = start_waiting(&place, "echo a > d/other; echo; read line; echo b > d/other");
    let script =
        "echo 1 > d/f; (echo 2 > d/g; echo 3 >> d/g); echo; read line; head -c 1 d/f > /dev/null";
    let mut own = place.run(&["sh", "-c", script]);
    let mut own =
        Process::spawn(own.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()));
    BufReader::new(own.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();

    fs::write(place.path("d/outsider"), "c").unwrap();
    for run in [&mut other, &mut own] {
        let_finish(run);
        assert!(run.wait().success());
    }
    let report = place.report();
    assert_eq!((paths(&report), paths(&place.stats())), ((1, 3, 0, 0), (1, 5, 0, 1)));
    assert!(
        report["backend"] == "rtl"
            && report["clock"] == "simulated"
            && count(&report, "device_cycles") > 0
    );
    daemon.stop();
}

#[test]
fn a_daemon_that_run_started_stays_for_another_run() {
    let place = Place::formatted("4M");
    let mut first = start_waiting(&place, "echo; read line");
    let mut second = start_waiting(&place, "echo; read line; sleep 0.2; echo late > d/f");
    let_finish(&mut first);
    let_finish(&mut second);
    assert!(second.wait().success() && first.wait().success() && !place.is_mounted());
    assert_eq!(succeed(&mut place.run(&["cat", "d/f"])), "late\n");
}

#[test]
fn runs_that_come_and_go_hand_the_directory_over() {
    let place = Place::formatted("4M");
    let start = |index: u64| {
        std::thread::sleep(Duration::from_millis(index * 7));
        let line = ["run", "--image", "a.img", "--dir", "d", "touch", &format!("d/{index}")];
        Process::spawn(place.moneta(&line).stderr(Stdio::null()))
    };
    assert!((0..16).map(start).collect::<Vec<_>>().iter_mut().all(|run| run.wait().success()));
    assert_eq!(succeed(&mut place.run(&["ls", "d"])).lines().count(), 16);
}

#[test]
fn a_run_waits_for_a_daemon_that_is_slow_to_start() {
    let place = Place::formatted("4M");
    // The daemon holds the image, and cannot mount it until its trace has a reader.
    succeed(&mut place.command("mkfifo", &["trace"]));
    let daemon = Daemon::start(&mut place.moneta(&["serve", "a.img", "d", "--trace", "trace"]), 0);
    eventually("it has begun", || place.path("d").exists());
    let mut run = Daemon::start(&mut place.run(&["touch", "d/f"]), 0);
    run.hears("waiting for the daemon of d", 1);

    let _reader = Process::spawn(place.command("cat", &["trace"]).stdout(Stdio::null()));
    assert!(run.process.wait().success() && place.path("d/f").exists(), "{}", run.said());
    daemon.stop();
}

#[test]
fn an_idle_daemon_sleeps_until_a_client_rings() {
    let place = Place::formatted("4M");
    let daemon = place.serve();
    let mut client = start_waiting(&place, "exec 3> d/f; echo a >&3; echo; read line; echo b >&3");
    // Each thread's state and its counts of context switches.
    let activity = || -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", daemon.0.id())).unwrap();
        let about: String = threads
            .map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).unwrap())
            .collect();
        about
            .lines()
            .filter(|line| line.starts_with("State") || line.contains("ctxt_switches"))
            .map(String::from)
            .collect()
    };
    eventually("no thread has run for a while", || {
        let before = activity();
        std::thread::sleep(Duration::from_millis(500));
        activity() == before && !before.iter().any(|line| line.contains("running"))
    });
    let_finish(&mut client);
    assert!(client.wait().success());
    assert_eq!(paths(&place.stats()), (0, 2, 0, 0));
    daemon.stop();
}

#[test]
fn unmounting_from_outside_stops_the_daemon_cleanly() {
    let place = Place::formatted("4M");
    let mut daemon = place.serve();
    succeed(&mut place.command("fusermount3", &["-u", "-z", "d"]));
    assert!(daemon.wait().success());
}
