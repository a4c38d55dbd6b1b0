//! `moneta export`, with Debian's NBD clients and with a client that breaks the rules.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::nbd_client::*;
use crate::support::*;

pub const URI: &str = "nbd+unix:///?socket=nbd";

fn raw(size: &str) -> Place {
    let place = Place::bare();
    succeed(&mut place.moneta(&["format", "a.img", "--raw", "--size", size]));
    place
}

pub struct Exported {
    pub process: Process,
    uri: String,
    /// What it said before it served.
    pub notes: String,
}

impl Exported {
    pub fn at(place: &Place, socket: &str, options: &[&str]) -> Self {
        Self::by(place.moneta(&["export", "a.img", "--nbd", socket]).args(options))
    }

    fn by(command: &mut Command) -> Self {
        let mut process = Process::spawn(command.stderr(Stdio::piped()));
        let (mut said, mut lines) =
            (String::new(), BufReader::new(process.0.stderr.as_mut().unwrap()));
        while !said.contains("serving a.img at ") && lines.read_line(&mut said).unwrap() > 0 {}
        let (notes, uri) = said.trim().split_once("serving a.img at ").expect(&said);
        Self { uri: uri.into(), notes: notes.into(), process }
    }

    fn new(place: &Place, backend: &str) -> Self {
        Self::at(place, "nbd", &["--backend", backend])
    }

    /// Its requests, its flushes, and the most commands that were in the device.
    pub fn stop(mut self) -> (u64, u64, u64) {
        let summary = self.process.0.stderr.take().unwrap();
        self.process.stop();
        let numbers: Vec<u64> =
            std::io::read_to_string(summary).unwrap().split(' ').flat_map(str::parse).collect();
        (numbers[0], numbers[1], numbers[2])
    }
}

fn clients_see_their_data(backend: &str, mebibytes: usize) {
    let place = raw(&format!("{mebibytes}M"));
    let export = Exported::new(&place, backend);
    assert_eq!(fs::metadata(place.path("nbd")).unwrap().permissions().mode() & 0o777, 0o600);
    let info: serde_json::Value =
        serde_json::from_str(&succeed(&mut place.command("nbdinfo", &["--json", "--list", URI])))
            .unwrap();
    assert_eq!(count(&info, "exports/0/export-size"), (mebibytes as u64) << 20);
    for ability in ["can_flush", "can_fua", "can_trim", "can_zero", "can_multi_conn"] {
        assert_eq!(info["exports"][0][ability], true, "{ability}");
    }

    let job = format!(
        "--name=j --ioengine=nbd --uri={URI} --rw=randwrite --size={}k --bsrange=512-64k --iodepth=16 --verify=crc32c --verify_fatal=1",
        mebibytes * 64
    );
    succeed(place.command("fio", &[]).args(job.split(' ')));
    let mut disk = vec![0; mebibytes << 20];
    disk[70_001..][..mebibytes << 16].copy_from_slice(&pattern(1, mebibytes << 16));
    *disk.last_mut().unwrap() = 1;
    fs::write(place.path("disk"), disk).unwrap();
    succeed(
        &mut place.command("qemu-img", &["convert", "-n", "-f", "raw", "-O", "raw", "disk", URI]),
    );
    assert!(matches!(export.stop(), (10.., 1.., 8..)));
    assert!(!place.path("nbd").exists());

    assert!(succeed(&mut place.moneta(&["check", "a.img"])).contains("a raw array of"));
    let export = Exported::at(&place, "tcp:127.0.0.1:0", &["--backend", "model"]);
    succeed(
        &mut place.command("qemu-img", &["compare", "-f", "raw", "-F", "raw", "disk", &export.uri]),
    );
    export.stop();
}

#[test]
fn nbd_clients_see_their_data_on_the_model() {
    clients_see_their_data("model", 64);
}

#[test]
fn nbd_clients_see_their_data_on_the_gateware() {
    clients_see_their_data("rtl", 4);
}

#[test]
fn xfs_on_the_export_is_clean_after_a_workload() {
    // The mounts, and so the loop device, end with the namespace.
    let script = r#"PATH=$PATH:/usr/sbin; mkdir fuse xfs
        nbdfuse -P ready fuse/disk "$0" & trap 'umount -l xfs fuse 2> /dev/null || true' EXIT
        timeout 60 sh -c 'until [ -s ready ]; do sleep 0.1; done'
        mkfs.xfs -q fuse/disk; mount -o loop fuse/disk xfs
        cp -r "$1/hw" "$1/docs" xfs; rm -r xfs/hw/src/pcm
        fio --name=j --directory=xfs --size=8m --rw=randwrite --numjobs=2 --fsync=100 --verify=crc32c > /dev/null
        umount xfs; xfs_repair -n -f fuse/disk
        mount -o loop,ro fuse/disk xfs; diff -r "$1/docs" xfs/docs; umount xfs
        timeout 60 sh -c 'until umount fuse 2> /dev/null; do sleep 0.1; done'; wait $!"#;
    let place = raw("320M");
    let export = Exported::new(&place, "model");
    succeed(
        &mut place
            .command("unshare", &["--mount", "sh", "-ec", script, URI, env!("CARGO_MANIFEST_DIR")]),
    );
    assert!(matches!(export.stop(), (100.., 10.., _)));
    assert!(
        fs::metadata(place.path("a.img")).unwrap().blocks() * 512 < 100 << 20,
        "zeros stay sparse"
    );
}

#[test]
fn each_command_does_its_work() {
    let place = raw("4M");
    let export = Exported::new(&place, "rtl");
    let mut client = Rude::ready(&place);
    assert_eq!(client.ask(WRITE_FUA, 3, 9, b"123456789"), 0);
    assert_eq!(
        [client.ask(TRIM, 4, 2, b""), client.ask(ZERO, 9, 1, b""), client.ask(FLUSH, 0, 0, b"")],
        [0; 3]
    );
    assert_eq!(client.read(2, 11), b"\x001\x00\x00456\x0089\x00");

    assert_eq!(client.ask(WRITE, 1 << 20, 2 << 20, &vec![1; 2 << 20]), 0);
    drop(client);
    assert_eq!(export.stop(), (6, 2, 64));
}

#[test]
fn malformed_and_oversized_requests_get_errors_and_others_go_on() {
    const SIZE: u64 = 64 << 20;
    const TOO_MUCH: u32 = (32 << 20) + 1;
    let place = raw("64M");
    let export = Exported::new(&place, "model");
    let mut client = Rude::ready(&place);
    for (kind, offset, length, data, error) in [
        (READ, SIZE, 1, &b""[..], 22),
        (READ, u64::MAX, 2, b"", 22),
        (READ, 0, u32::MAX, b"", 22),
        (WRITE, SIZE - 1, 2, b"ab", 28),
        (WRITE, 0, TOO_MUCH, &vec![1; TOO_MUCH as usize], 22),
        (ZERO, 1, u32::MAX, b"", 28),
        (TRIM, SIZE, 1, b"", 22),
        (FLUSH, 0, 1, b"", 22),
        ((1 << 15, 1), 0, 2, b"ab", 22),
        ((0, 99), 0, 0, b"", 22),
        (WRITE, SIZE, 0, b"", 0),
    ] {
        assert_eq!(client.ask(kind, offset, length, data), error, "{kind:?} at {offset}");
    }

    let mut other = Rude::greeted(&place);
    let errors = [
        other.option(99, 0, b""),
        other.option(7, 3, b"abc"),
        other.option(7, 7, b"\0\0\0\x01x\0\0"),
        other.option(7, u32::MAX, b""),
    ];
    assert_eq!(errors, [1, 3, 6, 9].map(|code| 1 << 31 | code));
    assert!(other.is_dropped());
    for seed in 0..200 {
        let mut other = if seed % 2 == 0 { Rude::greeted(&place) } else { Rude::ready(&place) };
        other.0.write_all(&pattern(seed, 100)).unwrap();
        assert!(other.is_dropped());
    }
    // One never takes its replies, and one stops in the middle of a write.
    let (mut deaf, mut mute) = (Rude::ready(&place), Rude::ready(&place));
    (0..20).for_each(|_| deaf.send(READ, 0, 8 << 20, b""));
    mute.send(WRITE, 0, 1000, b"short");

    assert_eq!([client.read(0, 2), client.read(SIZE - 2, 2)], [[0; 2]; 2]);
    export.stop();
    assert!(deaf.is_dropped());
}

#[test]
fn the_work_of_a_client_that_has_gone_or_outstays_a_stop_is_dropped() {
    const SIZE: u32 = 4_000_000_000;
    const LAST: u64 = SIZE as u64 - 1;
    let place = raw("4G");
    // The third is more than a connection may have unanswered.
    for (trims, stays) in [(1, false), (3, false), (1, true)] {
        let export = Exported::new(&place, "rtl");
        let (mut client, mut other) = (Rude::ready(&place), Rude::ready(&place));
        assert_eq!(client.ask(WRITE, LAST, 1, b"x"), 0);
        (0..trims).for_each(|_| client.send(TRIM, 0, SIZE, b""));
        if !stays {
            client.0.shutdown(std::net::Shutdown::Both).unwrap();
            // Its place is free again only when its work has ended.
            let threads = format!("/proc/{}/task", export.process.0.id());
            eventually("one connection is left", || {
                let names = fs::read_dir(&threads).unwrap().flatten();
                let names = names.flat_map(|task| fs::read(task.path().join("comm")));
                names.filter(|name| name == b"nbd-requests\n").count() == 1
            });
        }
        assert_eq!(other.read(LAST, 1), b"x");
        export.stop();
    }
}

#[test]
fn a_refused_write_is_answered_only_after_its_payload() {
    let place = raw("4M");
    let export = Exported::new(&place, "model");
    let mut client = Rude::ready(&place);
    // Far more than the socket holds, so the server has long read the header when this returns.
    client.send(WRITE, 4 << 20, 8 << 20, &vec![1; (8 << 20) - 1]);
    assert_eq!(rustix::io::ioctl_fionread(&client.0), Ok(0));
    client.0.write_all(&[1]).unwrap();
    assert_eq!((client.reply().0, client.read(0, 1)), (28, vec![0]));
    drop(client);
    export.stop();
}

#[test]
fn writes_before_a_disconnect_are_finished_though_the_client_has_hung_up() {
    const WRITES: u32 = 2000;
    let place = raw("4M");
    for backend in ["model", "rtl"] {
        let (export, byte) = (Exported::new(&place, backend), backend.as_bytes()[0]);
        let mut client = Rude::ready(&place);
        // In one piece, since the client never reads, and the socket holds few small ones.
        let writes = (0..WRITES).map(|index| request(WRITE, u64::from(index) * 8, 8, &[byte; 8]));
        let all: Vec<Vec<u8>> = writes.chain([request(DISCONNECT, 0, 0, b"")]).collect();
        client.0.write_all(&all.concat()).unwrap();
        drop(client);
        let mut other = Rude::ready(&place);
        eventually("they are all there", || other.read(0, 8 * WRITES).iter().all(|&it| it == byte));
        drop(other);
        export.stop();
    }
}

#[test]
fn a_stop_gives_eshutdown_to_new_requests_and_to_those_that_it_cancels() {
    const SHUTDOWN: u32 = 108;
    let place = raw("4G");
    let export = Exported::new(&place, "rtl");
    let mut client = Rude::ready(&place);
    // This takes the gateware minutes. The read shows that it has begun.
    client.send(TRIM, 1, 4_000_000_000, b"");
    client.read(0, 1);
    kill_process(Pid::from_child(&export.process.0), Signal::TERM).unwrap();
    assert_eq!(client.reply(), (SHUTDOWN, 1));
    export.stop();

    let export = Exported::new(&place, "model");
    let mut client = Rude::ready(&place);
    kill_process(Pid::from_child(&export.process.0), Signal::TERM).unwrap();
    let mut errors = std::iter::repeat_with(|| client.ask(FLUSH, 0, 0, b""));
    assert_eq!(errors.find(|&error| error != 0), Some(SHUTDOWN));
    drop(client);
    export.stop();
}

#[test]
fn the_map_shows_what_was_written_and_a_trim_gives_the_space_back() {
    const MIB: u64 = 1 << 20;
    let place = raw("600M");
    // The printed URI must survive a name like this one.
    let name = "a b&c=%41#é?";
    let export = Exported::at(&place, name, &["--backend", "model"]);
    // QEMU 7.2 unescapes a URI twice.
    std::os::unix::fs::symlink(name, place.path("nbd")).unwrap();
    let qemu_io =
        |line| succeed(&mut place.command("qemu-io", &["-fraw", "-dunmap", "-c", line, URI]));
    let data = || -> Vec<(u64, u64)> {
        let map = succeed(&mut place.command("nbdinfo", &["--map", "--json", &export.uri]));
        let map: Vec<serde_json::Value> = serde_json::from_str(&map).unwrap();
        assert_eq!(map.iter().map(|extent| count(extent, "length")).sum::<u64>(), 600 * MIB);
        let data = map.iter().filter(|extent| count(extent, "type") == 0);
        data.map(|extent| (count(extent, "offset") / MIB, count(extent, "length") / MIB)).collect()
    };
    let used = || fs::metadata(place.path("a.img")).unwrap().blocks() * 512;
    assert_eq!(data(), []);
    qemu_io("write -P 7 500M 8M");
    assert_eq!(data(), [(500, 8)]);
    let before = used();
    qemu_io("discard 501M 6M");
    assert_eq!(data(), [(500, 1), (507, 1)]);
    assert!(used() < before - 5 * MIB);
    qemu_io("read -P 0 501M 6M");
    qemu_io("read -P 7 507M 1M");
    export.stop();
}

#[test]
fn a_read_only_export_needs_only_the_right_to_read() {
    let place = raw("4M").shared();
    let export = Exported::new(&place, "model");
    assert_eq!(Rude::ready(&place).ask(WRITE, 5, 4, b"kept"), 0);
    export.stop();
    fs::set_permissions(place.path("a.img"), fs::Permissions::from_mode(0o444)).unwrap();
    std::os::unix::fs::chown(place.path(""), Some(NOBODY), None).unwrap();
    for backend in ["rtl", "model"] {
        let arguments = ["export", "a.img", "--nbd", "nbd", "--read-only", "--backend", backend];
        let export = Exported::by(place.command("./moneta", &arguments).uid(NOBODY).gid(NOBODY));
        let mut client = Rude::ready(&place);
        assert_eq!((client.read(5, 4), client.ask(FLUSH, 0, 0, b"")), (b"kept".into(), 0));
        export.stop();
    }
}

#[test]
fn a_file_system_is_never_exported_for_writing_nor_a_raw_array_mounted() {
    let place = Place::formatted("4M");
    let daemon = place.serve();
    refuse(&mut place.moneta(&["export", "a.img", "--nbd", "nbd"]), &["a.img is in use"]);
    daemon.stop();
    refuse(
        &mut place.moneta(&["export", "a.img", "--nbd", "nbd"]),
        &["not a raw array", "--read-only"],
    );
    let export = Exported::at(&place, "nbd", &["--read-only"]);
    let mut client = Rude::ready(&place);
    assert_eq!([client.ask(WRITE, 0, 1, b"x"), client.ask(TRIM, 0, 1, b"")], [1, 1]);
    assert_eq!(client.read(0, 8), b"MONETAFS");
    export.stop();

    refuse(&mut raw("4M").moneta(&["serve", "a.img", "d"]), &["raw array", "moneta export"]);
}

#[test]
fn only_a_killed_exports_socket_is_replaced_and_its_writes_are_kept() {
    let place = raw("4M");
    succeed(&mut place.moneta(&["format", "b.img", "--raw", "--size", "4M"]));
    let export = Exported::new(&place, "model");
    fs::write(place.path("notes"), "mine").unwrap();
    for taken in ["nbd", "notes"] {
        refuse(
            &mut place.moneta(&["export", "b.img", "--nbd", taken]),
            &["cannot listen", "not in use"],
        );
    }
    assert_eq!(fs::read_to_string(place.path("notes")).unwrap(), "mine");
    assert_eq!(Rude::ready(&place).ask(WRITE, 5, 4, b"kept"), 0);
    export.process.end_with(Signal::KILL);

    let export = Exported::new(&place, "rtl");
    assert_eq!(Rude::ready(&place).read(5, 4), b"kept");
    export.stop();
}
