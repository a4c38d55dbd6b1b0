//! `kill -9` of clients, and of the daemon.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use moneta_userlib::{Client, Waiting};
use rustix::process::Signal;

use crate::support::*;

/// The daemon's descriptors, channel mappings and kibibytes of heap.
fn holdings(daemon: &Process) -> (usize, usize, u64) {
    let about = |file| fs::read_to_string(format!("/proc/{}/{file}", daemon.0.id())).unwrap();
    let heap = about("status")
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok());
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.0.id())).unwrap().count();
    (descriptors, about("maps").matches("moneta-channel").count(), heap.unwrap())
}

fn kill_clients(backend: &str, kills: u64) {
    let place = Place::formatted("64M");
    let daemon = place.serve_with(&["--backend", backend]);
    let library = Path::new(MONETA).with_file_name(LIBRARY);
    let bystander = Client::attach(File::open(place.path("d")).unwrap())
        .unwrap()
        .wrap(create(place.path("d/kept")));
    bystander.write_all_at(&[0; 5000], 0).unwrap();
    fs::write(place.path("data"), pattern(1, 8 << 20)).unwrap();
    let settled = || {
        ["channels_in_use", "table_nodes_in_use", "free_bytes"]
            .map(|key| count(&place.stats(), key))
    };
    let (before, mut random, is_over) =
        (settled(), fastrand::Rng::with_seed(1), AtomicBool::new(false));
    let mut early = holdings(&daemon);

    thread::scope(|threads| {
        let others = threads.spawn(|| {
            for round in (0..).take_while(|_| !is_over.load(Relaxed)) {
                let (data, mut back) = (pattern(round, 5000), [0; 5000]);
                bystander.write_all_at(&data, 0).unwrap();
                bystander.read_exact_at(&mut back, 0).unwrap();
                assert!(back[..] == data);
                thread::sleep(Duration::from_millis(1));
            }
        });
        let killing = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for kill in 0..kills {
                let size = ["bs=700", "bs=16k", "bs=300k"][random.usize(..3)];
                let mut victim = place.command("dd", &["if=data", "of=d/victim", size]);
                victim
                    .env("LD_PRELOAD", &library)
                    .env(Waiting::VARIABLE, ["dma", "forward", "sleep"][random.usize(..3)]);
                let (victim, file) =
                    (Process::spawn(victim.stderr(Stdio::null())), create(place.path("d/victim")));
                let started = Instant::now();
                while file.metadata().unwrap().len() == 0 {
                    assert!(started.elapsed() < Duration::from_secs(120));
                }
                thread::sleep(Duration::from_micros(random.u64(..300)));
                let acknowledged = file.metadata().unwrap().len() as usize;
                victim.end_with(Signal::KILL);

                let (kept, mut expected) = (whole(&file), vec![0; 1 << 20]);
                File::open(place.path("data")).unwrap().read_exact_at(&mut expected, 0).unwrap();
                assert!(kept.len() >= acknowledged.min(1 << 20) && expected.starts_with(&kept));
                fs::remove_file(place.path("d/victim")).unwrap();
                if kill == kills / 4 {
                    early.2 = holdings(&daemon).2;
                }
            }
        }));
        is_over.store(true, Relaxed);
        others.join().unwrap();
        killing.unwrap();
    });

    eventually("every channel, grant and block is back", || settled() == before);
    eventually("the daemon holds no more than it did", || {
        let now = holdings(&daemon);
        now.0 <= early.0 && now.1 == early.1
    });
    assert!(holdings(&daemon).2 < early.2 + 4096, "{:?} after {early:?}", holdings(&daemon));
    assert!(matches!(paths(&place.stats()), (1.., writes, _, 0) if writes > kills));
    drop(bystander);
    daemon.stop();
    succeed(&mut place.moneta(&["check", "a.img"]));
}

#[test]
fn killed_clients_leave_nothing_behind() {
    kill_clients("model", 100);
    kill_clients("rtl", 10);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn two_thousand_killed_clients_leave_nothing_behind() {
    kill_clients("model", 2000);
}

/// Overwrites numbered places until it gets an error, and says how far it got.
fn write_until_it_fails(dir: &Path) {
    let file = create(dir.join("f"));
    file.write_all_at(&[0; 8000], 0).and_then(|()| file.sync_all()).unwrap();
    for number in 1_u64.. {
        if let Err(error) = file.write_all_at(&number.to_le_bytes(), number % 1000 * 8) {
            let later = (0..200).map(|_| file.read_at(&mut [0], 0).unwrap_err().raw_os_error());
            assert!(
                later.chain([error.raw_os_error()]).all(|code| code == Some(libc::EIO)),
                "{error}"
            );
            return println!("acknowledged {}", number - 1);
        }
        if number == 50 {
            println!("\nwriting");
        }
    }
}

fn kill_daemons(rounds: usize) {
    if let Some(dir) = child_dir() {
        return write_until_it_fails(&dir);
    }
    let (place, test) = (Place::formatted("64M"), this_test());
    let cases = [("rtl", "dma"), ("model", "dma"), ("model", "forward"), ("model", "sleep")];
    for (backend, mode) in cases.repeat(rounds) {
        let daemon = place.serve_with(&["--backend", backend]);
        let mut client = place.command(&test[0], &[]);
        client
            .args(&test[1..])
            .env("LD_PRELOAD", Path::new(MONETA).with_file_name(LIBRARY))
            .env(Waiting::VARIABLE, mode);
        let mut client =
            Process::spawn(in_child(&mut client, &place.path("d")).stdout(Stdio::piped()));
        let mut said = BufReader::new(client.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert!(said.any(|line| line == "writing"));
        assert!(paths(&place.stats()).1 >= 50);
        let held = File::open(place.path("d/f")).unwrap();
        daemon.end_with(Signal::KILL);
        assert!(client.wait().success(), "{backend}, {mode}");
        let acknowledged: u64 =
            said.find_map(|line| line.strip_prefix("acknowledged ")?.parse().ok()).unwrap();

        assert!(place.is_mounted());
        succeed(&mut place.moneta(&["check", "a.img"]));
        succeed(&mut place.run_on(backend, &["cp", "d/f", "copy"]));
        let copy = fs::read(place.path("copy")).unwrap();
        for number in acknowledged.saturating_sub(998)..=acknowledged {
            assert_eq!(copy[(number % 1000 * 8) as usize..][..8], number.to_le_bytes());
        }
        assert!(!place.is_mounted() && held.metadata().is_err());
    }
}

#[test]
fn clients_of_a_killed_daemon_get_eio_and_the_next_one_recovers_their_writes() {
    kill_daemons(1);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn twenty_killed_daemons_lose_no_acknowledged_write() {
    kill_daemons(5);
}

#[test]
fn a_client_of_a_daemon_that_has_stopped_gets_an_error() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let file = create(place.path("d/f"));
    let file = Client::attach(&file).unwrap().wrap(file);
    file.write_all_at(b"data", 0).unwrap();
    daemon.stop();
    assert!(file.read_at(&mut [0], 0).is_err() && file.write_at(b"x", 0).is_err());
}
