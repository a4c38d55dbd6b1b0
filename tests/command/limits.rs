//! Each limit in the manual, and what happens just past it.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, symlink};

use moneta_abi::control::{Answer, Call, MESSAGE_BYTES, SocketRequest, socket_name};
use moneta_userlib::Client;
use moneta_userlib::internal::call;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketType};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;

fn served(size: &str) -> (Place, Process, Client) {
    let place = Place::formatted(size);
    let daemon = place.serve_with(&["--backend", "model", "--media", "instant"]);
    let client = Client::attach(File::open(place.path("d")).unwrap()).unwrap();
    (place, daemon, client)
}

fn errno<T>(result: std::io::Result<T>) -> Option<Errno> {
    result.err().and_then(|error| Errno::from_io_error(&error))
}

#[test]
fn sizes_and_names() {
    const MAX_BYTES: u64 = 16 << 40;
    let (place, daemon, client) = served("4M");
    let file = client.wrap(create(place.path("d/f")));
    assert_eq!(file.write_at(b"ab", MAX_BYTES - 1).unwrap(), 1);
    assert_eq!(
        [errno(file.write_at(b"a", MAX_BYTES)), errno(file.get_ref().set_len(MAX_BYTES + 1))],
        [Some(Errno::FBIG); 2]
    );

    // Refused before any block is zeroed.
    let zeroed = count(&place.stats(), "counters/zeroed_bytes");
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, MAX_BYTES), Err(Errno::NOSPC));
    assert_eq!(count(&place.stats(), "counters/zeroed_bytes"), zeroed);

    assert_eq!(
        errno(fs::write(place.path("d").join("n".repeat(256)), "")),
        Some(Errno::NAMETOOLONG)
    );
    assert_eq!(errno(symlink("t".repeat(4096), place.path("d/link"))), Some(Errno::NAMETOOLONG));
    daemon.stop();
}

#[test]
fn extents_end_with_the_metadata_and_come_back_with_a_removal() {
    let (place, daemon, _) = served("8M");
    let mut names = (0..).map(|index| place.path(&format!("d/{index:0255}")));
    let file = create(place.path("d/f"));
    assert!(names.any(|name| errno(fs::write(name, "")) == Some(Errno::NOSPC)));
    let add_extent = |index: u64| errno(file.write_at(b"x", index << 20));
    let added = (0..100).find(|&index| add_extent(index) == Some(Errno::NOSPC)).unwrap();
    fs::remove_file(place.path(&format!("d/{:0255}", 0))).unwrap();
    assert_eq!(add_extent(added), None);
    daemon.stop();
    succeed(&mut place.moneta(&["check", "a.img"]));
}

#[test]
fn open_files_past_16384_go_through_the_kernel() {
    const FILES: u64 = 256;
    // In a process of its own, or every other test's children would have them all to close.
    if let Some(dir) = child_dir() {
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
        let client = Client::attach(File::open(&dir).unwrap()).unwrap();
        let open = |index: u64| File::open(dir.join((index % FILES).to_string())).unwrap();
        let files: Vec<_> = (0..16_390).map(|index| client.wrap(open(index))).collect();
        return files.iter().for_each(|file| assert_eq!(file.read_at(&mut [0; 9], 0).unwrap(), 1));
    }
    let ((place, daemon, _), test) = (served("32M"), this_test());
    (0..FILES).for_each(|index| fs::write(place.path(&format!("d/{index}")), "x").unwrap());
    succeed(in_child(place.command(&test[0], &[]).args(&test[1..]), &place.path("d")));
    let stats = place.stats();
    assert_eq!(
        (paths(&stats), count(&stats, "kernel_reasons/too_many_files")),
        ((16_384, 0, 6, FILES), 6)
    );
    daemon.stop();
}

#[test]
fn a_message_of_any_other_size_ends_its_connection() {
    let (place, daemon, _) = served("4M");
    let Ok(Answer::Daemon { daemon: id, ticket }) =
        call(File::open(place.path("d")).unwrap().as_fd(), Call::Hello)
    else {
        panic!()
    };
    for length in [1, MESSAGE_BYTES - 1, MESSAGE_BYTES, MESSAGE_BYTES + 1, 100_000] {
        let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
        net::connect(&socket, &SocketAddrUnix::new_abstract_name(&socket_name(id)).unwrap())
            .unwrap();
        let mut message = SocketRequest::Stats { ticket }.encode().to_vec();
        message.resize(length, 0);
        net::send(&socket, &message, SendFlags::empty()).unwrap();
        assert_eq!(
            net::recv(&socket, &mut [0; 1], RecvFlags::empty()).unwrap().0,
            usize::from(length == MESSAGE_BYTES)
        );
    }
    daemon.stop();
}
