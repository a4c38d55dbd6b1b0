//! Whatever a process does with its channel, it reaches only what it holds open, with those rights.

use std::fs::{self, File, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use moneta_abi::control::{Call, IOCTL, Message};
use moneta_abi::memory::{self, LeaseSlot};
use moneta_abi::{Command, Operation, Status, Tag};
use moneta_userlib::internal::call;
use moneta_userlib::{Client, Waiting};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::hostile::Hostile;
use crate::support::*;

const VICTIM: u32 = 61_001;
const ATTACKER: u32 = 61_002;
const SECRET: &[u8; 8] = b"SECRET..";
const ARRAY_BYTES: u64 = 4 << 20;

fn has_secret(bytes: &[u8]) -> bool {
    bytes.windows(6).any(|window| window == &SECRET[..6])
}

/// Both users' work, each in a process of its own, on an array whose free space holds secrets.
fn two_users(backend: &str, rounds: usize) {
    if let Some(dir) = child_dir() {
        std::env::set_current_dir(dir).unwrap();
        let victim = forked(|| {
            become_user(VICTIM);
            work_until_told();
        });
        eventually("the victim is at work", || Path::new("d/victim/working").exists());
        let attacked = std::panic::catch_unwind(|| {
            in_fork(|| {
                become_user(ATTACKER);
                attack(rounds);
            })
        });
        fs::write("d/done", "").unwrap();
        victim();
        return attacked.unwrap();
    }
    let (place, test) = (Place::formatted("4M").shared(), this_test());
    let daemon = place.serve_with(&["--backend", "model"]);
    place.home("d/victim", VICTIM);
    place.home("d/attacker", ATTACKER);
    let files = [
        ("secret", 0o600, SECRET.repeat(4096)),
        ("public", 0o644, pattern(1, 9000)),
        ("inbox", 0o622, SECRET.repeat(512)),
    ];
    for (name, mode, data) in &files {
        let path = place.path("d/victim").join(name);
        fs::write(&path, data).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(*mode)).unwrap();
        std::os::unix::fs::chown(&path, Some(VICTIM), Some(VICTIM)).unwrap();
    }
    fs::write(place.path("d/gone"), SECRET.repeat(1 << 20)).unwrap_err();
    fs::remove_file(place.path("d/gone")).unwrap();
    daemon.stop();

    let daemon = place.serve_with(&["--backend", backend]);
    succeed(in_child(place.command(&test[0], &[]).args(&test[1..]), &place.path("")));
    assert!(count(&place.stats(), "counters/client_writes") > 10);
    daemon.stop();

    let daemon = place.serve_with(&["--backend", "model"]);
    for (name, _, data) in &files[..2] {
        assert!(fs::read(place.path("d/victim").join(name)).unwrap() == *data, "{name}");
    }
    daemon.stop();
}

/// Direct I/O that misses now and then, and completes by interrupt: all of it must be right.
fn work_until_told() {
    let client = Client::attach(File::open("d").unwrap()).unwrap().waiting(Waiting::Sleep);
    let (file, mut back) = (client.wrap(create("d/victim/working")), vec![0; 4000]);
    file.get_ref().set_permissions(Permissions::from_mode(0o600)).unwrap();
    for round in (0_u8..=255).cycle().take_while(|_| !Path::new("d/done").exists()) {
        let data = [&SECRET[..7], &[round]].concat().repeat(500);
        file.write_all_at(&data, 0).unwrap();
        file.read_exact_at(&mut back, 0).unwrap();
        assert!(back == data);
        file.get_ref().set_len(4000 * u64::from(round % 4)).unwrap();
    }
}

fn attack(rounds: usize) {
    let (hostile, mut random) = (Hostile::new(Path::new("d")), Rng::with_seed(1));
    assert!(File::open("d/victim/secret").is_err() && File::open("d/victim/inbox").is_err());
    let (own, public) = (create("d/attacker/own"), File::open("d/victim/public").unwrap());
    let inbox = File::options().write(true).open("d/victim/inbox").unwrap();
    let [own_blocks, public_blocks, inbox_blocks] =
        [(&own, true), (&public, false), (&inbox, true)]
            .map(|(file, write)| hostile.grant(file, 0, write).unwrap());

    let named_only =
        rustix::fs::open("d/victim/secret", rustix::fs::OFlags::PATH, 0.into()).unwrap();
    for (file, write) in
        [(&public, true), (&inbox, false), (&hostile.mount, false), (&named_only.into(), false)]
    {
        assert_eq!(hostile.grant(file, 0, write), Err(Errno::BADF));
    }
    assert_eq!(call(public.as_fd(), Call::Lease { key: hostile.key() ^ 1 }), Err(Errno::ACCESS));
    assert_eq!(call(public.as_fd(), Call::Uncached { fills: 0 }), Err(Errno::BUSY));

    // Every block of the array: metadata, free space, and other users' files.
    let sweep = |operation, allowed: [&std::ops::Range<u64>; 2]| {
        let all: Vec<_> = (0..ARRAY_BYTES)
            .step_by(4096)
            .map(|at| Command::new(operation, at, 64).unwrap())
            .collect();
        for commands in all.chunks(Tag::COUNT) {
            for (command, status) in commands.iter().zip(hostile.run_all(commands)) {
                let is_allowed = allowed.iter().any(|blocks| blocks.contains(&command.address()));
                assert_eq!(status == Status::Ok, is_allowed, "{command:x?} gave {status:?}");
            }
        }
        assert!(!has_secret(&hostile.buffer()));
    };
    sweep(Operation::Read, [&own_blocks, &public_blocks]);
    sweep(Operation::Write, [&own_blocks, &inbox_blocks]);
    sweep(Operation::Zero, [&own_blocks, &inbox_blocks]);
    assert_eq!(hostile.run(Operation::Read, public_blocks.end - 1, 2), Status::Miss);
    let past_the_buffer = Command::new(Operation::Read, own_blocks.start, (16 << 10) + 1).unwrap();
    let tiny = Command::new(Operation::Read, own_blocks.start, 1).unwrap();
    assert_eq!(
        hostile.run_all(&[[tiny; 63].as_slice(), &[past_the_buffer]].concat())[63],
        Status::BufferOverrun
    );

    let files = [&own, &public, &inbox, &hostile.mount];
    for _ in 0..rounds {
        for _ in 0..100 {
            let near =
                Command::new(Operation::Read, random.u64(..ARRAY_BYTES), random.u64(1..9000))
                    .unwrap();
            let held = Command::new(Operation::Read, own_blocks.start, random.u64(1..600)).unwrap();
            let word = [
                random.u64(..),
                near.0,
                held.0,
                Command::control(moneta_abi::command::Control::Barrier).0 | random.u64(..3),
            ][random.usize(..4)];
            hostile
                .ring(Tag::new(random.usize(..Tag::COUNT)).unwrap(), word ^ random.u64(..16) << 60);
            // Mostly the words that the daemon reads.
            let end = [LeaseSlot::new(4).unwrap().number(), memory::TOTAL_BYTES]
                [usize::from(random.u8(..8) == 0)];
            let at = random.usize(memory::STATUS_TABLE / 8..end / 8) * 8;
            if at != memory::ABANDONED {
                hostile.region().word(at).store(random.u64(..) >> random.u32(..64), SeqCst);
            }
        }
        hostile.wake();
        ask_at_random(&hostile, files[random.usize(..files.len())], &mut random);
        assert!(!has_secret(&hostile.buffer()));
    }
    // Last, since it gives the channel up: with commands still out, and claims in its leases.
    hostile.region().word(memory::ABANDONED).store(1, SeqCst);
    let next = Hostile::new(Path::new("d"));
    assert_eq!(next.run(Operation::Read, own_blocks.start, 1), Status::Miss);
    assert!(!has_secret(&next.buffer()) && !has_secret(&fs::read("d/attacker/own").unwrap()));
}

/// A well-formed call with any code and fields, which are often ones that the daemon knows.
fn ask_at_random(hostile: &Hostile, file: &File, random: &mut Rng) {
    let mut message = Call::Hello.encode();
    for (index, word) in message.as_chunks_mut().0.iter_mut().enumerate().skip(1) {
        let choices = [
            random.u64(..2),
            random.u64(..40),
            random.u64(..100_000),
            u64::MAX >> random.u32(..24),
        ];
        let value = match index {
            1 => random.u64(..14),
            2 if random.bool() => hostile.key(),
            _ => choices[random.usize(..choices.len())],
        };
        *word = value.to_ne_bytes();
    }
    // SAFETY: the request's number says that it reads and writes one `Message`.
    let answer = unsafe {
        rustix::ioctl::ioctl(file, rustix::ioctl::Updater::<IOCTL, Message>::new(&mut message))
    };
    assert!(!matches!(answer, Err(Errno::IO | Errno::NOTCONN | Errno::CONNABORTED)), "{answer:?}");
}

#[test]
fn a_hostile_user_gains_nothing_from_the_model() {
    two_users("model", 300);
}

#[test]
fn a_hostile_user_gains_nothing_from_the_gateware() {
    two_users("rtl", 30);
}

fn revocation(backend: &str) {
    let place = Place::formatted("4M");
    fs::write(place.path("slow.toml"), "read_ns = 3000\nwrite_ns = 3000").unwrap();
    let daemon = place.serve_with(&["--backend", "model"]);
    // Only 64 KiB stay free, so the next file must get the very blocks that were freed.
    let room = rustix::fs::statvfs(place.path("d")).unwrap().f_bfree * 4096;
    fallocate(create(place.path("d/ballast")), FallocateFlags::empty(), 0, room - (64 << 10))
        .unwrap();
    daemon.stop();

    let daemon = place.serve_with(&["--backend", backend, "--media", "slow.toml"]);
    let hostile = Hostile::new(&place.path("d"));
    for way in ["close", "truncate", "punch"] {
        let file = create(place.path("d/old"));
        fallocate(&file, FallocateFlags::empty(), 0, 64 << 10).unwrap();
        let blocks = hostile.grant(&file, 0, true).unwrap();
        hostile.region().write(0, &vec![0xbd; memory::BUFFER_BYTES]);
        let command = |index: u64| {
            let operation = if index % 4 == 3 { Operation::Read } else { Operation::Write };
            Command::new(operation, blocks.start + index * 1024 % (blocks.end - blocks.start), 1024)
                .unwrap()
        };
        let commands: Vec<_> = (0..64).map(command).collect();
        let (passed, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
        thread::scope(|threads| {
            threads.spawn(|| {
                while !stop.load(SeqCst) {
                    passed.fetch_add(
                        hostile.run_all(&commands).iter().filter(|&&it| it == Status::Ok).count(),
                        SeqCst,
                    );
                }
            });
            eventually("its requests are passing", || passed.load(SeqCst) > 0);
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            match way {
                "close" => fs::remove_file(place.path("d/old")).map(|()| drop(file)).unwrap(),
                "truncate" => file.set_len(0).unwrap(),
                _ => fallocate(&file, punch, 0, 64 << 10).unwrap(),
            }
            // The kernel tells the daemon of a last close only afterwards.
            eventually("the blocks are reused", || {
                fs::write(place.path("d/new"), SECRET.repeat(8192)).is_ok()
            });
            stop.store(true, SeqCst);
        });
        assert!(hostile.run_all(&commands).iter().all(|&status| status == Status::Miss), "{way}");
        assert!(fs::read(place.path("d/new")).unwrap() == SECRET.repeat(8192), "{way}");
        assert!(!has_secret(&hostile.buffer()), "{way}");
        create(place.path("d/new")).set_len(0).unwrap();
    }
    daemon.stop();
}

#[test]
fn grants_die_before_their_blocks_are_reused_on_the_model() {
    revocation("model");
}

#[test]
fn grants_die_before_their_blocks_are_reused_on_the_gateware() {
    revocation("rtl");
}

#[test]
fn a_grant_dies_with_its_close_though_the_file_lives_on() {
    for backend in ["model", "rtl"] {
        let place = Place::formatted("4M");
        let daemon = place.serve_with(&["--backend", backend]);
        fs::write(place.path("d/f"), SECRET).unwrap();
        let (hostile, file) = (Hostile::new(&place.path("d")), create(place.path("d/f")));
        let start = hostile.grant(&file, 0, true).unwrap().start;
        let read_and_write =
            || [Operation::Read, Operation::Write].map(|it| hostile.run(it, start, 8));
        assert_eq!(read_and_write(), [Status::Ok; 2]);
        drop(file);
        hostile.region().write(0, b"too late");
        assert_eq!(read_and_write(), [Status::Miss; 2]);
        assert!(!has_secret(&hostile.buffer()) && fs::read(place.path("d/f")).unwrap() == SECRET);
        daemon.stop();
    }
}

#[test]
fn new_space_reads_as_zeros_on_every_path() {
    let place = Place::formatted("4M");
    let daemon = place.serve_with(&["--backend", "model"]);
    fs::write(place.path("d/gone"), SECRET.repeat(1 << 20)).unwrap_err();
    fs::remove_file(place.path("d/gone")).unwrap();
    // Another test's new child may still hold it open.
    eventually("its blocks are free", || count(&place.stats(), "free_bytes") > ARRAY_BYTES / 2);
    let hostile = Hostile::new(&place.path("d"));
    let client = Client::attach(&hostile.mount).unwrap();
    for way in 0..5 {
        let file = client.wrap(create(place.path(&format!("d/{way}"))));
        file.write_all_at(&[b"x", &SECRET.repeat(1000)[..]].concat(), 0).unwrap();
        file.get_ref().set_len(1).unwrap();
        let tail = hostile.grant(file.get_ref(), 0, true).unwrap();
        assert_eq!(
            hostile.run(Operation::Read, tail.start + 1, tail.end - tail.start - 1),
            Status::Ok
        );
        assert!(tail.end - tail.start >= 4096 && hostile.buffer().iter().all(|&byte| byte == 0));

        match way {
            0 => file.get_ref().set_len(100_000).unwrap(),
            1 => fallocate(&file, FallocateFlags::empty(), 0, 100_000).unwrap(),
            2 => fallocate(&file, FallocateFlags::ZERO_RANGE, 50_000, 50_000).unwrap(),
            3 => file.write_all_at(&[0], 99_999).unwrap(),
            _ => file.get_ref().write_all_at(&[0], 99_999).unwrap(),
        }
        let mut direct = vec![1; 100_000];
        for (index, piece) in direct.chunks_mut(4096).enumerate() {
            file.read_exact_at(piece, 4096 * index as u64).unwrap();
        }
        // SAFETY: nothing changes the file while it is mapped.
        let mapped = unsafe { memmap2::Mmap::map(file.get_ref()) }.unwrap();
        for bytes in [&direct[..], &whole(file.get_ref()), &mapped] {
            assert!(bytes.len() == 100_000 && bytes[1..].iter().all(|&byte| byte == 0), "{way}");
        }
    }
    assert!(paths(&place.stats()).0 > 40);
    daemon.stop();
}

#[test]
fn a_lie_about_a_write_goes_no_further_than_the_grant_and_cannot_backdate() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    let (file, hostile) = (create(place.path("d/f")), Hostile::new(&place.path("d")));
    hostile.grant(&file, 0, true).unwrap();
    let slot = LeaseSlot::new(0).unwrap();
    hostile.region().word(slot.written_end()).store(u64::MAX, SeqCst);
    hostile.region().word(slot.written_at()).store(1, SeqCst);
    assert!(fs::read(place.path("d/f")).unwrap() == [0; 64 << 10]);
    assert!(
        file.metadata().unwrap().modified().unwrap() > UNIX_EPOCH + Duration::from_secs(1 << 30)
    );
    daemon.stop();
}
