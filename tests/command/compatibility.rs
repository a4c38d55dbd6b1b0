//! Both compatibility promises, against what each release left in `tests/fixtures/releases`: programs
//! written for it keep working, and what it stored opens whole.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::Value;

use crate::cluster::Daemon;
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Names a built checkout of a release, whose interfaces are then printed.
const RELEASE_TO_RECORD: &str = "MONETA_RELEASE_TO_RECORD";

#[test]
fn programs_and_images_of_every_release_still_work() {
    if let Some(checkout) = env::var_os(RELEASE_TO_RECORD).map(PathBuf::from) {
        let manual = fs::read_to_string(checkout.join("docs/registers.md")).unwrap();
        let found = interfaces(&checkout.join("target/release/moneta"), &manual);
        found.iter().for_each(|line| println!("interface: {line}"));
    }
    let current = interfaces(Path::new(MONETA), &moneta_abi::manual::RegisterPage.to_string());
    let releases = fs::read_dir(Path::new(ROOT).join("tests/fixtures/releases")).unwrap();
    let releases: Vec<PathBuf> = releases.map(|entry| entry.unwrap().path()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        let promised = fs::read_to_string(release.join("interfaces.txt")).unwrap();
        let lost: Vec<&str> = promised.lines().filter(|&line| !current.contains(line)).collect();
        assert!(lost.is_empty() && promised.lines().count() > 500, "{release:?}: {lost:#?}");
        images_open_whole(&release);
        its_c_program_runs(&release);
    }
}

/// One line for each flag, JSON key, register, field, code, Verilog port and C function.
fn interfaces(moneta: &Path, register_manual: &str) -> BTreeSet<String> {
    let place = Place::bare();
    let run = |line: &[&str]| succeed(&mut place.command(moneta.to_str().unwrap(), line));
    let mut found = BTreeSet::new();
    add_flags(&mut found, &run, &[]);

    let script = r#"exec 3> d/f; echo x >&3; "$0" stats d --json"#;
    let served = ["run", "--backend=model", "--dir=d", "--report=r.json", "sh", "-c", script];
    let stats = run(&[&served[..], &[moneta.to_str().unwrap()]].concat());
    let bench = ["bench", "--rw=randrw", "--ops=4", "--json"];
    for (name, json) in [
        ("stats", stats),
        ("run", fs::read_to_string(place.path("r.json")).unwrap()),
        ("bench", run(&bench)),
        ("bench-nodes", run(&[&bench[..], &["--nodes=2", "--backend=model"]].concat())),
    ] {
        add_keys(&mut found, format!("json {name} "), &serde_json::from_str(&json).unwrap());
    }

    // A row's last cell is its meaning, which may be worded anew.
    let rows = register_manual.lines().filter(|line| line.starts_with("| ") && line.contains('`'));
    let rows = rows.map(|row| row.trim_matches(['|', ' ']).rsplit_once(" | ").unwrap().0);
    found.extend(rows.map(|row| format!("register {row}")));

    for (core, line) in [("plain", &["verilog"][..]), ("network", &["verilog", "--network"])] {
        let verilog = run(line);
        let ports =
            verilog.split_once("module moneta_core (").unwrap().1.split_once(");").unwrap().0;
        let ports =
            ports.split(',').map(|port| port.split_whitespace().collect::<Vec<_>>().join(" "));
        found.extend(ports.map(|port| format!("port {core} {port}")));
    }

    let mut symbols = place.command("nm", &["--dynamic", "--defined-only", "--just-symbols"]);
    let symbols = succeed(symbols.arg(moneta.with_file_name("libmoneta.so")));
    found.extend(symbols.lines().map(|symbol| format!("function {symbol}")));
    found
}

fn add_flags(found: &mut BTreeSet<String>, run: &impl Fn(&[&str]) -> String, command: &[&str]) {
    let help = run(&[command, &["-h"]].concat());
    let entries = |heading: &str| {
        let section = help.split("\n\n").find(|section| section.starts_with(heading));
        section
            .into_iter()
            .flat_map(|it| it.lines().skip(1))
            .flat_map(|it| it.split_whitespace().next())
    };
    for subcommand in entries("Commands:").filter(|&name| name != "help") {
        add_flags(found, run, &[command, &[subcommand]].concat());
    }
    let name = [&["moneta"], command].concat().join(" ");
    let options = help.lines().map(str::trim).filter(|line| line.starts_with('-'));
    for option in options.map(|line| line.split("  ").next().unwrap()) {
        let value = if option.contains('<') { " VALUE" } else { "" };
        let flags = option.split([',', ' ']).filter(|word| word.starts_with('-'));
        found.extend(flags.map(|flag| format!("flag {name} {flag}{value}")));
    }
}

fn add_keys(found: &mut BTreeSet<String>, path: String, value: &Value) {
    let kind = match value {
        Value::Object(keys) => {
            keys.iter().for_each(|(key, value)| add_keys(found, format!("{path}/{key}"), value));
            "object"
        }
        Value::Array(items) => {
            items.iter().for_each(|item| add_keys(found, format!("{path}[]"), item));
            "array"
        }
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Bool(_) => "boolean",
        Value::Null => "null",
    };
    found.insert(format!("{path} {kind}"));
}

/// Each holds the numbers from 1 to 20,000: as the file `numbers`, or at the start of its disk.
fn images_open_whole(release: &Path) {
    let numbers: String = (1..=20_000).map(|number| format!("{number}\n")).collect();
    let place = Place::bare();
    succeed(place.command("tar", &["-xf"]).arg(release.join("images.tar.xz")));
    let moneta = |line: &str| place.moneta(&line.split(' ').collect::<Vec<_>>());
    let file = || fs::read_to_string(place.path("d/numbers")).unwrap();
    let disk = || {
        let whole = succeed(&mut place.command("nbdcopy", &["nbd+unix:///?socket=nbd", "-"]));
        whole.trim_end_matches('\0').to_owned()
    };
    let kinds: [(&str, &str, &dyn Fn() -> String); 4] = [
        ("check files.img", "serve files.img d", &file),
        ("check raw.img", "export raw.img --nbd nbd", &disk),
        ("cluster check files.toml", "cluster serve files.toml --mount d", &file),
        ("cluster check raw.toml", "cluster serve raw.toml --nbd nbd", &disk),
    ];
    for (check, serve, contents) in kinds {
        assert_eq!(succeed(&mut moneta(check)).lines().count(), 1, "{check}");
        let daemon = Daemon::start(moneta(serve).arg("--backend=model"), 1);
        assert!(contents() == numbers, "{serve}");
        daemon.stop();
        assert_eq!(succeed(&mut moneta(check)).lines().count(), 1, "{check}");
    }
}

/// It is built against its own release's header, and runs with today's library.
fn its_c_program_runs(release: &Path) {
    let place = Place::formatted("16M");
    place.copy_program(Path::new(MONETA).with_file_name("libmoneta.so"), "libmoneta.so.0");
    let mut compile = place.command("cc", &["-o", "pages", "-Wl,-rpath,$ORIGIN", "-I"]);
    succeed(compile.arg(release).arg(release.join("pages.c")).arg("libmoneta.so.0"));
    let program = |rw| ["env", "-u", "LD_PRELOAD", "./pages", rw, "d/f", "100"];
    succeed(&mut place.run_on("model", &program("write")));
    succeed(&mut place.run_on("model", &program("read")));
    assert_eq!(paths(&place.report()), (100, 0, 0, 0));
}
