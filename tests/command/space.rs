//! Holes, and space that is allocated but unwritten.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use crate::see;
use crate::support::*;

fn programmed_bytes(report: &serde_json::Value) -> u64 {
    let each = report["controller_counters"]["programmed_bytes"].as_array().unwrap();
    each.iter().map(|bytes| bytes.as_u64().unwrap()).sum()
}

#[test]
fn fallocate_of_a_gibibyte_zeroes_nothing_and_takes_a_few_thousand_cycles() {
    let place = Place::formatted("2G");
    succeed(&mut place.run(&["fallocate", "-l", "1G", "d/f"]));
    let report = place.report();
    assert_eq!(count(&report, "counters/zeroed_bytes"), 0);
    assert!(count(&report, "device_cycles") < 8000, "{report}");
    assert!(count(&report, "free_bytes") < 1 << 30);
}

#[test]
fn one_put_of_rocksdb_programs_under_3_mib() {
    let place = Place::formatted("1G");
    succeed(&mut place.run(&["ldb", "--db=d/db", "--create_if_missing", "put", "key", "value"]));
    assert!(programmed_bytes(&place.report()) < 3 << 20, "{}", place.report());
    assert_eq!(succeed(&mut place.run(&["ldb", "--db=d/db", "get", "key"])), "value\n");
}

#[test]
fn unwritten_space_never_shows_an_earlier_owners_data() {
    let place = Place::formatted("16M");
    let script = "cat /dev/urandom > d/old; rm d/old; fallocate -l 12M d/f; cmp -n 12M d/f /dev/zero
        for at in 5 1000 2000; do printf '\\0' | dd of=d/f bs=4097 seek=$at conv=notrunc status=none; done";
    succeed(&mut place.run_on("model", &["sh", "-c", script]));
    for line in ["cmp -n 12M d/f /dev/zero", "env -i cmp -n 12M d/f /dev/zero"] {
        succeed(&mut place.run_on("model", &line.split(' ').collect::<Vec<_>>()));
    }
    succeed(&mut place.moneta(&["check", "a.img"]));
}

#[test]
fn unwritten_space_counts_as_blocks_but_not_as_data() {
    same_as_host_on("model", |dir| {
        let file = create(dir.join("f"));
        fallocate(&file, FallocateFlags::empty(), 0, 4 << 20).unwrap();
        see!((file.metadata().unwrap().blocks(), seek(&file, SeekFrom::Data(0))));
        file.write_all_at(&[1; 1 << 20], 1 << 20).and_then(|()| file.sync_all()).unwrap();
        see!(seek(&file, SeekFrom::Data(0)));
        fallocate(&file, FallocateFlags::ZERO_RANGE, (1 << 20) + 100, 500_000).unwrap();
        see!((
            file.metadata().unwrap().blocks() >= 8192,
            digest(&std::fs::read(dir.join("f")).unwrap())
        ));
    });
}

#[test]
fn a_hole_is_read_by_the_library_until_another_process_fills_it() {
    if let Some(dir) = child_dir() {
        create(dir.join("f")).set_len(1 << 30).unwrap();
        let (file, mut page) = (File::open(dir.join("f")).unwrap(), [7; 4096]);
        for index in (0..1000).rev() {
            file.read_exact_at(&mut page, index << 20).unwrap();
            assert!(page == [0; 4096]);
        }
        for (at, is_direct) in [(5 << 20, true), (9 << 20, false)] {
            file.read_exact_at(&mut page, at - 4000).unwrap();
            in_fork(|| match (create(dir.join("f")), is_direct) {
                (other, true) => other.write_all_at(b"filled", at).unwrap(),
                (other, false) => assert_eq!(rustix::io::pwrite(other, b"filled", at), Ok(6)),
            });
            page.fill(7);
            file.read_exact_at(&mut page, at - 4000).unwrap();
            assert!(page[..4000] == [0; 4000] && page[4000..].starts_with(b"filled\0"));
        }
        return;
    }
    let place = Place::formatted("16M");
    succeed(in_child(place.run_on("model", &[]).args(this_test()), &place.path("d")));
    let report = place.report();
    assert_eq!((paths(&report), count(&report, "hole_reads")), ((1004, 1, 0, 1), 1002));
    assert!(count(&report, "daemon_calls") < 20, "{report}");
}
