//! `moneta cache`: starting and stopping, its limits, and its errors.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use rustix::process::Signal;

use crate::cache_server::*;
use crate::support::*;

#[test]
fn it_restarts_warm_after_a_stop_and_empty_after_a_kill() {
    let place = Place::bare();
    for level in ["raw", "policy"] {
        let line = format!("{level}.img --size 64M --level {level}");
        let served = serve(&place, &line);
        assert!(served.said.contains("64 MiB of slc flash") && served.said.contains("it is new"));
        Client::new(served.address).set_all(0..2000, 1);
        served.process.stop();

        let served = serve(&place, &line);
        let mut client = Client::new(served.address);
        assert!(served.said.contains("warm, with 2000 items") && client.count(0..2000, 1) == 2000);
        client.set_all(0..2000, 2);
        assert_eq!(client.ask("delete k0\r\n"), "DELETED\r\n");
        served.process.end_with(Signal::KILL);

        let served = serve(&place, &line);
        assert!(served.said.contains("not stopped cleanly"));
        assert_eq!(Client::new(served.address).count(0..2000, 2), 0);
        served.process.stop();
        let image = format!("{level}.img");
        assert!(succeed(&mut place.moneta(&["check", &image])).contains("\ncache "));
        refuse(&mut place.moneta(&["export", &image, "--nbd", "n"]), &["has no FTL"]);
    }
}

#[test]
fn it_runs_on_the_gateware_and_on_large_blocks() {
    let place = Place::bare();
    for line in ["rtl.img --size 16M --backend rtl --media instant", "mlc.img --media mlc"] {
        let served = serve(&place, line);
        Client::new(served.address).set_all(0..100, 1);
        served.process.stop();
        let served = serve(&place, line);
        let mut client = Client::new(served.address);
        assert!(client.count(0..100, 1) == 100 && client.stats()["flash_pages_read"] > 100);
    }
}

#[test]
fn two_caches_share_a_served_flash_and_end_when_it_does() {
    let place = Place::bare();
    succeed(&mut place.moneta(&[
        "format",
        "a.img",
        "--media",
        "slc",
        "--open-channel",
        "--size",
        "64M",
    ]));
    let flash = crate::flash::serve(&place, &["--backend", "model"]);
    let [mut first, second] = ["--flash s", "--flash s --tenant other --size 20M --level function"]
        .map(|it| serve(&place, it));
    for (version, served) in (1..).zip([&first, &second]) {
        Client::new(served.address).set_all(0..1000, version);
    }
    refuse(&mut place.moneta(&["cache", "--flash", "s", "--listen", "0"]), &["cache is in use"]);
    assert_eq!(Client::new(first.address).count(0..1000, 1), 1000);
    second.process.stop();
    flash.end_with(Signal::KILL);
    Client::new(first.address).send("get k0\r\n");
    assert_eq!(first.process.wait().code(), Some(1));

    let again = serve(&place, "a.img --tenant other --level function");
    assert_eq!(Client::new(again.address).count(0..1000, 2), 1000);
}

#[test]
fn slow_silent_and_malformed_clients_harm_no_other() {
    moneta_host::mount_point::allow_many_clients();
    let place = Place::bare();
    let served = serve(&place, "c.img --size 64M --media instant --threads 2");
    let mut good = Client::new(served.address);
    let mebibyte = "x".repeat(1 << 20);
    good.ask(&format!("set large 0 0 1048576\r\n{mebibyte}\r\n"));
    let connect_and_send = |request: &[u8]| {
        let mut stream = TcpStream::connect(served.address).unwrap();
        // The server may close it first.
        stream.write_all(request).ok();
        stream
    };

    let unfinished = format!("set slow 0 0 1048576\r\n{}", &mebibyte[1..]);
    let mut others: Vec<_> = (0..300).map(|_| connect_and_send(unfinished.as_bytes())).collect();
    others.extend((0..100).map(|_| connect_and_send("get large\r\n".repeat(50).as_bytes())));
    others.extend((0..100).map(|seed| connect_and_send(&pattern(seed, 20_000))));
    eventually("the largest buffers are dropped", || good.stats()["idle_kicks"] > 130);
    assert_eq!(good.ask(&format!("set large 0 0 1048576\r\n{mebibyte}\r\n")), "STORED\r\n");

    others.extend((0..1500).map(|_| connect_and_send(b"")));
    let mut late = Client::new(served.address);
    late.set_all(0..100, 1);
    assert_eq!(good.count(0..100, 1), 100);
    eventually("every place is taken", || late.stats()["curr_connections"] == 1024);
    served.process.stop();
}

#[test]
fn a_client_that_has_stopped_sending_gets_its_replies_and_a_binary_one_an_error() {
    let place = Place::bare();
    let served = serve(&place, "c.img --size 16M");
    Client::new(served.address).set_all(0..1000, 1);
    let replies_to = |request: &[u8], is_last: bool| {
        let (mut client, mut replies) = (Client::new(served.address), Vec::new());
        client.send(request);
        is_last.then(|| client.0.get_ref().shutdown(Shutdown::Write).unwrap());
        client.0.read_to_end(&mut replies).map(|_| text(&replies)).unwrap()
    };
    assert_eq!(
        replies_to("get k0 k1\r\n".repeat(200).as_bytes(), true).matches("VALUE").count(),
        400
    );
    assert!(
        replies_to(&[[0x80, 0x0b].as_slice(), &[0; 22]].concat(), false)
            .contains("not the binary one")
    );
}

#[test]
fn what_cannot_be_a_cache_is_refused_with_a_remedy() {
    let place = Place::formatted("8M");
    succeed(&mut place.moneta(&["format", "ftl.img", "--media", "slc", "--raw"]));
    let served = serve(&place, "c.img --size 16M");
    for (line, words) in [
        ("a.img", &["holds PCM", "--media slc"][..]),
        ("ftl.img", &["no die is free", "--open-channel"]),
        ("c.img", &["in use"]),
        ("new.img --media pcm", &["needs flash"]),
        ("new.img --level funtcion", &["function"]),
        ("new.img --spare often", &["queueing", "heuristic"]),
        ("new.img --tenant a/b", &["cannot name a tenant"]),
        ("new.img --flash s", &["cannot be used with"]),
        ("--flash nowhere", &["nowhere", "moneta flash serve"]),
        ("small.img --size 16M --level policy", &["larger image", "has been removed"]),
    ] {
        refuse(place.moneta(&["cache", "--listen", "0"]).args(line.split(' ')), words);
    }
    refuse(
        &mut place.moneta(&["cache", "new.img", "--listen", &served.address.to_string()]),
        &["cannot listen"],
    );
    assert!(!place.path("new.img").exists() && !place.path("small.img").exists());

    Client::new(served.address).set_all(0..1, 1);
    served.process.stop();
    refuse(
        &mut place.moneta(&["cache", "c.img", "--listen", "0", "--level", "policy"]),
        &["larger image"],
    );
    assert!(serve(&place, "c.img").said.contains("warm, with 1 items"));
}

#[test]
fn the_bench_compares_the_levels() {
    let line = ["bench", "cache", "--only", "sets", "--json", "--media", "small.toml"];
    let place = Place::bare();
    std::fs::write(
        place.path("small.toml"),
        "preset = \"slc\"\nchannels = 2\ndies = 1\nblocks = 64\n",
    )
    .unwrap();
    let report: serde_json::Value =
        serde_json::from_str(&succeed(&mut place.moneta(&line))).unwrap();
    assert_eq!(report["clock"], "simulated");
    for table in ["sets", "meta_sets"] {
        let figure = |level: &str, column: &str| report[table][level][column].as_f64().unwrap();
        // Three times the flash's 128 blocks, less those that were free.
        assert!(figure("raw", "erases") > 350.0 && figure("raw", "FTL copy M") == 0.0, "{report}");
        assert!(figure("raw", "held MiB") > figure("baseline", "held MiB"), "{report}");
    }
    assert!(report["meta_sets"]["baseline"]["FTL copy M"].as_f64() > Some(1.0), "{report}");
}
