//! `moneta check`, and images that are damaged, newer, or from an earlier release.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;

use moneta_image::Image;
use rustix::process::Signal;

use crate::support::*;

/// Format 1, with every kind of record and moved gaps. Its daemon was killed.
fn with_format_1() -> Place {
    let place = Place::bare();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.img.gz");
    succeed(
        place.command("gzip", &["-dc", fixture]).stdout(File::create(place.path("a.img")).unwrap()),
    );
    place
}

fn check(place: &Place) -> String {
    succeed(&mut place.moneta(&["check", "a.img"]))
}

#[test]
fn an_image_of_format_1_opens_whole_on_each_back_end() {
    for backend in ["rtl", "model"] {
        let place = with_format_1();
        let image = Image::open(&place.path("a.img")).unwrap();
        assert!((0..8).any(|controller| image.start_gap(controller).unwrap().moves > 0));
        drop(image);
        let said = check(&place);
        assert!(
            said.contains("consistent; 8 files") && said.contains("without a name, to remove: 1"),
            "{said}"
        );

        let daemon = place.serve_with(&["--backend", backend]);
        let path = |name: &str| place.path("d").join(name);
        let mut numbers: Vec<u8> =
            (1..=20_000).flat_map(|number| format!("{number}\n").into_bytes()).collect();
        numbers[4096..12_288].fill(0);
        assert!(["hard", "soft"].iter().all(|name| fs::read(path(name)).unwrap() == numbers));
        assert_eq!(fs::read_to_string(path("worn")).unwrap(), "y\n".repeat(3200));
        assert_eq!(fs::read_to_string(path("late")).unwrap(), "after the last clean stop\n");
        let (worn, mut end) = (fs::metadata(path("worn")).unwrap(), [0; 5]);
        assert_eq!(
            (worn.uid(), worn.gid(), worn.mode(), worn.mtime_nsec()),
            (1000, 100, 0o100_640, 500_000_000)
        );
        File::open(path("sparse")).unwrap().read_exact_at(&mut end, (1 << 30) - 2).unwrap();
        assert_eq!(&end, b"\0\0end");
        assert_eq!(
            succeed(&mut place.command("ls", &["-F", "d"])),
            "folder/\nhard\nlate\npipe|\nsoft@\nsparse\nworn\n"
        );
        refuse(&mut place.moneta(&["check", "a.img"]), &["a.img is in use"]);
        daemon.stop();
        assert_eq!(check(&place).lines().count(), 1);
    }
}

#[test]
fn check_needs_only_the_right_to_read() {
    let place = with_format_1().shared();
    fs::set_permissions(place.path("a.img"), Permissions::from_mode(0o444)).unwrap();
    succeed(place.command("./moneta", &["check", "a.img"]).uid(NOBODY).gid(NOBODY));
    refuse(&mut place.moneta(&["check", "missing.img"]), &["does not exist"]);
    refuse(&mut place.moneta(&["check", "/dev/zero"]), &["not a regular file"]);
}

fn flip_in_array(path: &Path, addresses: &[u64], bits: u8) {
    let mut image = Image::open(path).unwrap();
    for &at in addresses {
        image.write_array(at, &[image.read_array(at..at + 1).unwrap()[0] ^ bits]).unwrap();
    }
}

#[test]
fn a_wrong_bit_in_a_magic_or_a_version_is_damage_and_the_other_superblock_mends_it() {
    for at in [0, 8, 8192, 8192 + 15] {
        let place = Place::formatted("4M");
        flip_in_array(&place.path("a.img"), &[at], 2);
        refuse(&mut place.moneta(&["check", "a.img"]), &["one copy of the superblock is damaged"]);
        place.serve().stop();
        check(&place);
    }
    let damaged = "its raw header fails its checksum";
    for (addresses, words) in [(&[0][..], damaged), (&[8], damaged), (&[8, 24], "format version 3")]
    {
        let place = Place::bare();
        succeed(&mut place.moneta(&["format", "a.img", "--raw", "--size", "4M"]));
        flip_in_array(&place.path("a.img"), addresses, 2);
        for command in ["check a.img", "serve a.img d", "export a.img --nbd nbd"] {
            refuse(place.moneta(&[]).args(command.split(' ')), &[words]);
        }
    }
}

#[test]
fn damage_to_what_a_killed_daemon_had_synced_is_refused() {
    let place = Place::formatted("4M");
    let daemon = place.serve();
    create(place.path("d/precious")).sync_all().unwrap();
    daemon.end_with(Signal::KILL);
    assert!(check(&place).contains("consistent; 1 files"));

    let path = place.path("a.img");
    let log = Image::open(&path).unwrap().read_array(0..5 * 4096).unwrap();
    let name = log.windows(8).position(|bytes| bytes == b"precious").unwrap();
    flip_in_array(&path, &[name as u64], 0xff);
    let before = fs::read(&path).unwrap();
    refuse(&mut place.moneta(&["check", "a.img"]), &["which had been synced"]);
    refuse(&mut place.moneta(&["serve", "a.img", "d"]), &["which had been synced"]);
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn a_damaged_or_newer_image_is_refused_and_never_written() {
    type Damage = fn(&Path);
    fn in_file(path: &Path, offset: u64, byte: u8) {
        create(path).write_all_at(&[byte], offset).unwrap();
    }
    let cases: [(Damage, &str); 13] = [
        (|path| create(path).set_len(3 << 20).unwrap(), "its length is not what its header says"),
        (|path| create(path).set_len(15).unwrap(), "it ends inside its header"),
        (|path| create(path).set_len(0).unwrap(), "not a Moneta image"),
        (|path| in_file(path, 12, 9), "its header fails its checksum"),
        (|path| in_file(path, 0, b'L'), "its header fails its checksum"),
        (|path| in_file(path, 8, 3), "its header fails its checksum"),
        // A newer version has another checksum too.
        (|path| [8, 20].into_iter().for_each(|at| in_file(path, at, 2)), "format version 2"),
        (|path| in_file(path, 66 * 8192 + 800, 1), "wear-levelling records"),
        (|path| flip_in_array(path, &[8, 64], 2), "format version 3"),
        (|path| flip_in_array(path, &[0, 8192], 2), "neither superblock is valid"),
        (|path| flip_in_array(path, &[8, 8192 + 8], 4), "neither superblock is valid"),
        (|path| flip_in_array(path, &[50, 8192 + 50], 1), "neither superblock is valid"),
        (
            |path| flip_in_array(path, &[4 * 4096 + 100, 68 * 4096 + 100], 1),
            "its log fails its checksum",
        ),
    ];
    for (damage, words) in cases {
        let place = with_format_1();
        damage(&place.path("a.img"));
        let before = fs::read(place.path("a.img")).unwrap();
        refuse(&mut place.moneta(&["check", "a.img"]), &["a.img", words]);
        for backend in ["rtl", "model"] {
            refuse(
                &mut place.moneta(&["serve", "a.img", "d", "--backend", backend]),
                &["a.img", words],
            );
        }
        assert!(fs::read(place.path("a.img")).unwrap() == before && !place.is_mounted(), "{words}");
    }
}
