//! Debian's programs, unmodified.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::*;

#[test]
fn sqlite_goes_direct_and_its_rows_survive_a_restart() {
    let place = Place::bare();
    let script = "CREATE TABLE t(id INTEGER PRIMARY KEY, body TEXT);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 10000)
            INSERT INTO t SELECT i, hex(randomblob(16)) FROM n;
        UPDATE t SET body = 'changed' WHERE id % 500 = 0;
        PRAGMA shrink_memory; PRAGMA integrity_check; SELECT * FROM t;";
    let printed = succeed(&mut place.run(&["sqlite3", "-bail", "d/t.db", script]));
    let rows = printed.strip_prefix("ok\n").unwrap();
    assert_eq!(rows.lines().count(), 10_000);
    let (direct_reads, direct_writes, kernel_reads, kernel_writes) = paths(&place.report());
    assert!(
        direct_reads > 50
            && direct_writes > 50
            && direct_reads + direct_writes >= 9 * (kernel_reads + kernel_writes)
    );
    assert!(!place.is_mounted());

    let daemon = place.serve();
    assert!(succeed(&mut place.command("sqlite3", &["d/t.db", "SELECT * FROM t"])) == rows);
    assert!(matches!(paths(&place.stats()), (0, 0, 50.., 0)));
    daemon.stop();
}

#[test]
fn sqlite_works_with_a_write_ahead_log() {
    let place = Place::formatted("64M");
    let script = "PRAGMA journal_mode = WAL; CREATE TABLE t(x); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2);
        PRAGMA wal_checkpoint(TRUNCATE); SELECT sum(x) FROM t; PRAGMA integrity_check;";
    assert_eq!(
        succeed(&mut place.run(&["sqlite3", "-bail", "d/t.db", script])),
        "wal\n0|0|0\n3\nok\n"
    );
    assert!(matches!(paths(&place.report()), (1.., 10.., ..)));
}

#[test]
fn fio_verifies_its_data_with_every_form_of_call() {
    let place = Place::formatted("64M");
    let daemon = place.serve();
    for job in [
        "--ioengine=psync --bs=4k",
        "--ioengine=sync --bsrange=600-40000 --bs_unaligned --fallocate=none",
        "--ioengine=vsync --bs=4k --iodepth=4 --iodepth_batch=4",
        "--ioengine=pvsync --bs=16k --numjobs=3",
        "--ioengine=pvsync2 --bs=16k --numjobs=3 --thread",
    ] {
        let line = format!(
            "fio --name=j --directory=d --size=256k --rw=randwrite --verify=crc32c --verify_fatal=1 --unlink=1 {job}"
        );
        succeed(&mut place.run(&line.split(' ').collect::<Vec<_>>()));
        assert!(
            matches!(paths(&place.report()), (8.., 8.., 0, 0)),
            "{job}: {:?}",
            paths(&place.report())
        );
    }
    daemon.stop();
}

#[test]
fn a_loop_of_pread_makes_no_system_call_for_each_read() {
    const READS: u64 = 2000;
    if let Some(dir) = child_dir() {
        let file = fs::File::open(dir.join("f")).unwrap();
        return (0..READS)
            .for_each(|index| file.read_exact_at(&mut [0; 512], index % 100 * 600).unwrap());
    }
    let place = Place::formatted("64M");
    let daemon = place.serve();
    fs::write(place.path("d/f"), pattern(1, 64 << 10)).unwrap();
    let (strace, test) = ("strace -f -c -U calls,name -o calls.txt".split(' '), this_test());
    let line: Vec<&str> = strace.chain(test.iter().map(String::as_str)).collect();
    // The loader would search each of the folders that Cargo lists.
    succeed(in_child(&mut place.run(&line), &place.path("d")).env_remove("LD_LIBRARY_PATH"));
    assert_eq!(paths(&place.report()), (READS, 0, 0, 0));

    // Starting takes about 200. A thread that loses its core for long needs a call or two more.
    let table = fs::read_to_string(place.path("calls.txt")).unwrap();
    let total: u64 =
        table.lines().last().unwrap().trim().strip_suffix(" total").unwrap().parse().unwrap();
    assert!(total < READS / 4, "{table}");
    daemon.stop();
}

#[test]
fn shell_redirections_and_the_usual_tools_see_one_file() {
    let place = Place::formatted("64M");
    let script = "set -e; cd d; seq 3000 > ../numbers
        dd if=../numbers of=a bs=1000 status=none; cat < a > b; (echo x; echo y) >> b; cp b c; tar cf t.tar a c
        mkdir out; tar xf t.tar -C out; cmp a ../numbers; cmp out/c b; tail -n 3 out/c
        cp /bin/true mine; ./mine";
    assert_eq!(succeed(&mut place.run(&["sh", "-c", script])), "3000\nx\ny\n");
    assert!(matches!(paths(&place.report()), (3.., 14.., _, 2..)));
}
