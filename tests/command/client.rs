//! The Rust client, and a hostile one, against a running daemon.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::sync::atomic::Ordering::SeqCst;

use moneta_abi::control::{Answer, Call};
use moneta_abi::{Command, Operation, Status, Tag, memory};
use moneta_userlib::internal::call;
use moneta_userlib::{Client, Waiting};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::support::*;

/// Rings a raw command, as any process with a channel can.
fn ring(client: &Client, mount: &File, operation: Operation, address: u64) -> Status {
    let (region, _) = client.raw().unwrap();
    let status = region.word(memory::status(Tag::FIRST));
    status.store(0, SeqCst);
    region
        .word(memory::doorbell(Tag::FIRST))
        .store(Command::new(operation, address, 6).unwrap().0, SeqCst);
    call(mount.as_fd(), Call::Wake).unwrap();
    eventually("the command ends", || status.load(SeqCst) != 0);
    Status::from_code(status.load(SeqCst)).unwrap()
}

/// Asks for a file's first extent, and returns its address.
fn grant(client: &Client, file: &File, write: bool) -> Result<u64, Errno> {
    let key = client.raw().unwrap().1;
    let Answer::Leased { lease, .. } = call(file.as_fd(), Call::Lease { key })? else {
        panic!("no lease")
    };
    match call(file.as_fd(), Call::Grant { key, lease, offset: 0, length: 1, write })? {
        Answer::Granted { address, .. } => Ok(address),
        answer => panic!("{answer:?}"),
    }
}

#[test]
fn each_way_of_waiting_moves_data_and_interrupts_as_it_should() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let client = Client::attach(File::open(place.path("d")).unwrap()).unwrap();
    for (waiting, length, interrupts) in [
        (Waiting::Auto, 8191, 0),
        (Waiting::Auto, 8192, 2),
        (Waiting::Dma, 50_000, 0),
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
fn raw_commands_reach_only_what_is_open_and_with_that_opens_rights() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let mount = File::open(place.path("d")).unwrap();
    let [hostile, owner] = [(); 2].map(|()| Client::attach(&mount).unwrap());
    let [public, secret] = ["public", "secret"].map(|name| {
        fs::write(place.path("d").join(name), name).unwrap();
        File::open(place.path("d").join(name)).unwrap()
    });
    let (held, not_held) =
        (grant(&hostile, &public, false).unwrap(), grant(&owner, &secret, false).unwrap());

    let attempt = |operation, address| ring(&hostile, &mount, operation, address);
    assert_eq!(
        [Operation::Read, Operation::Write, Operation::Zero]
            .map(|operation| attempt(operation, held)),
        [Status::Ok, Status::Denied, Status::Denied]
    );
    for elsewhere in [not_held, 0, 8192, not_held + (1 << 20)] {
        assert_eq!(
            [Operation::Read, Operation::Write].map(|operation| attempt(operation, elsewhere)),
            [Status::Miss; 2]
        );
    }
    assert_eq!(grant(&hostile, &public, true), Err(Errno::BADF));
    assert_eq!(grant(&hostile, &mount, false), Err(Errno::BADF));
    assert_eq!(call(public.as_fd(), Call::Lease { key: 1 }), Err(Errno::ACCESS));

    drop(public);
    assert_eq!(attempt(Operation::Read, held), Status::Miss);
    assert_eq!(
        ["public", "secret"].map(|name| fs::read_to_string(place.path("d").join(name)).unwrap()),
        ["public", "secret"]
    );
    daemon.stop();
}

#[test]
fn truncation_revokes_a_grant_and_a_lie_about_growth_goes_no_further_than_one() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let file = create(place.path("d/f"));
    let client = Client::attach(&file).unwrap();
    let address = grant(&client, &file, true).unwrap();
    client
        .raw()
        .unwrap()
        .0
        .word(memory::LeaseSlot::new(0).unwrap().written_end())
        .store(u64::MAX, SeqCst);
    assert!(fs::read(place.path("d/f")).unwrap() == [0; 64 << 10]);

    file.set_len(0).unwrap();
    assert_eq!(ring(&client, &file, Operation::Write, address), Status::Miss);
    assert_eq!(file.metadata().unwrap().len(), 0);
    daemon.stop();
}

#[test]
fn a_process_gets_at_most_four_channels() {
    let place = Place::formatted("4M");
    let daemon = place.serve();
    let mount = File::open(place.path("d")).unwrap();
    let attempts = [(); 5].map(|()| Client::attach(&mount));
    assert_eq!(attempts.each_ref().map(Result::is_ok), [true, true, true, true, false]);
    daemon.stop();
}

#[test]
fn a_killed_client_keeps_its_growth_and_gives_back_its_channel() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let library = std::path::Path::new(MONETA).with_file_name("libmoneta_preload.so");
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

#[test]
fn a_client_of_a_daemon_that_has_gone_gets_an_error() {
    let place = Place::formatted("64M");
    for signal in [Signal::KILL, Signal::TERM] {
        let daemon = place.serve();
        let file = create(place.path("d/f"));
        let file = Client::attach(&file).unwrap().wrap(file);
        file.write_all_at(b"data", 0).unwrap();
        daemon.end_with(signal);
        assert!(file.read_at(&mut [0], 0).is_err() && file.write_at(b"x", 0).is_err());
    }
}
