//! The command outside its checkout: alone, as Cargo installs it, and from the Debian package.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A place that other users can enter, with `home` for `NOBODY`, and the command alone in `bin`.
fn alone() -> Place {
    let place = Place::bare();
    fs::set_permissions(place.path(""), Permissions::from_mode(0o755)).unwrap();
    place.home("home", NOBODY);
    fs::create_dir(place.path("bin")).unwrap();
    place.copy_program(MONETA, "bin/moneta");
    place
}

/// Runs a line of shell as `NOBODY`, on a machine whose /dev/fuse has the usual mode and whose
/// /var/tmp is empty. The checkout is hidden.
fn as_nobody(place: &Place, line: &str) -> Command {
    let script = r#"mount -t tmpfs tmpfs /var/tmp && mknod -m 666 /var/tmp/fuse c 10 229 &&
        mount --bind /var/tmp/fuse /dev/fuse && mount -t tmpfs tmpfs "$1" && cd home &&
        exec setpriv --reuid 65534 --regid 65534 --clear-groups env HOME="$PWD" sh -ec "$2""#;
    let mut command = place.command("unshare", &["--mount", "sh", "-c", script, "sh", ROOT, line]);
    command.env_remove("XDG_CACHE_HOME");
    command
}

/// Has a user without root run SQLite on the direct path, and returns the library that was preloaded.
fn run_sqlite(place: &Place, moneta: &str) -> String {
    let line = format!(
        "{moneta} run --report ../home/r.json -- sh -c 'sqlite3 moneta/t.db \"create table if not exists t(x); insert into t values (1)\"; echo $LD_PRELOAD'"
    );
    let library = succeed(&mut as_nobody(place, &line));
    let (_, writes, _, kernel_writes) =
        paths(&serde_json::from_slice(&fs::read(place.path("home/r.json")).unwrap()).unwrap());
    assert!(writes > 0 && kernel_writes == 0);
    library.trim().into()
}

#[test]
fn the_command_alone_unpacks_its_library_and_replaces_a_changed_one() {
    let place = alone();
    let library = run_sqlite(&place, "../bin/moneta");
    assert!(Path::new(&library).starts_with(place.path("home/.cache/moneta")), "{library}");
    let whole = fs::read(&library).unwrap();
    fs::write(&library, "spoilt").unwrap();
    assert_eq!(run_sqlite(&place, "../bin/moneta"), library);
    assert!(fs::read(&library).unwrap() == whole);
}

#[test]
fn a_library_that_another_user_has_put_beside_the_command_is_not_used() {
    let place = alone();
    let planted = place.path("bin/libmoneta_preload.so");
    fs::write(&planted, "").unwrap();
    for (owner, mode, is_used) in [(0, 0o644, true), (NOBODY - 1, 0o644, false), (0, 0o666, false)]
    {
        chown(&planted, Some(owner), None).unwrap();
        fs::set_permissions(&planted, Permissions::from_mode(mode)).unwrap();
        let said = succeed(&mut as_nobody(&place, "../bin/moneta doctor"));
        assert_eq!(said.contains(planted.to_str().unwrap()), is_used, "{said}");
    }
}

#[test]
fn it_unpacks_nowhere_that_another_user_can_change() {
    let place = alone();
    let cache = place.path("home/.cache");
    fs::create_dir(&cache).unwrap();
    for (owner, mode) in [(NOBODY, 0o777), (NOBODY, 0o775), (NOBODY - 1, 0o1777)] {
        chown(&cache, Some(owner), Some(NOBODY)).unwrap();
        fs::set_permissions(&cache, Permissions::from_mode(mode)).unwrap();
        assert!(
            succeed(&mut as_nobody(&place, "../bin/moneta doctor"))
                .contains("/var/tmp/moneta-65534/")
        );
        assert_eq!(fs::read_dir(&cache).unwrap().count(), 0);
    }
    let line = "mkdir -m 777 /var/tmp/moneta-65534; ../bin/moneta run true";
    refuse(&mut as_nobody(&place, line), &["another user can change", "XDG_CACHE_HOME"]);
}

#[test]
fn the_doctor_fails_without_fuse_and_names_each_remedy() {
    let place = alone();
    let script = "mount -t tmpfs tmpfs /dev && ulimit -n 100 && PATH=/nowhere exec \"$0\" doctor";
    let output =
        place.command("unshare", &["--mount", "sh", "-c", script, MONETA]).output().unwrap();
    let said = text(&output.stdout);
    assert_eq!(output.status.code(), Some(1), "{said}");
    for remedy in
        ["FAIL  FUSE", "modprobe fuse", "the hard limit is 100", "apt-get install sqlite3"]
    {
        assert!(said.contains(remedy), "{said}");
    }
    assert!(succeed(&mut place.moneta(&["doctor"])).contains("ok    FUSE"));
}

#[test]
fn the_package_has_all_that_users_need() {
    let place = alone();
    let mut package = place.command(&format!("{ROOT}/scripts/package"), &["."]);
    let package = succeed(package.env("MONETA_BUILD", Path::new(MONETA).parent().unwrap()));
    let needs = succeed(&mut place.command("dpkg-deb", &["--field", package.trim(), "Depends"]));
    assert!(
        needs.contains("libstdc++6") && needs.contains("fuse3") && !needs.contains("verilator")
    );
    succeed(&mut place.command("dpkg-deb", &["--extract", package.trim(), "root"]));

    assert!(
        run_sqlite(&place, "../root/usr/bin/moneta")
            .ends_with("/root/usr/lib/moneta/libmoneta_preload.so")
    );
    let shell = |line| succeed(&mut place.command("bash", &["-ec", line]));
    assert!(
        shell("MANWIDTH=200 man -M root/usr/share/man moneta-bench-report")
            .contains("moneta bench report --output")
    );
    let complete = ". root/usr/share/bash-completion/completions/moneta; COMP_WORDS=(moneta run --tr) COMP_CWORD=2; _moneta moneta --tr run; echo ${COMPREPLY[@]}";
    assert_eq!(shell(complete), "--trace\n");
    shell(
        "cc root/usr/share/doc/moneta/examples/pages.c $(PKG_CONFIG_PATH=root/usr/lib/pkgconfig pkg-config --cflags --libs moneta)",
    );
    assert!(place.path("root/lib/systemd/system/moneta@.service").is_file());
}

#[test]
fn serve_tells_systemd_when_the_mount_is_there() {
    let place = Place::formatted("8M");
    let socket = UnixDatagram::bind(place.path("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let daemon = Process::spawn(
        place.moneta(&["serve", "a.img", "d"]).env("NOTIFY_SOCKET", place.path("notify")),
    );
    let mut message = [0; 64];
    let length = socket.recv(&mut message).unwrap();
    assert_eq!(text(&message[..length]).trim(), "READY=1");
    assert_eq!(place.stats()["backend"], "rtl");
    daemon.stop();
}

#[test]
#[ignore = "long: run by scripts/test --full"]
fn cargo_installs_a_command_that_outlives_the_checkout() {
    let place = alone();
    succeed(&mut place.command("git", &["clone", "--quiet", ROOT, "clone"]));
    let url = format!("file://{}", place.path("clone").display());
    let mut install = place.command(
        env!("CARGO"),
        &["install", "--quiet", "--locked", "--root", "cargo", "--git", &url, "moneta"],
    );
    // Otherwise a dependency's own toolchain file can make rustup replace the machine's compiler.
    install
        .env("RUSTC", Path::new(env!("CARGO")).with_file_name("rustc"))
        .env("RUSTUP_AUTO_INSTALL", "0");
    succeed(&mut install);
    fs::remove_dir_all(place.path("clone")).unwrap();
    assert!(run_sqlite(&place, "../cargo/bin/moneta").contains("/home/.cache/moneta/"));
}
