//! The Rust client against a running daemon.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use moneta_userlib::{Client, Waiting};
use rustix::process::Signal;

use crate::support::*;

#[test]
fn each_way_of_waiting_moves_data_and_interrupts_as_it_should() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let client = Client::attach(File::open(place.path("d")).unwrap()).unwrap();
    for (waiting, length, interrupts) in [
        (Waiting::Auto, 65_536, 0),
        (Waiting::Auto, 100_000, 2),
        (Waiting::Dma, 100_000, 0),
        (Waiting::Forward, 100, 2),
        (Waiting::Sleep, 100, 2),
    ] {
        let (before, data, mut back) =
            (place.stats(), pattern(length as u64, length), vec![0; length]);
        let file = client
            .clone()
            .waiting(waiting)
            .wrap(create(place.path(&format!("d/{waiting:?}{length}"))));
        file.write_all_at(&data, 0).unwrap();
        file.read_exact_at(&mut back, 0).unwrap();
        assert!(back == data);
        let after = place.stats();
        let change = |key| count(&after, key) - count(&before, key);
        assert_eq!(
            ["counters/client_reads", "counters/client_writes", "counters/interrupts"].map(change),
            [1, 1, interrupts],
            "{waiting:?}"
        );
    }
    assert_eq!(paths(&place.stats()), (5, 5, 0, 0));

    let elsewhere = create(place.path("elsewhere"));
    assert_eq!(
        Client::attach(&elsewhere).err().map(|error| error.kind()),
        Some(ErrorKind::Unsupported)
    );
    client.wrap(elsewhere).write_all_at(b"plain", 0).unwrap();
    assert_eq!(fs::read(place.path("elsewhere")).unwrap(), b"plain");
    drop(client);
    assert_eq!(count(&place.stats(), "channels_in_use"), 0);
    daemon.stop();
}

#[test]
fn a_killed_client_keeps_its_growth_and_gives_back_its_channel() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let library = std::path::Path::new(MONETA).with_file_name(LIBRARY);
    let mut writer = place.command("dd", &["if=/dev/urandom", "of=d/f", "bs=1000"]);
    let writer = Process::spawn(writer.env("LD_PRELOAD", library).stderr(Stdio::null()));
    eventually("it is writing", || paths(&place.stats()).1 > 20);
    writer.end_with(Signal::KILL);

    eventually("its channel is back", || count(&place.stats(), "channels_in_use") == 0);
    let stats = place.stats();
    assert_eq!(count(&stats, "table_nodes_in_use"), 0);
    assert!(
        fs::metadata(place.path("d/f")).unwrap().len() >= 1000 * count(&stats, "direct_writes")
    );
    daemon.stop();
}
