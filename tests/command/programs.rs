//! Debian's programs, unmodified.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::*;

const ENGINES: &[&str] =
    &["sync", "psync", "vsync", "pvsync", "pvsync2", "libaio", "mmap", "posixaio", "io_uring"];

fn fio(backend: &str, size: &str, engines: &[&str]) {
    let place = Place::formatted("256M");
    let daemon = place.serve_with(&["--backend", backend]);
    for &engine in engines {
        for job in [
            "--bsrange=600-40000 --bs_unaligned --numjobs=2",
            "--bs=16k --numjobs=3 --fallocate=none",
            "--bsrange=1000-5000 --bs_unaligned --numjobs=2 --thread",
        ] {
            let line = format!(
                "fio --name=j --directory=d --size={size} --rw=randwrite --verify=crc32c --verify_fatal=1 --unlink=1 --iodepth=8 --ioengine={engine} {job}"
            );
            succeed(&mut place.run(&line.split(' ').collect::<Vec<_>>()));
            let share = direct_share(&format!("fio {engine} {job}"), &place.report());
            // The last three never call a function that the library replaces.
            assert!(share == 1.0 || ["mmap", "posixaio", "io_uring"].contains(&engine), "{line}");
        }
    }
    daemon.stop();
}

#[test]
fn fio_verifies_its_data_with_every_engine_on_the_model() {
    fio("model", "2m", ENGINES);
}

#[test]
fn fio_verifies_its_data_on_the_gateware() {
    fio("rtl", "96k", &["psync", "libaio", "mmap"]);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn fio_verifies_its_data_with_every_engine_on_the_gateware() {
    fio("rtl", "96k", ENGINES);
}

/// Every kind of operation is on. Those that fill the page cache have the weight `cached`.
fn fsx(backend: &str, operations: &str, seed: &str, cached: f64) -> f64 {
    let place = Place::formatted("64M");
    let weights = format!(
        "[weights]\nread = 10\nwrite = 10\nmapread = {cached:?}\nmapwrite = {cached:?}\nsendfile = {:?}\nposix_fadvise = {0:?}
        close_open = 1\ninvalidate = {0:?}\ntruncate = 1\nfsync = 1\nfdatasync = 1\nposix_fallocate = 1\npunch_hole = 1\ncopy_file_range = 1",
        cached / 10.0
    );
    fs::write(place.path("fsx.toml"), weights).unwrap();
    let fsx = concat!(env!("CARGO_MANIFEST_DIR"), "/.tools/bin/fsx");
    let line = [fsx, "-N", operations, "-S", seed, "-f", "fsx.toml", "-P", ".", "d/f"];
    assert!(succeed(&mut place.run_on(backend, &line)).contains("A-OK"));
    direct_share(&format!("fsx, mappings at weight {cached}"), &place.report())
}

#[test]
fn fsx_passes_on_the_model() {
    assert!(fsx("model", "5000", "1", 10.0) > 0.01 && fsx("model", "5000", "2", 0.3) > 0.4);
}

#[test]
fn fsx_passes_on_the_gateware() {
    assert!(fsx("rtl", "300", "3", 1.0) > 0.1);
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn fsx_passes_100_000_operations() {
    // With seeds 2, 4 and 5 it fails on ext4 too: it allocates no bytes, and takes the EINVAL for a lack of support.
    for seed in ["1", "3", "6"] {
        assert!(
            fsx("model", "100000", seed, 10.0) > 0.01 && fsx("model", "100000", seed, 0.3) > 0.4
        );
    }
}

#[test]
fn everyday_tools_give_what_they_give_on_the_host() {
    const MAKEFILE: &str =
        "all: $(patsubst %.rs,%.gz,$(wildcard src/*.rs)) hello\n\t./hello > greeting
%.gz: %.rs\n\tgzip -n < $< > $@\nhello: hello.c\n\tcc -O -o $@ $<\n";
    const PYTHON: &str = "import dbm.dumb, mmap, os, shutil, sqlite3, zipfile
with zipfile.ZipFile('py.zip', 'w') as archive:
    for name in sorted(os.listdir('tree/src')):
        archive.writestr(zipfile.ZipInfo(name), name * 1000)
with zipfile.ZipFile('py.zip') as archive:
    archive.extractall('py')
with sqlite3.connect('py.db') as database:
    database.execute('create table t as select 42')
with dbm.dumb.open('py.dbm') as store:
    store['key'] = 'value'
shutil.copyfile('py.zip', 'py.copy')
with open('py.copy', 'r+b') as file, mmap.mmap(file.fileno(), 0) as mapping:
    mapping[:2] = os.pread(file.fileno(), 2, 100)";
    let place = Place::formatted("256M");
    let daemon = place.serve_with(&["--backend", "model"]);
    fs::create_dir_all(place.path("tree/empty")).unwrap();
    for folder in ["src", "hw", "docs"] {
        succeed(
            place
                .command("cp", &["-r", "-t", "tree"])
                .arg(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)),
        );
    }
    fs::write(place.path("tree/Makefile"), MAKEFILE).unwrap();
    fs::write(
        place.path("tree/hello.c"),
        "int puts(const char *); int main(void) { puts(\"hello\"); }",
    )
    .unwrap();
    fs::write(place.path("tree/large"), pattern(1, 3 << 20)).unwrap();
    let git = "git -c user.name=test -c user.email=test@localhost";
    let prepare = format!(
        "mkdir host; cd tree; ln -s large soft; ln large hard; truncate -s 9M sparse; git init -q; git add .; {git} commit -qm tree"
    );
    succeed(&mut place.command("sh", &["-ec", &prepare]));

    for (tool, least_share, script) in [
        ("cp -a", 0.99, "cp -a ../tree tree"),
        (
            "tar",
            0.1,
            "tar --sort=name -cSf t.tar tree; mkdir untarred; tar -xf t.tar -C untarred; tar -df t.tar; rm t.tar",
        ),
        (
            "rsync",
            0.85,
            "rsync -aHS tree/ synced; printf x 1<> synced/large; rsync -ac --no-whole-file tree/ synced",
        ),
        (
            "git",
            0.5,
            "git clone -q --no-local tree clone; git -C clone gc -q; git -C clone fsck --full --strict; rm -rf clone/.git",
        ),
        ("make", 0.1, "make -s -j3 -C tree; make -qC tree hello"),
        ("python", 0.85, "/usr/bin/python3 -c \"$2\""),
    ] {
        let script = format!("cd \"$1\"; {script}");
        succeed(&mut place.command("sh", &["-ec", &script, "sh", "host", PYTHON]));
        succeed(&mut place.run(&["sh", "-ec", &script, "sh", "d", PYTHON]));
        assert!(direct_share(tool, &place.report()) > least_share, "{tool}");
    }
    succeed(&mut place.command("diff", &["-r", "--no-dereference", "host", "d"]));
    let listing = |dir| {
        let script = "cd $0; find . -mindepth 1 ! -type d -printf '%p %m %n %s %l\\n' | sort; find untarred/*/src -type f -printf '%p %Ts\\n' | sort";
        succeed(&mut place.command("sh", &["-ec", script, dir]))
    };
    assert_eq!(listing("d"), listing("host"));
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
