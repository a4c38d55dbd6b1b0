//! One user cannot keep the daemon's channels, table or socket from another.

use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use moneta_abi::control::{Answer, Call, SocketRequest, socket_name};
use moneta_userlib::Client;
use moneta_userlib::internal::{Daemon, call};
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix,
    SocketType,
};

use crate::hostile::Hostile;
use crate::support::*;

const GREEDY: u32 = 61_002;

/// In the test's second run: does `take` as a user, in one process after another until it returns
/// false. They keep what they have taken until standard input ends.
fn hoard<T>(user: u32, take: impl Fn(usize) -> (T, bool)) {
    become_user(user);
    let (mut reader, writer) = io::pipe().unwrap();
    let mut holders = Vec::new();
    while {
        let index = holders.len();
        holders.push(forked(|| {
            let (_held, goes_on) = take(index);
            (&writer).write_all(&[goes_on.into()]).unwrap();
            io::stdin().read_to_end(&mut Vec::new()).unwrap();
        }));
        let mut goes_on = [0];
        reader.read_exact(&mut goes_on).unwrap();
        goes_on == [1]
    } {}
    println!("\nholding");
    holders.into_iter().for_each(|wait| wait());
}

struct Hoarder(Process);

impl Hoarder {
    fn start(place: &Place, user: u32) -> Self {
        let test = this_test();
        let mut command = place.command(&test[0], &[]);
        command
            .args(&test[1..])
            .env("USER_ID", user.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut process = Process::spawn(in_child(&mut command, &place.path("d")));
        let mut said = io::BufRead::lines(io::BufReader::new(process.0.stdout.as_mut().unwrap()));
        assert!(said.any(|line| line.unwrap() == "holding"));
        Self(process)
    }

    fn stop(mut self) {
        self.0.0.stdin = None;
        assert!(self.0.wait().success());
    }
}

fn user() -> u32 {
    std::env::var("USER_ID").unwrap().parse().unwrap()
}

/// The paths of another user's copy of a file.
fn copy_as_nobody(place: &Place) -> Paths {
    let script = "cd d/home; echo data > f; dd if=f status=none";
    let arguments = ["run", "--dir", "d", "--report", "d/home/r.json", "--", "sh", "-ec", script];
    assert_eq!(succeed(place.command("./moneta", &arguments).uid(NOBODY).gid(NOBODY)), "data\n");
    paths(&serde_json::from_slice(&fs::read(place.path("d/home/r.json")).unwrap()).unwrap())
}

fn served() -> (Place, Process) {
    let place = Place::formatted("64M").shared();
    let daemon = place.serve_with(&["--backend", "model", "--media", "instant"]);
    place.home("d/home", NOBODY);
    (place, daemon)
}

#[test]
fn a_user_gets_half_the_channels_and_with_none_left_programs_use_the_kernel() {
    if let Some(dir) = child_dir() {
        return hoard(user(), |_| {
            let clients = [(); 5].map(|()| Client::attach(File::open(&dir).unwrap()).ok());
            assert!(clients[4].is_none(), "a process gets at most four");
            let goes_on = clients[3].is_some();
            (clients, goes_on)
        });
    }
    let (place, daemon) = served();
    let greedy = Hoarder::start(&place, GREEDY);
    assert_eq!(count(&place.stats(), "channels_in_use"), 512);
    assert_eq!(copy_as_nobody(&place), (1, 1, 0, 0));

    let root = Hoarder::start(&place, 0);
    assert_eq!(count(&place.stats(), "channels_in_use"), 1023);
    assert!(matches!(copy_as_nobody(&place), (0, 0, 1.., 1)));
    greedy.stop();
    root.stop();
    eventually("the channels are back", || count(&place.stats(), "channels_in_use") == 0);
    daemon.stop();
}

#[test]
fn a_user_who_fills_the_table_from_many_channels_evicts_nobody_else() {
    const EXTENTS: u64 = 1200;
    if let Some(dir) = child_dir() {
        return hoard(user(), |index| {
            let (hostile, file) = (Hostile::new(&dir), File::open(dir.join("f")).unwrap());
            (0..EXTENTS - 200)
                .for_each(|extent| _ = hostile.grant(&file, 8192 * extent, false).unwrap());
            ((hostile, file), index < 16)
        });
    }
    let (place, daemon) = served();
    let file = create(place.path("d/f"));
    file.write_all_at(&vec![1; 8192 * EXTENTS as usize], 0).unwrap();
    let punch = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    (0..EXTENTS).for_each(|extent| {
        rustix::fs::fallocate(&file, punch, 8192 * extent + 4096, 4096).unwrap()
    });
    let file = Client::attach(&file).unwrap().wrap(file);
    let calls_to_read_all = || {
        let before = count(&place.stats(), "daemon_calls");
        (0..EXTENTS).for_each(|extent| file.read_exact_at(&mut [0], 8192 * extent).unwrap());
        count(&place.stats(), "daemon_calls") - before
    };
    assert!(calls_to_read_all() >= EXTENTS);
    let greedy = Hoarder::start(&place, GREEDY);
    assert!(count(&place.stats(), "table_evictions") > 1000);
    assert_eq!(calls_to_read_all(), 0);
    greedy.stop();
    daemon.stop();
}

/// Connections that say nothing, say nonsense, watch, send descriptors, or never read their answers.
fn flood(dir: &Path) -> Vec<OwnedFd> {
    let (mount, mut random) = (File::open(dir).unwrap(), fastrand::Rng::with_seed(1));
    let Ok(Answer::Daemon { daemon, ticket }) = call(mount.as_fd(), Call::Hello) else { panic!() };
    let connect = |index: usize| {
        let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
        net::connect(&socket, &SocketAddrUnix::new_abstract_name(&socket_name(daemon)).unwrap())
            .unwrap();
        let (message, times) = match index % 5 {
            _ if index < 300 => (SocketRequest::Watch { ticket }.encode().to_vec(), 1),
            0 => (pattern(index as u64, random.usize(..2000)), 1),
            1 => (
                SocketRequest::Attach { ticket: random.u64(..), preload: true }.encode().to_vec(),
                1,
            ),
            2 => (SocketRequest::Stats { ticket }.encode().to_vec(), 200),
            _ => (Vec::new(), 0),
        };
        let (descriptors, mut space) =
            ([mount.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        for _ in 0..times {
            let mut control = SendAncillaryBuffer::new(&mut space);
            if index % 7 == 6 {
                control.push(SendAncillaryMessage::ScmRights(&descriptors));
            }
            net::sendmsg(
                &socket,
                &[IoSlice::new(&message)],
                &mut control,
                SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
            )
            .ok();
        }
        socket
    };
    (0..900).map(connect).collect()
}

#[test]
fn a_flood_of_the_socket_keeps_nobody_else_out() {
    if let Some(dir) = child_dir() {
        return hoard(user(), |index| (flood(&dir), index < 1));
    }
    let (place, daemon) = served();
    let early =
        Daemon::serving(File::open(place.path("d")).unwrap().as_fd()).unwrap().connect().unwrap();
    let greedy = Hoarder::start(&place, GREEDY);
    assert_eq!(copy_as_nobody(&place), (1, 1, 0, 0));
    early.stats().unwrap();
    greedy.stop();
    daemon.stop();
}
