//! `bench`, `stats` and `verilog`, and the options that choose a device.

use std::fs;

use serde_json::Value;

use crate::support::*;

fn bench(place: &Place, options: &str) -> Value {
    let line = format!("bench --json {options}");
    serde_json::from_str(&succeed(&mut place.moneta(&line.split(' ').collect::<Vec<_>>()))).unwrap()
}

#[test]
fn bench_reports_the_documented_keys_for_every_pattern() {
    let place = Place::bare();
    for rw in ["randread", "randwrite", "randrw", "read", "write"] {
        let report = bench(
            &place,
            &format!(
                "--backend rtl --rw {rw} --bs 5000 --iodepth 3 --channels 2 --ops 20 --extents 5"
            ),
        );
        assert!(report["clock"] == "simulated" && report["ops"] == 20);
        let [iops, bytes, speed] = ["iops", "bytes_per_second", "cycles_per_wall_second"]
            .map(|key| report[key].as_f64().unwrap());
        assert!((bytes / iops - 5000.0).abs() < 0.01 && speed > 0.0);
        assert!(
            ["p50", "p99", "max"]
                .map(|key| count(&report, &format!("latency_ns/{key}")))
                .is_sorted()
        );
    }
}

#[test]
fn device_options_reach_the_gateware() {
    let place = Place::bare();
    fs::write(place.path("slow.toml"), "read_ns = 2048\nwrite_ns = 150\n").unwrap();
    let latency = |options: &str| {
        count(
            &bench(&place, &format!("--rw read --bs 512 --ops 1 --extents 1 {options}")),
            "latency_ns/max",
        )
    };
    let pcm = latency("--media pcm");
    assert_eq!(latency("--media slow.toml").abs_diff(pcm + 2000) / 4, 0);
    assert!(
        latency("--media dram") < latency("--media stt-mram") && latency("--media stt-mram") < pcm
    );
    assert!(latency("--completion sleep") > pcm + 2000);
    assert_ne!(latency("--stress 5"), pcm);
    fs::write(place.path("far.toml"), "mb_per_s = 2000\npayload_bytes = 128\nflight_ns = 1400")
        .unwrap();
    assert_eq!(latency("--link far.toml").abs_diff(pcm + 2000) / 4, 0);
    for backend in ["rtl", "model"] {
        let report = bench(&place, &format!("--rw read --ops 1 --link gen3x4 --backend {backend}"));
        assert_eq!(report["link"], "gen3x4");
        succeed(&mut place.moneta(&[
            "run",
            "--link=far.toml",
            "--report=r.json",
            "--backend",
            backend,
            "true",
        ]));
        assert_eq!(place.report()["link"]["name"], "far");
    }
    refuse(&mut place.moneta(&["bench", "--rw=read", "--link=gen3x8"]), &["gen3x4"]);
    assert_eq!(bench(&place, "--rw randrw --ops 9 --controllers 3")["controllers"], 3);

    let rate = |options: &str| {
        bench(&place, &format!("--rw randrw --iodepth 16 --ops 100 --extents 50{options}"))["iops"]
            .as_f64()
            .unwrap()
    };
    assert!(rate(" --ordered") < 0.7 * rate(""));
}

#[test]
fn a_waveform_is_whole_after_bench_and_after_run() {
    let place = Place::formatted("4M");
    let plain = bench(&place, "--rw write --ops 1 --extents 1");
    let recorded = bench(&place, "--rw write --ops 1 --extents 1 --wave bench.fst");
    // It is of the core with the Ethernet port, where a write takes two cycles more.
    assert_eq!(count(&recorded, "latency_ns/max"), count(&plain, "latency_ns/max") + 8);
    succeed(&mut place.moneta(&["run", "--image", "a.img", "--wave", "run.fst", "--", "true"]));
    for name in ["bench.fst", "run.fst"] {
        // FST's header block, whose end time and count of signals are written last.
        let wave = fs::read(place.path(name)).unwrap();
        let number =
            |offset: usize| u64::from_be_bytes(wave[offset..offset + 8].try_into().unwrap());
        assert_eq!((wave[0], number(1)), (0, 329));
        assert!(number(17) > 4000 && number(49) > 1000, "{name}");
    }
}

#[test]
fn stats_shows_counters_energy_and_wear() {
    let place = Place::formatted("4M");
    let daemon = place.serve();
    succeed(&mut place.run(&[
        "dd",
        "if=/dev/urandom",
        "of=d/f",
        "bs=4k",
        "seek=0",
        "count=8",
        "status=none",
    ]));
    let stats = place.stats();
    assert_eq!(count(&stats, "counters/client_writes"), 8);
    assert!(
        stats["energy"]["memory_joules"].as_f64() > Some(0.0)
            && stats["energy"]["logic_joules"].as_f64() > Some(0.0)
    );
    assert!(count(&stats, "wear/most_writes_per_row") >= 3 && count(&stats, "wear/rows") == 8 * 65);
    assert_eq!(stats["controller_counters"]["row_writes"].as_array().unwrap().len(), 8);
    let shown = succeed(&mut place.moneta(&["stats", "d"]));
    assert!(
        [
            "writes: 8 direct",
            "simulated at 250 MHz",
            "J in the memory",
            "ever written",
            "gap_moves"
        ]
        .iter()
        .all(|part| shown.contains(part)),
        "{shown}"
    );
    daemon.stop();
}

#[test]
fn the_verilog_has_plain_ports_at_any_size() {
    let place = Place::bare();
    let whole = succeed(&mut place.moneta(&["verilog"]));
    succeed(&mut place.moneta(&[
        "verilog",
        "--output",
        "small.v",
        "--channels",
        "4",
        "--table-nodes",
        "16",
        "--controllers",
        "1",
    ]));
    for (verilog, last_port) in
        [(whole, 7), (fs::read_to_string(place.path("small.v")).unwrap(), 0)]
    {
        let ports =
            verilog.split_once("module moneta_core (").unwrap().1.split_once(");").unwrap().0;
        assert!(
            !ports.contains('$')
                && ports.contains("[127:0] tx_data,")
                && !verilog.contains("module top")
        );
        assert!(
            ports.contains(&format!("memory_request_{last_port}_valid"))
                && !ports.contains(&format!("_{}_", last_port + 1))
        );
    }
}
