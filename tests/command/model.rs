//! Programs on the back end that keeps real time.

use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use moneta_userlib::Client;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;

use crate::support::{MONETA, Place, Process, count, create, eventually, paths, refuse, succeed};

const MODEL: [&str; 2] = ["--backend", "model"];

#[test]
fn a_database_moves_between_the_back_ends() {
    let place = Place::formatted("64M");
    let sql = |backend, statements| {
        let daemon = place.serve_with(&["--backend", backend]);
        let said = succeed(&mut place.run(&["sqlite3", "d/t.db", statements]));
        assert_eq!(place.report()["backend"], backend);
        // The shell looks at the start of a database through stdio.
        assert!(matches!(paths(&place.report()), (1.., 1.., ..=1, 0)), "{}", place.report());
        let moves = place.stats()["controller_counters"]["gap_moves"].clone();
        daemon.stop();
        (said, moves.as_array().unwrap().iter().map(|moves| moves.as_u64().unwrap()).sum::<u64>())
    };
    let fill = "create table t(x, y); insert into t select value, randomblob(2000) from generate_series(1, 8000)";
    assert!(sql("model", fill).1 > 0, "no gap moved");
    assert_eq!(
        sql("rtl", "insert into t values (-1, 0); select x from t where rowid = 4321").0,
        "4321\n"
    );
    let check =
        "insert into t values (-2, 0); select count(*), sum(x) from t; pragma integrity_check";
    assert_eq!(sql("model", check).0, "8002|32003997\nok\n");
}

#[test]
fn more_clients_than_cores_all_finish_with_their_data() {
    let jobs =
        format!("--numjobs={}", 4 * std::thread::available_parallelism().unwrap().get().min(8));
    for media in ["pcm", "instant"] {
        let place = Place::formatted("256M");
        let daemon = place.serve_with(&[&MODEL[..], &["--media", media]].concat());
        let fio = "fio --name=j --directory=d --size=4m --rw=randwrite --bsrange=512-32k --ioengine=psync --verify=crc32c";
        succeed(place.run(&fio.split(' ').collect::<Vec<_>>()).arg(&jobs));
        let report = place.report();
        let (reads @ 1000.., writes @ 1000.., 0, 0) = paths(&report) else { panic!("{report}") };
        assert_eq!(report["clock"], "wall");
        // With instant media no completion is due at any time.
        assert_eq!(count(&report, "lateness/completions") >= reads + writes, media == "pcm");
        daemon.stop();
    }
}

/// On one core with a rival, the relay rests and the thread that a client calls does its work.
#[test]
fn requests_of_every_kind_end_on_a_machine_with_no_core_to_spare() {
    let (place, core) = (Place::formatted("64M"), rustix::thread::sched_getcpu().to_string());
    let on_one_core = |program| place.command("taskset", &["--cpu-list", &core, program]);
    let _rival = Process::spawn(on_one_core("sh").args(["-c", "while :; do :; done"]));
    for job in ["--ioengine=psync --thinktime=200", "--ioengine=libaio --iodepth=8 --thinktime=200"]
    {
        let fio = format!(
            "fio --name=j --directory=d --size=2m --rw=randwrite --bsrange=512-32k --verify=crc32c {job}"
        );
        let run = place.run_on("model", &fio.split(' ').collect::<Vec<_>>());
        succeed(on_one_core(MONETA).args(run.get_args()));
        assert!(matches!(paths(&place.report()), (50.., 50.., 0, 0)), "{}", place.report());
    }
}

#[test]
fn no_request_ends_before_its_time() {
    let place = Place::bare();
    std::fs::write(place.path("slow.toml"), "read_ns = 400000\nwrite_ns = 400000\n").unwrap();
    let mut bench = place.moneta(&[
        "bench",
        "--rw",
        "randread",
        "--ops",
        "50",
        "--media",
        "slow.toml",
        "--json",
    ]);
    let report: Value = serde_json::from_str(&succeed(bench.args(MODEL))).unwrap();
    assert!(count(&report, "latency_ns/p50") > 400_000, "{report}");
    assert!(count(&report, "lateness/completions") >= 50);
}

#[test]
fn options_of_the_gateware_are_refused() {
    let place = Place::bare();
    refuse(
        place.moneta(&["bench", "--rw", "read", "--stress", "1"]).args(MODEL),
        &["--backend rtl"],
    );
}

/// These two parts count, and do not time.
#[test]
fn the_library_keeps_to_its_budgets_of_instructions_and_round_trips() {
    let place = Place::bare();
    let mut bench = place.moneta(&["bench", "host", "--only", "instructions,extending", "--json"]);
    let report: Value = serde_json::from_str(&succeed(&mut bench)).unwrap();
    let figure =
        |at| report.pointer(at).and_then(Value::as_f64).unwrap_or_else(|| panic!("{report}"));
    assert!((50.0..300.0).contains(&figure("/instructions/read 512/instructions")), "{report}");
    assert!((0.1..=1.0).contains(&figure("/extending/256 MiB/per_mib")), "{report}");
}

#[test]
fn a_daemon_that_is_held_up_reports_the_completion_as_late() {
    let place = Place::formatted("64M");
    let daemon = place.serve_with(&MODEL);
    let file = create(place.path("d/f"));
    let file = Client::attach(&file).unwrap().wrap(file);
    file.write_all_at(b"granted", 0).unwrap();
    // The daemon would otherwise log the new size as it resumes, and the read would queue behind that on the link.
    file.get_ref().sync_all().unwrap();
    let latest = || count(&place.stats(), "read_latency_ns/max");
    let very_late = || count(&place.stats(), "lateness/over_1_ms");
    let (before, pid) = (very_late(), Pid::from_child(&daemon.0));
    assert_eq!(latest(), 0);

    kill_process(pid, Signal::STOP).unwrap();
    waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED).unwrap();
    let reader = OnceLock::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            reader.get_or_init(rustix::thread::gettid);
            file.read_exact_at(&mut [0; 7], 0).unwrap();
        });
        let status = format!("/proc/{}/status", reader.wait().as_raw_pid());
        eventually("the read is waiting", || {
            !std::fs::read_to_string(&status).unwrap().contains("(running)")
        });
        thread::sleep(Duration::from_secs(1));
        kill_process(pid, Signal::CONT).unwrap();
    });
    assert!(very_late() > before && latest() > 100_000_000, "{}", place.stats());
    assert_eq!(paths(&place.stats()), (1, 1, 0, 0));
    drop(file);
    daemon.stop();
}
