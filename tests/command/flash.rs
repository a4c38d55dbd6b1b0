//! NAND flash from the command line, and through a program's own channel.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use moneta_abi::Status;
use moneta_abi::nand::{Fault, Outcome, Owner, Request, Rights};
use moneta_userlib::FlashClient;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::*;

/// With the spare area.
const RAW: u32 = 2112;

fn with_flash() -> Place {
    let place = Place::bare();
    succeed(&mut place.moneta(&[
        "format",
        "a.img",
        "--media",
        "slc",
        "--open-channel",
        "--size",
        "16M",
    ]));
    place
}

pub fn serve(place: &Place, options: &[&str]) -> Process {
    let mut server = Process::spawn(
        place.moneta(&["flash", "serve", "a.img", "s"]).args(options).stderr(Stdio::piped()),
    );
    let mut said = String::new();
    BufReader::new(server.0.stderr.as_mut().unwrap()).read_line(&mut said).unwrap();
    assert!(said.contains("serving"), "{said}");
    server
}

fn attach(place: &Place, owner: u64) -> FlashClient<u32> {
    FlashClient::attach(place.path("s"), Owner::new(owner).unwrap()).unwrap()
}

fn run(client: &mut FlashClient<u32>, request: Request, data: &[u8]) -> (Outcome, Vec<u8>) {
    client.submit(request, data, 0).unwrap();
    client.wait().unwrap().map(|done| (done.outcome, done.data)).unwrap()
}

fn read(block: u32, page: u32) -> Request {
    Request::Read { block, page, column: 0, length: RAW }
}

/// Erases block 0 and programs all its pages, with as many commands in flight as the channel holds.
fn fill(client: &mut FlashClient<u32>) {
    client.claim(0..2, Rights::ALL).unwrap();
    assert_eq!(run(client, Request::Erase { block: 0 }, &[]).0, Outcome::Ok);
    for page in 0..64 {
        client
            .submit(
                Request::Program { block: 0, page, length: RAW },
                &pattern(page.into(), RAW as usize),
                page,
            )
            .unwrap();
    }
    assert_eq!(client.submit(read(0, 0), &[], 0).unwrap_err().kind(), ErrorKind::WouldBlock);
    while let Some(done) = client.wait().unwrap() {
        assert_eq!(done.outcome, Outcome::Ok, "page {}", done.token);
    }
}

#[test]
fn a_program_keeps_its_pages_and_its_blocks_through_a_killed_server() {
    let place = with_flash();
    let (server, mut client) = (serve(&place, &["--backend", "model"]), attach(&place, 1));
    fill(&mut client);
    server.end_with(Signal::KILL);
    let lost = client.submit(read(0, 0), &[], 0).and_then(|()| client.wait());
    assert_eq!(lost.unwrap_err().kind(), ErrorKind::ConnectionAborted);
    assert!(
        succeed(&mut place.moneta(&["check", "a.img"]))
            .contains("64 pages are programmed and read right")
    );

    let (server, mut own, mut other) = (serve(&place, &[]), attach(&place, 1), attach(&place, 2));
    assert_eq!(other.claim(0..4, Rights::READ).unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert_eq!(run(&mut other, read(0, 5), &[]).0, Outcome::Failed(Status::Miss));
    own.claim(0..1, Rights::READ).unwrap();
    assert_eq!(run(&mut own, read(0, 5), &[]), (Outcome::Ok, pattern(5, RAW as usize)));
    assert_eq!(run(&mut own, Request::Erase { block: 0 }, &[]).0, Outcome::Failed(Status::Denied));
    own.release(0..2).unwrap();
    other.claim(0..4, Rights::ALL).unwrap();
    assert_eq!(run(&mut other, read(0, 5), &[]), (Outcome::Ok, vec![0xff; RAW as usize]));
    let early = Request::Program { block: 0, page: 1, length: RAW };
    assert_eq!(run(&mut other, early, &[0; RAW as usize]).0, Outcome::Fault(Fault::OutOfOrder));
    assert_eq!(other.submit(early, &[0], 0).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(other.claim(0..1 << 20, Rights::ALL).unwrap_err().kind(), ErrorKind::InvalidInput);
    server.stop();
}

#[test]
fn stats_top_the_summary_and_the_trace_show_the_flash() {
    let place = with_flash();
    let (mut server, mut client) = (serve(&place, &["--trace", "t.json"]), attach(&place, 7));
    fill(&mut client);
    run(&mut client, read(0, 3), &[]);

    let stats: Value =
        serde_json::from_str(&succeed(&mut place.moneta(&["stats", "s", "--json"]))).unwrap();
    assert_eq!(stats["controller_counters"]["page_programs"], json!([64, 0, 0, 0]));
    assert_eq!(
        [count(&stats, "counters/client_writes"), count(&stats, "counters/client_reads")],
        [64, 1]
    );
    assert_eq!(
        [
            count(&stats, "wear/erases/0"),
            count(&stats, "wear/erases/1"),
            count(&stats, "clients/0/owner")
        ],
        [1, 0, 7]
    );
    let microjoules = 1e6 * stats["energy"]["memory_joules"].as_f64().unwrap();
    assert!((microjoules - (4.72 + 64.0 * 38.04 + 527.68)).abs() < 0.01);
    assert!(succeed(&mut place.moneta(&["stats", "s"])).contains("most erases"));
    let top = succeed(&mut place.moneta(&["top", "s", "--count", "1", "--interval", "50ms"]));
    assert!(
        ["bus 3 [", "wear: 0 to 1 erases", &std::process::id().to_string()]
            .iter()
            .all(|it| top.contains(it)),
        "{top}"
    );

    kill_process(Pid::from_child(&server.0), Signal::TERM).unwrap();
    let mut summary = String::new();
    server.0.stderr.as_mut().unwrap().read_to_string(&mut summary).unwrap();
    assert!(server.wait().success() && !place.path("s").exists());
    assert!(
        ["programs: 64 pages", "erases:   1 blocks", "3.0 mJ in the memory", "simulated"]
            .iter()
            .all(|it| summary.contains(it)),
        "{summary}"
    );

    let trace: Vec<Value> =
        serde_json::from_slice(&fs::read(place.path("t.json")).unwrap()).unwrap();
    let at = trace.iter().position(|event| event["name"] == "read").unwrap();
    let expected =
        json!({"block": 0, "page": 3, "block_erases": 1, "corrected_bits": 0, "energy_uj": 4.72});
    assert!(
        expected.as_object().unwrap().iter().all(|(key, value)| trace[at]["args"][key] == *value),
        "{}",
        trace[at]
    );
    let lasted = |from: usize, stage: &str| {
        trace[from..].iter().find(|it| it["name"] == stage).unwrap()["dur"]
            .as_f64()
            .unwrap()
            .round()
    };
    assert_eq!([lasted(at, "flash array"), lasted(at, "flash bus")], [25.0, 106.0]);
    let at = trace.iter().position(|event| event["name"] == "program").unwrap();
    assert_eq!([lasted(at, "flash bus"), lasted(at, "flash array")], [106.0, 300.0]);
}

#[test]
fn an_image_is_sparse_and_keeps_its_media_unless_the_timing_is_changed() {
    let place = Place::bare();
    assert!(
        succeed(&mut place.moneta(&["format", "big.img", "--media", "mlc", "--size", "64G"]))
            .contains("64 GiB of mlc flash")
    );
    assert!(fs::metadata(place.path("big.img")).unwrap().blocks() * 512 < 1 << 20);

    let place = with_flash();
    for (media, least_us, most_us) in
        [(&[][..], 130, 135), (&["--media", "mlc"], 46, 50), (&["--media", "instant"], 1, 6)]
    {
        let (server, mut client) = (serve(&place, media), attach(&place, 1));
        client.claim(0..1, Rights::READ).unwrap();
        assert_eq!(run(&mut client, read(0, 0), &[]).1.len(), RAW as usize);
        drop(client);
        let stats: Value =
            serde_json::from_str(&succeed(&mut place.moneta(&["stats", "s", "--json"]))).unwrap();
        assert!(
            (least_us..most_us).contains(&(count(&stats, "read_latency_ns/p50") / 1000)),
            "{stats}"
        );
        server.stop();
    }
}

#[test]
fn check_finds_damage_and_a_newer_image_is_left_alone() {
    let place = with_flash();
    let server = serve(&place, &["--backend", "model", "--media", "instant"]);
    fill(&mut attach(&place, 1));
    refuse(&mut place.moneta(&["check", "a.img"]), &["in use"]);
    server.stop();
    let (file, sound) = (
        File::options().write(true).open(place.path("a.img")).unwrap(),
        fs::read(place.path("a.img")).unwrap(),
    );
    let page =
        sound.windows(32).position(|bytes| *bytes == pattern(9, RAW as usize)[..32]).unwrap();

    file.write_all_at(&[!sound[page]], page as u64).unwrap();
    assert!(succeed(&mut place.moneta(&["check", "a.img"])).contains("8 bits corrected"));
    for (offset, byte, words) in [
        (page + 1, !sound[page + 1], "page 9 of block 0 has more errors"),
        (page - 1, 1, "page 9 of block 0 has a seal"),
        (8192, 60, "block 0 has a programmed page beyond its write pointer"),
        (8192, 65, "block 0 has a state that is not possible"),
        (20, 9, "header fails its checksum"),
    ] {
        file.write_all_at(&[byte], offset as u64).unwrap();
        refuse(&mut place.moneta(&["check", "a.img"]), &["damaged", words]);
        file.write_all_at(&sound[offset..=offset], offset as u64).unwrap();
    }

    file.write_all_at(b"\x02\0\0\0a header of another layout", 8).unwrap();
    let before = fs::read(place.path("a.img")).unwrap();
    refuse(&mut place.moneta(&["flash", "serve", "a.img", "s"]), &["version 2", "newer moneta"]);
    assert!(fs::read(place.path("a.img")).unwrap() == before);
}

#[test]
fn what_cannot_be_done_with_flash_is_refused_with_a_remedy() {
    let place = with_flash();
    succeed(&mut place.moneta(&["format", "pcm.img", "--size", "8M"]));
    fs::write(place.path("c.toml"), "[[node]]\nname = \"a\"\nsize = \"8M\"\n").unwrap();
    fs::write(place.path("odd.toml"), "kind = \"nand\"\npreset = \"slc\"\npage_bytes = 3000\n")
        .unwrap();
    for (line, words) in [
        ("serve a.img d", &["holds NAND flash", "moneta flash serve"][..]),
        ("export a.img --nbd n", &["has no FTL", "--media slc --raw"]),
        ("flash serve pcm.img s", &["holds PCM", "--media slc"]),
        ("flash serve a.img s --media pcm", &["holds NAND flash", "Leave out --media"]),
        ("serve pcm.img d --media slc", &["cannot be on NAND flash"]),
        ("run --media slc --image new.img -- true", &["cannot be on NAND flash"]),
        (
            "cluster serve c.toml --mount a=d --media tlc",
            &["a cluster cannot be on NAND flash", "--media pcm"],
        ),
        ("bench --rw read --media slc --nodes 2", &["a cluster cannot be on NAND flash"]),
        ("verilog --media nand --network", &["cluster", "no network"]),
        ("format new.img --media odd.toml", &["page_bytes is 3000", "power of two"]),
        ("format new.img --media tlc --size 4M", &["--size from 192 MiB"]),
        ("format new.img --open-channel", &["needs flash"]),
        ("bench --rw write --media slc --bs 512", &["--bs 2048"]),
        ("bench --rw read --media slc --bs 4k", &["within one page"]),
        ("bench --rw read --erase", &["for flash"]),
    ] {
        refuse(&mut place.moneta(&line.split(' ').collect::<Vec<_>>()), words);
    }
    assert!(!place.path("new.img").exists());
}

#[test]
fn the_bench_runs_on_both_back_ends_and_names_its_limit() {
    for backend in ["rtl", "model"] {
        let line = [
            "bench",
            "--media",
            "slc",
            "--rw",
            "randread",
            "--bs",
            "2k",
            "--iodepth",
            "32",
            "--ops",
            "200",
            "--backend",
            backend,
        ];
        let said = succeed(&mut Place::bare().moneta(&line));
        assert!(
            said.contains("limit             37.88 k") && said.contains("200, data verified"),
            "{said}"
        );
    }
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn a_waveform_of_the_nand_core_is_recorded() {
    let place = Place::bare();
    let file = "preset = \"slc\"\nread_ns = 100\nbus_mb_per_s = 4000\nchannels = 1\ndies = 1\n";
    fs::write(place.path("quick.toml"), file).unwrap();
    succeed(&mut place.moneta(&[
        "bench",
        "--media",
        "quick.toml",
        "--rw",
        "read",
        "--ops",
        "2",
        "--wave",
        "w.fst",
    ]));
    assert!(fs::metadata(place.path("w.fst")).unwrap().len() > 50_000);
}
