//! Flash as a disk: `format --raw`, `export`, `check` and `bench --ftl`.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::export::{Exported, URI};
use crate::nbd_client::*;
use crate::support::*;

const FTLS: [&str; 3] = ["page", "dftl", "fast"];

fn formatted(ftl: &str, size: &str, media: &str) -> Place {
    let place = Place::bare();
    fs::write(place.path("m.toml"), format!("preset = \"slc\"\nchannels = 2\ndies = 1\n{media}"))
        .unwrap();
    succeed(
        &mut place.moneta(&[
            "format", "a.img", "--media", "m.toml", "--raw", "--ftl", ftl, "--size", size,
        ]),
    );
    place
}

/// fio writes three quarters of the disk at a time, and verifies each pass.
fn ext4_survives(ftl: &str, passes: u64, options: &[&str]) {
    let script = r#"PATH=$PATH:/usr/sbin; mkdir fuse ext4
        nbdfuse -P ready fuse/disk "$0" & trap 'umount -l ext4 fuse 2> /dev/null || true' EXIT
        timeout 60 sh -c 'until [ -s ready ]; do sleep 0.1; done'
        mkfs.ext4 -q -b 4096 -m 0 -J size=4 fuse/disk; mount -o loop,discard fuse/disk ext4
        cp -r "$1/docs" ext4
        for pass in $(seq "$2"); do
            fio --name=j --directory=ext4 --size=24m --bs=32k --rw=randwrite --randseed="$pass" --fsync=64 \
                --verify=crc32c --verify_fatal=1 > /dev/null
            [ $((pass % 3)) != 0 ] || rm ext4/j.0.0
        done
        umount ext4
        timeout 60 sh -c 'until umount fuse 2> /dev/null; do sleep 0.1; done'; wait $!"#;
    let place = formatted(ftl, "32M", "");
    let export = Exported::at(&place, "nbd", &[&["--backend", "model"], options].concat());
    let arguments =
        ["--mount", "sh", "-ec", script, URI, env!("CARGO_MANIFEST_DIR"), &passes.to_string()];
    succeed(&mut place.command("unshare", &arguments));
    let (_, flushes, pages_read) = export.stop();
    assert!(flushes > 10 && pages_read > 0);
    let checked = succeed(&mut place.moneta(&["check", "a.img"]));
    assert!(
        checked.contains(&format!("Its {ftl} FTL has a disk of 32 MiB"))
            && checked.contains("was stopped cleanly")
    );
    let mean_erases: f64 =
        checked.split("mean ").nth(1).unwrap().split(',').next().unwrap().parse().unwrap();
    assert!(mean_erases > 0.75 * passes as f64 / 1.3 - 1.0, "{checked}");

    // Nothing of this comes from a cache: the export has been restarted.
    let export =
        Exported::at(&place, "nbd", &["--backend", "model", "--read-only", "--media", "instant"]);
    assert_eq!(export.notes, "moneta: ");
    succeed(&mut place.command("nbdcopy", &[URI, "copy"]));
    export.stop();
    let script = r#"PATH=$PATH:/usr/sbin; e2fsck -fn copy; mount -o loop,ro copy ext4; diff -r "$0/docs" ext4/docs
        fio --name=j --directory=ext4 --size=24m --bs=32k --rw=read --verify=crc32c --readonly > /dev/null; umount ext4"#;
    succeed(
        &mut place
            .command("unshare", &["--mount", "sh", "-ec", script, env!("CARGO_MANIFEST_DIR")]),
    );
}

#[test]
fn ext4_on_dftl_is_verified_and_clean_after_overwrites() {
    ext4_survives(
        "dftl",
        4,
        &["--media", "instant", "--write-buffer", "64k", "--idle-cleaning", "1ms"],
    );
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn and_on_each_ftl_after_ten_overwrites_of_the_capacity() {
    FTLS.iter().for_each(|ftl| ext4_survives(ftl, 14, &["--media", "instant"]));
}

#[test]
fn what_was_flushed_on_the_gateware_is_there_after_a_kill() {
    for ftl in FTLS {
        let place = formatted(ftl, "2M", "pages = 8");
        let (export, data) = (Exported::at(&place, "nbd", &[]), pattern(1, 9000));
        let mut client = Rude::ready(&place);
        assert_eq!(client.ask(WRITE, 100, 9000, &data), 0);
        assert_eq!([client.ask(TRIM, 2048, 4096, b""), client.ask(FLUSH, 0, 0, b"")], [0; 2]);
        export.process.end_with(Signal::KILL);
        assert!(
            succeed(&mut place.moneta(&["check", "a.img"]))
                .contains("with 6 KiB in use; it was not stopped")
        );

        let export = Exported::at(&place, "nbd", &["--backend", "model"]);
        assert!(export.notes.contains("its pages were scanned"));
        let expected = [&data[..1948], &[0; 4096], &data[6044..]].concat();
        assert!(Rude::ready(&place).read(100, 9000) == expected);
        export.stop();
    }
}

#[test]
fn a_disk_that_wears_out_refuses_writes_and_is_then_exported_read_only() {
    let place = formatted("page", "2M", "pages = 8\nendurance = 4");
    let options = ["--backend", "model", "--media", "instant"];
    let export = Exported::at(&place, "nbd", &options);
    let (mut client, data) = (Rude::ready(&place), pattern(1, 1 << 16));
    assert_eq!(client.ask(WRITE, 0, 1 << 16, &data), 0);
    let mut answers =
        (0..10_000).map(|count| client.ask(WRITE, (1 + count % 31) << 16, 1 << 16, &data));
    assert_eq!(answers.find(|&answer| answer != 0), Some(1), "EPERM");
    assert!(client.read(0, 1 << 16) == data);
    drop(client);
    export.process.stop();

    let export = Exported::at(&place, "nbd", &options);
    assert!(export.notes.contains("worn out"));
    succeed(&mut place.command("nbdinfo", &["--is", "read-only", URI]));
    assert!(Rude::ready(&place).read(0, 1 << 16) == data);
    export.stop();
}

#[test]
fn bench_goes_through_each_ftl() {
    let place = formatted("page", "2M", "pages = 8");
    for (ftl, backend) in [("page", "rtl"), ("dftl", "model"), ("fast", "model")] {
        let options = format!(
            "bench --media m.toml --rw randrw --iodepth 4 --ops 80 --json --ftl {ftl} --backend {backend}"
        );
        let report: Value =
            serde_json::from_str(&succeed(place.moneta(&[]).args(options.split(' ')))).unwrap();
        assert_eq!((count(&report, "ops"), &report["ftl"]["name"]), (80, &ftl.into()));
        assert!(
            report["ftl"]["write_amplification"].as_f64().unwrap() > 1.2
                && count(&report, "latency_ns/p50") > 130_000
        );
    }
}

#[test]
fn mistakes_are_named_and_change_nothing() {
    let place = formatted("page", "2M", "pages = 8");
    fs::write(place.path("bare.toml"), "preset = \"slc\"\nspare_bytes = 0").unwrap();
    succeed(&mut place.moneta(&["format", "open.img", "--media", "slc", "--size", "8M"]));
    let before = fs::read(place.path("open.img")).unwrap();
    for (command, said) in [
        ("format b.img --ftl dftl", "Give --raw, and --media"),
        ("format b.img --media slc --raw --ftl dtfl", "Did you mean `dftl`"),
        ("format b.img --media slc --raw --size 4M", "too few spare blocks"),
        ("format b.img --media slc --raw --spare 25", "such as 7%"),
        ("format b.img --media slc --raw --size 60G", "an image holds at most 64 GiB"),
        ("format b.img --media bare.toml --raw", "spare_bytes = 16"),
        ("export open.img --nbd nbd --backend model", "has no FTL"),
        ("bench --rw read --ftl page", "are for flash"),
        ("bench --rw read --media slc --write-buffer 1M", "Give --ftl"),
        ("bench --rw read --media slc --ftl page --bs 100", "whole sectors"),
    ] {
        refuse(place.moneta(&[]).args(command.split(' ')), &[said]);
    }
    assert!(!place.path("b.img").exists() && fs::read(place.path("open.img")).unwrap() == before);
}
