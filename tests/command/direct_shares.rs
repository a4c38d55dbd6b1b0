//! Programs that once stayed on the kernel's path. Each script checks its own results.

use crate::support::*;

fn share(program: &str, script: &str) -> f64 {
    let place = Place::formatted("1G");
    succeed(&mut place.run_on("model", &["bash", "-ec", script]));
    direct_share(program, &place.report())
}

#[test]
fn redis_appends_directly_and_reads_its_log_back() {
    let script = "serve() {
            redis-server --port 0 --unixsocket $PWD/socket --dir d --appendonly yes --appendfsync always >/dev/null &
            for _ in $(seq 1200); do [[ $(redis-cli -s socket ping 2>&1) == PONG ]] && break; sleep 0.05; done
        }
        trap 'kill -9 $!' EXIT
        serve; redis-cli -s socket -r 500 incr counter >/dev/null; kill -9 $!; wait $! || true
        serve; [[ $(redis-cli -s socket get counter) == 500 ]]";
    assert!(share("Redis", script) >= 0.95);
}

#[test]
fn a_shell_appends_directly() {
    let script = "for line in $(seq 200); do echo $line >> d/log; done; seq 200 | cmp - d/log";
    assert!(share("a shell's >>", script) >= 0.95);
}

#[test]
fn numpy_saves_and_loads_directly() {
    let script = "/usr/bin/python3 -c 'import numpy
for rows in (10, 1000, 1000000):
    data = numpy.arange(rows); numpy.save(\"d/a\", data); assert (numpy.load(\"d/a.npy\") == data).all()'";
    assert!(share("numpy", script) >= 0.9);
}

#[test]
fn sort_spills_directly() {
    let script =
        "seq 200000 | shuf > d/in; sort -n -S 1M -T d d/in -o d/out; seq 200000 | cmp - d/out";
    assert!(share("sort", script) >= 0.9);
}

#[test]
fn node_goes_direct_on_a_number_that_it_has_used_before() {
    let script = r#"node -e 'const fs = require("fs"), page = Buffer.alloc(4096);
        fs.readFileSync("/etc/passwd");
        const fd = fs.openSync("d/f", "w+");
        for (let i = 0; i < 200; i++) fs.writeSync(fd, page.fill(i), 0, 4096, i * 4096);
        for (let i = 0; i < 200; i++) if (fs.readSync(fd, page, 0, 4096, i * 4096) != 4096 || page[9] != i) process.exit(1);'"#;
    assert!(share("Node.js", script) >= 0.95);
}

#[test]
fn qemu_goes_direct_with_native_asynchronous_io() {
    let script = "qemu-img create -q -f raw -o preallocation=falloc d/i 8M
        qemu-img bench -q -f raw -i native -t none -c 2048 -w --pattern 7 d/i
        qemu-img bench -q -f raw -i native -t none -c 2048 d/i
        qemu-io -f raw -i native -t none -c 'read -P 7 0 4M' -c 'read -P 7 4M 4M' d/i";
    assert!(share("qemu-img bench", script) >= 0.9);
}

#[test]
fn ioping_reads_what_it_wrote_by_raw_asynchronous_calls() {
    let place = Place::formatted("64M");
    let said = succeed(&mut place.run_on("model", &["ioping", "-ADq", "-c10", "-i0", "d"]));
    assert!(said.contains("9 requests completed"), "{said}");
    assert!(matches!(paths(&place.report()), (0, 1.., 10, 0)));
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn db_bench_reads_5000_tables_directly() {
    // On a busy machine two memory tables may be flushed as one file, so there are over 10,000.
    let options = "--db=d/db --num=1300000 --value_size=500 --disable_auto_compactions --level0_slowdown_writes_trigger=99999 --level0_stop_writes_trigger=99999";
    let place = Place::formatted("1G");
    for work in [
        "--benchmarks=fillseq --write_buffer_size=65536 --disable_wal; [[ $(ls d/db/*.sst | wc -l) -ge 5000 ]]",
        "--benchmarks=readrandom --use_existing_db --reads=20000 --cache_size=0 | grep '(20000 of 20000 found)'",
    ] {
        let script = format!("ulimit -n 12000; db_bench {options} {work}");
        succeed(&mut place.run_on("model", &["bash", "-ec", &script]));
    }
    assert!(direct_share("db_bench", &place.report()) >= 0.95);
}
