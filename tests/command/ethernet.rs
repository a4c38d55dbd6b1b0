//! Separate daemons, each in a network namespace of its own, joined by veth pairs and a bridge. The
//! namespaces have no names, so they end with the processes that hold them.

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::cluster::{Daemon, NOTES, cluster, described};
use crate::support::*;

struct Namespace(Process);

impl Namespace {
    fn new() -> Self {
        let holder = Process::spawn(Command::new("unshare").args(["--net", "sleep", "1000"]));
        let of = |process: String| fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        eventually("the namespace exists", || of(holder.0.id().to_string()) != of("self".into()));
        Self(holder)
    }

    fn enter(&self, command: &Command) -> Command {
        let mut inside = Command::new("nsenter");
        inside
            .args(["--net", "--target", &self.0.0.id().to_string()])
            .arg(command.get_program())
            .args(command.get_args());
        inside.current_dir(command.get_current_dir().unwrap_or("/".as_ref()));
        inside
    }

    fn ip(&self, line: &str) {
        succeed(&mut self.enter(Command::new("ip").args(line.split(' '))));
    }
}

struct Network {
    place: Place,
    switch: Namespace,
    nodes: [Namespace; 3],
}

impl Network {
    /// Formats three nodes through `a`, and returns the other two, which have no host.
    fn formatted(settings: &str, backends: [&str; 2]) -> (Self, [Daemon; 2]) {
        let (place, switch, nodes) =
            (described(settings, &["4M"; 3]), Namespace::new(), [(); 3].map(|()| Namespace::new()));
        switch.ip("link add bridge0 up type bridge");
        for (port, node) in nodes.iter().enumerate() {
            switch.ip(&format!("link add port{port} up mtu 9000 master bridge0 type veth peer name eth0 mtu 9000 netns {}", node.0.0.id()));
            node.ip("link set eth0 up");
        }
        let network = Self { place, switch, nodes };
        let targets =
            [1, 2].map(|node| network.serve(node, &format!("--backend {}", backends[node - 1])));
        succeed(&mut network.command(0, "format"));
        (network, targets)
    }

    fn command(&self, node: usize, line: &str) -> Command {
        self.nodes[node].enter(&cluster(
            &self.place,
            &format!("{line} --node {} --interface eth0", ["a", "b", "c"][node]),
        ))
    }

    fn serve(&self, node: usize, options: &str) -> Daemon {
        Daemon::start(&mut self.command(node, &format!("serve {options}")), 1)
    }

    /// Adds a row on the direct path, and returns the count.
    fn add_note(&self, node: usize, dir: &str) -> String {
        let run = self.place.moneta(&[
            "run",
            "--dir",
            dir,
            "--report",
            "r.json",
            "--",
            "sqlite3",
            &format!("{dir}/notes.db"),
            NOTES,
        ]);
        let said = succeed(&mut self.nodes[node].enter(&run));
        assert!(matches!(paths(&self.place.report()), (_, 1.., 0..=1, 0)));
        said
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        moneta_fs::clear_stale_mount(&self.place.path("e")).unwrap();
    }
}

#[test]
fn tshark_decodes_the_frames_between_a_model_and_the_gateware() {
    let (network, targets) =
        Network::formatted("mirror = true\nmtu = 9000\ntimeout = '500ms'", ["rtl", "model"]);
    let place = &network.place;
    fs::write(place.path("moneta.lua"), succeed(&mut place.moneta(&["cluster", "dissector"])))
        .unwrap();
    let capture = place.command(
        "dumpcap",
        &["-q", "-i", "port1", "-B", "64", "-w", "frames.pcapng", "-f", "ether proto 0x88b5"],
    );
    let mut capture = Daemon::start(&mut network.switch.enter(&capture), 0);
    capture.hears("File:", 1);

    let host = network.serve(0, "--mount d --backend model");
    assert_eq!(network.add_note(0, "d"), "ok\n1\n");
    host.stop();
    // On a busy machine dumpcap lags, and it drops its backlog when it is stopped.
    eventually("the database's first page is captured", || {
        fs::read(place.path("frames.pcapng"))
            .unwrap()
            .windows(15)
            .any(|it| it == b"SQLite format 3")
    });
    capture.stop();
    targets.into_iter().for_each(Daemon::stop);
    assert!(succeed(&mut cluster(place, "check")).contains("consistent; 1 files"));

    let shown = |filter: &str, field: &str| {
        succeed(&mut place.command(
            "tshark",
            &[
                "-X",
                "lua_script:moneta.lua",
                "-r",
                "frames.pcapng",
                "-Y",
                filter,
                "-T",
                "fields",
                "-e",
                field,
            ],
        ))
    };
    let summaries = shown("moneta", "_ws.col.Info");
    for expected in [
        "Set Epoch,",
        "Get State,",
        "Confirm ",
        "Zero 8192 bytes",
        "Write 2048 bytes at 0x",
        "Done ",
        "Data 16 bytes",
    ] {
        assert!(summaries.contains(expected), "no {expected:?}");
    }
    let header =
        "moneta.kind == 1 && moneta.node == 0 && moneta.payload contains \"SQLite format 3\"";
    assert!(shown(header, "eth.dst").starts_with("02:4d:4f:01:00:01"));
    assert_eq!(shown("!moneta.crc || _ws.lua.error", "frame.number"), "");
}

#[test]
fn another_node_takes_over_and_the_old_one_is_fenced_off() {
    // With the usual time-out, a sync of a second would have a node dropped that is meant to stay.
    let (network, [b, c]) = Network::formatted("mirror = true\ntimeout = '400ms'", ["model"; 2]);
    let mut a = network.serve(0, "--mount d --backend model");
    assert_eq!(network.add_note(0, "d"), "ok\n1\n");

    b.process.end_with(Signal::KILL);
    assert_eq!(network.add_note(0, "d"), "ok\n2\n");
    refuse(&mut network.command(1, "serve --mount e --backend model"), &["in use on a", "--force"]);
    // The refused daemon's device was there for a moment.
    eventually("b is missed", || a.said().lines().last().unwrap().contains("going on without b"));
    let whole_so_far = a.said().matches("every copy is current").count();
    let b = network.serve(1, "--backend model");
    a.hears("every copy is current", whole_so_far + 1);

    // It stops answering with a file open, and comes back after another has taken over.
    // The file is another process's, since any child of this one would close it, and wait for `a`.
    let script = "exec 3<>d/notes.db && : >opened && read -r _; echo from the grave >&3 2>&-";
    let mut stale =
        Process::spawn(network.place.command("sh", &["-c", script]).stdin(Stdio::piped()));
    eventually("the file is open", || network.place.path("opened").exists());
    kill_process(Pid::from_child(&a.process.0), Signal::STOP).unwrap();
    b.stop();
    let mut b = network.serve(1, "--mount e --backend model");
    assert_eq!(network.add_note(1, "e"), "ok\n3\n");
    kill_process(Pid::from_child(&a.process.0), Signal::CONT).unwrap();
    drop(stale.0.stdin.take());
    assert!(!stale.wait().success());
    a.hears("taken over by b", 1);
    assert!(!a.process.wait().success());

    let whole_so_far = b.said().matches("every copy is current").count();
    let a = network.serve(0, "--backend model");
    b.hears("every copy is current", whole_so_far + 1);
    assert_eq!(network.add_note(1, "e"), "ok\n4\n");
    [b, a, c].into_iter().for_each(Daemon::stop);
    assert!(!succeed(&mut cluster(&network.place, "check")).contains("resynchronise"));
}

#[test]
fn an_unfit_interface_is_refused_with_the_remedy() {
    let (place, namespace) = (described("mtu = 9000", &["4M"; 2]), Namespace::new());
    let serve = || namespace.enter(&cluster(&place, "serve --node a --interface eth0"));
    namespace.ip("link add eth0 type veth peer name eth1");
    refuse(&mut serve(), &["ip link set eth0 up"]);
    namespace.ip("link set eth0 up");
    refuse(&mut serve(), &["MTU of 1500", "mtu 9000"]);
    assert!(!place.path("a.img").exists());
}
