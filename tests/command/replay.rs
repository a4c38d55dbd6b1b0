//! `moneta replay`, and `moneta run --record`.

use std::fs::{self, File};

use serde_json::Value;

use crate::support::*;

fn replay(place: &Place, options: &str) -> Value {
    serde_json::from_str(&succeed(place.moneta(&["replay", "--json"]).args(options.split(' '))))
        .unwrap()
}

fn with_trace() -> Place {
    let place = Place::bare();
    let line = |it: u64| {
        format!(
            "{},{},4096,{},{}.{:03}\n",
            it % 2,
            it * 7919 % 9000,
            ["r", "w", "w"][it as usize % 3],
            it / 100,
            it % 100 * 10
        )
    };
    fs::write(
        place.path("t.spc"),
        "A title\n".to_owned() + &(0..600).map(line).collect::<String>(),
    )
    .unwrap();
    place
}

#[test]
fn it_gives_json_a_table_and_a_page_from_a_file_or_standard_input() {
    let place = with_trace();
    let report = replay(&place, "t.spc --media slc --ftl page,dftl,fast --output page.html");
    assert_eq!(report["trace"]["format"], "spc");
    let keys = ["requests", "reads", "writes", "trims", "bytes", "span_ns", "skipped_lines"];
    assert_eq!(
        keys.map(|key| count(&report["trace"], key)),
        [600, 200, 400, 0, 600 * 4096, 5_990_000_000, 1]
    );
    for (run, ftl) in report["runs"].as_array().unwrap().iter().zip(["page", "dftl", "fast"]) {
        let [written, programmed] =
            ["host_pages_written", "pages_programmed"].map(|key| count(run, key) as f64);
        assert_eq!((&run["ftl"], count(run, "completed")), (&ftl.into(), 600));
        assert!(
            (run["write_amplification"].as_f64().unwrap() - programmed / written).abs() < 1e-9
                && count(run, "erases") > 0
        );
        let latency = ["p50", "p99", "max"].map(|key| count(&run["latency_ns"], key));
        assert!(latency.is_sorted() && run["latency_ns"]["mean"].as_f64().unwrap() > 130e3);
    }
    assert_eq!(fs::read_to_string(place.path("page.html")).unwrap().matches("<svg").count(), 3);

    let table =
        succeed(place.moneta(&["replay", "-"]).stdin(File::open(place.path("t.spc")).unwrap()));
    for words in [
        "skipped line 1",
        "packed into 10 MiB",
        "simulated",
        "write amplification",
        "projected lifetime",
    ] {
        assert!(table.contains(words), "{table}");
    }
    let [timed, verified] = ["timing", "model"]
        .map(|it| replay(&place, &format!("t.spc --precondition none --backend {it}")));
    assert_eq!(timed["runs"][0]["pages_read"], verified["runs"][0]["pages_read"]);
    assert_eq!(verified["device"]["backend"], "model");
}

#[test]
fn mistakes_are_named_and_the_trace_is_kept() {
    let place = with_trace();
    let before = fs::read(place.path("t.spc")).unwrap();
    for (options, said) in [
        ("missing.spc", "cannot replay missing.spc: No such file"),
        ("t.spc --format msr", "line 2: it has 5 fields"),
        ("t.spc --format spx", "Did you mean `spc`"),
        ("t.spc --media pcm", "needs flash"),
        ("t.spc --output ./t.spc", "is the trace"),
        ("t.spc --output no/page.html", "a folder that exists"),
        ("t.spc --size 1M", "too few spare blocks"),
        ("t.spc --size 100T", "at most 2³² pages"),
        ("t.spc --size 32G --backend model", "--precondition none"),
    ] {
        refuse(place.moneta(&["replay"]).args(options.split(' ')), &[said]);
    }
    assert!(fs::read(place.path("t.spc")).unwrap() == before);
}

#[test]
fn a_programs_requests_are_recorded_on_both_paths_and_replayed() {
    let place = Place::formatted("64M");
    let script = "dd if=/dev/zero of=d/f bs=4k count=50 2> /dev/null; LD_PRELOAD= dd if=d/f of=/dev/null bs=8k iflag=direct 2> /dev/null";
    let run = [
        "run",
        "--image",
        "a.img",
        "--dir",
        "d",
        "--backend",
        "model",
        "--report",
        "r.json",
        "--record",
        "t.log",
    ];
    succeed(place.moneta(&run).args(["--", "sh", "-c", script]));
    let (figures, log) = (place.report(), fs::read_to_string(place.path("t.log")).unwrap());
    assert!(
        count(&figures, "direct_writes") == 50 && count(&figures, "kernel_reads") >= 25,
        "{figures}"
    );
    let sized =
        |action, bytes| log.lines().filter(|it| it.contains(action) && it.ends_with(bytes)).count();
    assert!(sized(" write ", " 4096") >= 50 && sized(" read ", " 8192") == 25, "{log}");
    let report = replay(&place, "t.log");
    assert_eq!(count(&report, "runs/0/completed") as usize, log.lines().count() - 4);
    succeed(&mut place.command(
        "fio",
        &["--name=j", "--read_iolog=t.log", "--replay_redirect=/dev/null", "--ioengine=null"],
    ));

    let daemon = place.serve_with(&["--backend", "model"]);
    refuse(place.moneta(&run).args(["--", "true"]), &["--record needs a daemon of its own"]);
    assert_eq!(fs::read_to_string(place.path("t.log")).unwrap(), log);
    daemon.stop();
}
