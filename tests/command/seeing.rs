//! What a researcher is shown: the summary, traces, `top` and the report.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn the_summary_says_why_each_request_went_through_the_kernel() {
    let place = Place::formatted("16M");
    let script = r#"
import mmap, os, resource
plain, holed, mapped, special = (os.open(f"d/{name}", os.O_RDWR | os.O_CREAT) for name in "abcd")
os.pwrite(plain, b"x", 0)
for _ in range(3):
    os.write(os.open("d/a", os.O_WRONLY | os.O_APPEND), b"x")
os.pwrite(holed, b"x", 4 << 20)
for _ in range(2):
    os.pread(holed, 10, 2 << 20)
os.pwritev(holed, [b"x"], 0, os.RWF_DSYNC)
os.fchmod(special, 0o4755)
os.pwrite(special, b"x", 0)
os.ftruncate(mapped, 4096)
mmap.mmap(mapped, 4096, mmap.MAP_PRIVATE)[0]
os.system("env -u LD_PRELOAD dd if=d/a of=d/e oflag=append bs=1 count=4 status=none")
resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 30, 1 << 30))
os.pwrite(holed, b"x", 0)
"#;
    let said = text(&place.run(&["python3", "-c", script]).output().unwrap().stderr);
    let report = place.report();
    assert_eq!(
        report["kernel_reasons"],
        json!({"append": 3, "page_cache": 1, "set_id": 1, "uncaught": 8, "file_size_limit": 1, "flags": 1}),
        "{said}"
    );
    assert_eq!(paths(&report), (2, 2, 5, 10));
    // Holes never reach the device.
    let latencies = ["read", "write", "kernel_read", "kernel_write"];
    assert_eq!(
        latencies.map(|name| count(&report, &format!("{name}_latency_ns/count"))),
        [0, 2, 4, 10]
    );
    assert!(count(&report, "wear/most_writes_per_row") > 0);
    for words in [
        "kernel: 3 appended",
        "holes:  2 direct reads",
        "hidden: 1 reads filled the page cache",
        "over 10 kernel requests",
        "J in the memory",
        "most worn row",
    ] {
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn a_kernel_requests_device_latency_is_a_direct_ones() {
    let place = Place::formatted("16M");
    let copy = "dd if=/dev/zero of=d/f bs=4k count=20 conv=notrunc; dd if=d/f of=/dev/null bs=4k";
    succeed(&mut place.run(&["sh", "-ec", &format!("{copy}; export LD_PRELOAD=; {copy}")]));
    let report = place.report();
    for name in ["read", "write"] {
        let [direct, kernel] =
            ["", "kernel_"].map(|path| count(&report, &format!("{path}{name}_latency_ns/p50")));
        assert!(direct > 3000 && kernel.abs_diff(direct) < direct / 20, "{report}");
    }
}

/// The stages of each of a client's requests with this name, and their times in µs.
fn traced(place: &Place, options: &[&str], name: &str) -> (Value, Vec<Vec<(String, f64)>>) {
    let bench = [&["bench", "--json", "--ops", "20", "--trace", "t.json"], options].concat();
    let report = serde_json::from_str(&succeed(&mut place.moneta(&bench))).unwrap();
    let events: Vec<Value> =
        serde_json::from_slice(&fs::read(place.path("t.json")).unwrap()).unwrap();
    let slices: Vec<&Value> =
        events.iter().filter(|event| event["ph"] == "X" && event["pid"] != 1).collect();
    let requests = slices
        .chunk_by(|_, next| next["cat"] == "stage")
        .filter(|slices| slices[0]["name"] == name);
    let stages = |slices: &[&Value]| {
        let time = |slice: &Value, key: &str| slice[key].as_f64().unwrap();
        let end = slices[1..].iter().fold(time(slices[0], "ts"), |at, stage| {
            assert!((time(stage, "ts") - at).abs() < 1e-6, "the stages follow each other");
            at + time(stage, "dur")
        });
        assert!((end - time(slices[0], "ts") - time(slices[0], "dur")).abs() < 1e-6);
        slices[1..]
            .iter()
            .map(|stage| (stage["name"].as_str().unwrap().into(), time(stage, "dur")))
            .collect()
    };
    (report, requests.map(stages).collect())
}

#[test]
fn a_trace_accounts_for_each_requests_time_and_follows_the_media() {
    let place = Place::bare();
    fs::write(place.path("slow.toml"), "read_ns = \"2.048us\"\nwrite_ns = \"3.15 µs\"").unwrap();
    let reading = [
        "channel queue",
        "permission check",
        "scheduler",
        "media",
        "DMA to the host",
        "completion",
    ];
    let writing = [
        "channel queue",
        "permission check",
        "scheduler",
        "DMA round trip",
        "DMA from the host",
        "media",
        "completion",
    ];
    for (name, stages, slower_by) in [("read", &reading[..], 2.0), ("write", &writing, 3.0)] {
        let media_us = ["pcm", "slow.toml"].map(|media| {
            let (report, requests) =
                traced(&place, &["--rw", name, "--extents", "1", "--media", media], name);
            assert_eq!(requests.len(), 20);
            assert!(requests.iter().all(|request| request.iter().map(|stage| &stage.0).eq(stages)));
            // The rest is the flight of the doorbell and of the status, and the link's queue.
            let inside: f64 = requests[0].iter().map(|stage| stage.1).sum();
            assert!((0.8..1.1).contains(&(count(&report, "latency_ns/p50") as f64 / 1e3 - inside)));
            requests[0].iter().find(|stage| stage.0 == "media").unwrap().1
        });
        assert!((media_us[1] - media_us[0] - slower_by).abs() < 1e-6, "{media_us:?}");

        let (_, far) =
            traced(&place, &["--rw", name, "--nodes", "2", "--placement", "remote"], name);
        assert!(far[0].iter().any(|(stage, us)| stage == "network" && *us > 2.0), "{far:?}");
    }
    refuse(
        &mut place.moneta(&["run", "--trace", "t.json", "--backend", "model", "true"]),
        &["--backend rtl"],
    );
    refuse(
        &mut place.moneta(&["run", "--trace", "nowhere/t.json", "true"]),
        &["cannot write the trace"],
    );
}

#[test]
fn top_shows_a_busy_process_to_its_own_user_and_to_root() {
    let place = Place::formatted("16M").shared();
    let daemon = place.serve_with(&["--backend", "model"]);
    let script = r#"
import os
open("/proc/self/comm", "w").write("busy\x1b[2J")
file = os.open("d/f", os.O_RDWR | os.O_CREAT)
while not os.path.exists("stop"):
    os.pwrite(file, bytes(4096), 0)
"#;
    let mut writer = place.run(&["python3", "-c", script]).spawn().unwrap();
    let top = ["top", "d", "--interval", "100ms", "--count", "1"];
    let mut screen = String::new();
    eventually("top shows the writes", || {
        screen = succeed(&mut place.moneta(&top));
        let row = screen.lines().find(|line| line.contains("busy?[2J"));
        row.is_some_and(|row| row.split_whitespace().nth(3) != Some("0"))
    });
    assert!(screen.contains("controller 7 [") && !screen.contains('\x1b'), "{screen}");
    let process = &place.stats()["processes"][0];
    assert!(
        count(process, "bytes") == 4096 * count(process, "writes") && count(process, "p99_ns") > 0
    );
    let other =
        [&["--reuid=65534", "--regid=65534", "--clear-groups", "./moneta"], &top[..]].concat();
    assert!(!succeed(&mut place.command("setpriv", &other)).contains("busy"));
    fs::write(place.path("stop"), "").unwrap();
    assert!(writer.wait().unwrap().success());
    assert!(paths(&place.report()).1 > 0);
    daemon.stop();
}

/// The rows of the report's data that are ours, and the page.
fn report(options: &[&str]) -> (Vec<String>, String) {
    let place = Place::bare();
    succeed(&mut place.moneta(&[&["bench", "report", "--output", "r.html"], options].concat()));
    let [data, page] =
        ["r.csv", "r.html"].map(|file| fs::read_to_string(place.path(file)).unwrap());
    assert!(!["src=", "href=\"http", "<script", "NOT RUN"].iter().any(|it| page.contains(it)));
    (data.lines().filter(|row| row.contains(",moneta,")).map(String::from).collect(), page)
}

#[test]
fn a_reports_breakdown_adds_up_to_the_latency() {
    let (rows, page) = report(&["--only", "breakdown"]);
    let parts = rows.iter().filter(|row| row.contains(",read 4 KiB,"));
    let total: f64 = parts.map(|row| row.rsplit(',').next().unwrap().parse::<f64>().unwrap()).sum();
    assert!((3.31..4.0).contains(&total) && page.matches("<svg").count() == 1, "{total}");
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_report_has_every_experiment() {
    let (rows, page) = report(&[]);
    assert_eq!(page.matches("<svg").count(), 9);
    assert!(rows.len() > 100 && rows.iter().all(|row| !row.ends_with("NaN")));
}

#[test]
fn a_mistyped_name_gets_the_nearest_right_one() {
    let place = Place::bare();
    fs::write(place.path("m.toml"), "read_ns = 48\nwrit_ns = 150").unwrap();
    for (line, right) in [
        ("run --bakend model true", "--backend"),
        ("docter", "doctor"),
        ("run --backend modle true", "`model`?"),
        ("run --completion slep true", "`sleep`?"),
        ("run --media stt-ram true", "`stt-mram`?"),
        ("run --media m.toml true", "`write_ns`?"),
        ("bench --rw randraed", "`randread`?"),
        ("bench report --only extens", "similar value exists: 'extents'"),
    ] {
        refuse(&mut place.moneta(&line.split(' ').collect::<Vec<_>>()), &[right]);
    }
}
