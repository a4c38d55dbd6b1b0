//! Debian's databases, unmodified.

use std::os::unix::process::CommandExt;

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

fn sqlite_with_three_writers(backend: &str, transfers: u32) {
    let place = Place::formatted("64M");
    let daemon = place.serve_with(&["--backend", backend]);
    for mode in ["delete", "wal"] {
        // The writer in the middle has no library.
        let script = format!(
            r#"sqlite3 d/{mode} 'PRAGMA journal_mode = {mode}; CREATE TABLE log(x); CREATE TABLE account(money, padding);
                INSERT INTO account SELECT 100, zeroblob(500) FROM generate_series(1, 100)'
            write() {{
                {{ echo .timeout 100000; seq {transfers} | sed 's/.*/BEGIN IMMEDIATE; INSERT INTO log VALUES (&); \
                    UPDATE account SET money = money + 7 WHERE rowid = 1 + & * 13 % 100; \
                    UPDATE account SET money = money - 7 WHERE rowid = 1 + & * 31 % 100; COMMIT;/'; }} | "$@" sqlite3 -bail d/{mode}
            }}
            write & one=$!; write env -u LD_PRELOAD & two=$!; write; wait $one; wait $two
            sqlite3 d/{mode} 'PRAGMA integrity_check; SELECT sum(money) FROM account; SELECT count(*) FROM log'"#
        );
        let said = succeed(&mut place.run(&["sh", "-ec", &script]));
        assert_eq!(said, format!("{mode}\nok\n10000\n{}\n", 3 * transfers));
        assert!(
            direct_share(
                &format!("SQLite, {mode}, one writer of three without the library"),
                &place.report()
            ) > 0.5
        );
    }
    daemon.stop();
}

#[test]
fn sqlite_serves_concurrent_writers_on_the_model() {
    sqlite_with_three_writers("model", 200);
}

#[test]
fn sqlite_serves_concurrent_writers_on_the_gateware() {
    sqlite_with_three_writers("rtl", 10);
}

#[test]
fn postgres_recovers_from_a_kill_under_load() {
    let script = r#"PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1):$PATH
        export PGDATA=$PWD/d/pg PGHOST=$PWD/home PGDATABASE=postgres PGOPTIONS=--statement_timeout=600s
        start() { pg_ctl -s -w -t 120 -l home/log -o "-k $PGHOST -h '' -c shared_buffers=4MB" start; }
        trap 'pg_ctl -s -m immediate stop 2> /dev/null || true' EXIT
        initdb -A trust > /dev/null; start
        pgbench -q -i -s 1 2> /dev/null; pgbench -c 4 -t 50 > /dev/null
        pgbench -n -c 4 -T 600 > /dev/null 2>&1 &
        committed=1000
        psql -qc "DO 'BEGIN WHILE (SELECT count(*) FROM pgbench_history) < $committed LOOP
            PERFORM pg_sleep(0.1); END LOOP; END'"

        server=$(head -n 1 $PGDATA/postmaster.pid)
        kill -STOP $server; all="$server $(cat /proc/$server/task/$server/children)"; kill -KILL $all 2> /dev/null || true; wait
        for process in $all; do while [ -e /proc/$process ]; do sleep 0.1; done; done

        start; grep -c 'redo done' home/log
        psql -Atc "SELECT count(*) >= $committed, sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts) FROM pgbench_history"
        pg_amcheck --install-missing --heapallindexed --parent-check; pg_ctl -s -w stop"#;
    let place = Place::formatted("1G").shared();
    let daemon = place.serve_with(&["--backend", "model"]);
    ["home", "d/pg"].into_iter().for_each(|name| place.home(name, NOBODY));
    let arguments = ["run", "--dir", "d", "--report", "home/r.json", "--", "sh", "-ec", script];
    let mut command = place.command("./moneta", &arguments);
    command.uid(NOBODY).gid(NOBODY).env_clear().env("PATH", "/usr/bin:/bin");
    assert_eq!(succeed(&mut command), "1\nt|t\n");
    let report =
        serde_json::from_slice(&std::fs::read(place.path("home/r.json")).unwrap()).unwrap();
    assert!(direct_share("PostgreSQL", &report) >= 0.9);
    daemon.stop();
}

/// The benchmark ends with each database's own check of its files.
fn bench_apps(only: &str, least_direct_pct: f64) {
    let place = Place::bare();
    let arguments =
        ["bench", "apps", "--only", only, "--rows=100000", "--seconds=1", "--rounds=1", "--json"];
    let report: serde_json::Value =
        serde_json::from_str(&succeed(&mut place.moneta(&arguments))).unwrap();
    assert_eq!(report["not_run"], serde_json::json!([]));
    for name in only.split(',') {
        let figure = |key| report["apps"][name][key].as_f64().unwrap();
        assert!(figure("direct_pct") >= least_direct_pct && figure("library") > 0.0, "{report}");
    }
}

#[test]
fn berkeley_db_updates_go_direct() {
    bench_apps("bdb-btree", 95.0);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn the_other_workloads_of_the_benchmark_run() {
    bench_apps("bdb-hash,sqlite-wal", 95.0);
    bench_apps("sqlite-rollback,postgres-simple,postgres-update,postgres-complex", 90.0);
    bench_apps("mariadb-simple,mariadb-update,mariadb-complex", 20.0);
}
