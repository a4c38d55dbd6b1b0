//! Tenants of `moneta flash serve`, in processes and as users of their own.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use moneta_abi::Status;
use moneta_abi::control::FlashRequest;
use moneta_abi::nand::{Outcome, Owner, Request, Rights};
use moneta_flash::library::{Raw, TenantOptions, parse_name};
use moneta_userlib::FlashClient;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::flash::serve;
use crate::support::*;

const BLOCK_BYTES: u32 = 64 * 2048;

fn with_flash(place: Place, size: &str) -> Place {
    succeed(&mut place.moneta(&[
        "format",
        "a.img",
        "--media",
        "slc",
        "--open-channel",
        "--size",
        size,
    ]));
    place
}

fn attach(socket: &Path, name: &str) -> moneta_flash::Result<Raw> {
    TenantOptions::new(name)?.attach(socket)
}

fn json(place: &Place, line: &str) -> Value {
    serde_json::from_str(&succeed(place.moneta(&[]).args(line.split(' ')).arg("--json"))).unwrap()
}

#[test]
fn tenants_are_listed_outlast_a_killed_server_and_are_released() {
    let place = with_flash(Place::bare(), "16M");
    let server = serve(&place, &["--backend", "model"]);
    assert!(succeed(&mut place.moneta(&["flash", "list", "s"])).contains("no tenants"));
    let (mut first, second) =
        (attach(&place.path("s"), "first").unwrap(), attach(&place.path("s"), "second"));
    first.write(2, 0, b"kept").unwrap();
    refuse(&mut place.moneta(&["flash", "release", "s", "first"]), &["in use", "Stop the program"]);
    server.end_with(Signal::KILL);
    assert!(first.read(2, 0..4).unwrap_err().to_string().contains("server has stopped"));
    drop((first, second));

    let server = serve(&place, &["--backend", "model"]);
    let tenants = json(&place, "flash list s");
    assert_eq!(
        (&tenants[0]["name"], &tenants[0]["dies"]),
        (&json!("first"), &json!([[0, 0], [1, 0], [2, 0], [3, 0]]))
    );
    assert_eq!(attach(&place.path("s"), "first").unwrap().read(2, 0..4).unwrap(), b"kept");
    let nameless = FlashClient::<()>::attach(place.path("s"), Owner::new(1).unwrap()).unwrap();
    assert_eq!(nameless.claim(0..1, Rights::READ).unwrap_err().kind(), ErrorKind::PermissionDenied);
    succeed(&mut place.moneta(&["flash", "release", "s", "first"]));
    let listed = succeed(&mut place.moneta(&["flash", "list", "s"]));
    assert!(
        listed.contains("second")
            && listed.contains("0.1 1.1 2.1 3.1")
            && !listed.contains("first"),
        "{listed}"
    );
    assert_eq!(attach(&place.path("s"), "first").unwrap().read(2, 0..4).unwrap(), [0xff; 4]);
    refuse(&mut place.moneta(&["flash", "release", "s", "third"]), &["no tenant third"]);
    server.stop();
    refuse(&mut place.moneta(&["flash", "list", "s"]), &["moneta flash serve"]);
}

/// It leaves the library out, and names every block of the array.
fn attack(socket: &Path) {
    let said = |result: std::io::Result<Vec<u8>>| result.unwrap_err().to_string();
    let (victim, name) = (parse_name("victim").unwrap(), parse_name("hostile").unwrap());
    assert!(attach(socket, "victim").err().unwrap().to_string().contains("belongs to user 1001"));
    assert!(FlashClient::<()>::attach(socket, Owner::new(4000).unwrap()).is_err());
    let mut client =
        FlashClient::attach_by(socket, FlashRequest::AttachTenant { name, bytes: 0, channels: 0 })
            .unwrap();
    assert!(
        said(client.ask(FlashRequest::ReleaseTenant { name: victim })).contains("belongs to user")
    );
    assert!(said(client.ask(FlashRequest::Stats)).contains("only root"));
    assert!(client.claim(0..1, Rights::ALL).is_err() && client.release(0..1).is_err());
    for suspect in [0, 5, 1 << 31, u64::MAX] {
        client.ask(FlashRequest::Map { suspect, pages: u64::MAX }).unwrap();
    }
    let (geometry, mut reached) = (client.geometry(), 0);
    for block in 0..geometry.all_blocks() {
        let outcomes = [
            (Request::Read { block, page: 0, column: 0, length: 64 }, &[][..]),
            (Request::State { block }, &[]),
            (Request::Erase { block }, &[]),
            (Request::Program { block, page: 0, length: 2048 }, &[6; 2048]),
            (Request::Assign { block, owner: Owner::new(4001) }, &[]),
        ]
        .map(|(request, data)| {
            client.submit(request, data, ()).unwrap();
            let done = client.wait().unwrap().unwrap();
            assert!(
                !matches!(request, Request::Read { .. })
                    || done.data.iter().all(|&byte| byte == 0xff)
            );
            done.outcome
        });
        let is_own = outcomes[1] == Outcome::Ok;
        assert!(
            outcomes[4] != Outcome::Ok
                && (is_own || outcomes[..4] == [Outcome::Failed(Status::Miss); 4]),
            "{outcomes:?}"
        );
        reached += u32::from(is_own);
    }
    // A quarter of the dies, less any block that has the monitor's table.
    assert!((geometry.all_blocks() / 4 - 2..=geometry.all_blocks() / 4).contains(&reached));
}

#[test]
fn the_gateware_keeps_a_hostile_user_off_another_users_tenant() {
    let place = with_flash(Place::bare().shared(), "16M");
    let socket = place.path("s");
    let as_user = |user, work: &dyn Fn()| {
        in_fork(|| {
            become_user(user);
            work();
        })
    };
    let server = serve(&place, &["--backend", "model"]);
    as_user(1001, &|| {
        assert!(attach(&socket, "victim").err().unwrap().to_string().contains("--allow-other"))
    });
    server.stop();

    let server = serve(&place, &["--allow-other", "--media", "instant"]);
    let each_block = |work: &dyn Fn(&mut Raw, u32, Vec<u8>)| {
        let mut flash = attach(&socket, "victim").unwrap();
        (0..flash.geometry().all_blocks())
            .for_each(|block| work(&mut flash, block, pattern(block.into(), 2048)));
    };
    as_user(1001, &|| each_block(&|flash, block, data| flash.write(block, 0, &data).unwrap()));
    as_user(1002, &|| attack(&socket));
    as_user(1001, &|| {
        each_block(&|flash, block, data| assert!(flash.read(block, 0..2048).unwrap() == data))
    });
    assert!(count(&json(&place, "stats s"), "counters/misses") >= 4 * 96);
    server.stop();
}

#[test]
fn one_user_cannot_take_all_the_servers_connections() {
    let place = with_flash(Place::bare().shared(), "16M");
    let _server = serve(&place, &["--allow-other", "--backend", "model"]);
    in_fork(|| {
        use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketType};

        become_user(1002);
        let connect = |_| {
            let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
            net::connect(&socket, &SocketAddrUnix::new(place.path("s")).unwrap()).unwrap();
            net::send(&socket, &FlashRequest::Wake.encode(), SendFlags::NOSIGNAL).ok()?;
            matches!(net::recv(&socket, &mut [0; 64], RecvFlags::empty()), Ok((64, _)))
                .then_some(socket)
        };
        assert_eq!((0..80).filter_map(connect).collect::<Vec<_>>().len(), 16);
    });
}

#[test]
fn a_tenants_io_makes_no_system_call() {
    const PASSES: u64 = 10;
    if let Some(dir) = child_dir() {
        let mut flash = attach(&dir.join("s"), "quiet").unwrap();
        for pass in 0..PASSES {
            for block in (0..4).map(|die| die * flash.geometry().blocks).collect::<Vec<_>>() {
                flash.submit(Request::Erase { block }, Vec::new(), 0).unwrap();
                flash.submit_write(block, 0, pattern(pass, BLOCK_BYTES as usize), 0).unwrap();
                flash.submit_read(block, 0..BLOCK_BYTES, 1).unwrap();
            }
            while flash.is_busy() {
                let read = flash.poll().unwrap().filter(|done| done.token == 1);
                assert!(read.is_none_or(|done| done.data == pattern(pass, BLOCK_BYTES as usize)));
            }
        }
        return;
    }
    let place = with_flash(Place::bare(), "16M");
    let _server = serve(&place, &["--media", "instant"]);
    // The allocator's calls are left out.
    let mut strace = place.command("strace", &["-f", "-e", "trace=!%memory", "-o", "calls.txt"]);
    succeed(in_child(strace.args(this_test()), &place.path("")));
    let calls = fs::read_to_string(place.path("calls.txt")).unwrap();
    let calls = calls.lines().skip_while(|line| !line.contains("connect(")).count();
    let stats = json(&place, "stats s");
    let commands = count(&stats, "counters/client_reads") + count(&stats, "counters/client_writes");
    // Attaching and leaving make some. So does a pause of the program, in which the relay falls asleep.
    assert!(
        commands >= PASSES * 4 * 128 && calls < commands as usize / 10,
        "{calls} calls for {commands} commands"
    );
}

#[test]
fn the_server_moves_a_busy_tenant_to_fresher_dies_under_its_feet() {
    let place = with_flash(Place::bare(), "16M");
    let server = serve(&place, &["--backend", "model", "--media", "instant", "--wear-gap", "4"]);
    let mut flash = attach(&place.path("s"), "busy").unwrap();
    flash.write(0, 0, &pattern(1, BLOCK_BYTES as usize)).unwrap();
    eventually("every die has been used", || {
        for block in 1..flash.geometry().all_blocks() {
            flash.erase(block).unwrap();
            flash.write(block, 0, &pattern(block.into(), 5000)).unwrap();
            assert!(flash.read(block, 0..5000).unwrap() == pattern(block.into(), 5000));
        }
        assert!(flash.read(0, 0..BLOCK_BYTES).unwrap() == pattern(1, BLOCK_BYTES as usize));
        let erases = json(&place, "stats s")["wear"]["erases"].clone();
        erases.as_array().unwrap().chunks(8).all(|die| die.iter().any(|it| it.as_u64() > Some(3)))
    });
    server.stop();
}

#[test]
fn the_c_example_uses_all_three_levels() {
    let (place, source) = (
        with_flash(Place::bare(), "256M"),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("userlib/c"),
    );
    place.copy_program(Path::new(MONETA).with_file_name("libmoneta.so"), "libmoneta.so.0");
    let include = format!("-I{}", source.join("include").display());
    let options = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Werror",
        &include,
        "libmoneta.so.0",
        "-Wl,-rpath,$ORIGIN",
    ];
    place.compile(
        "levels",
        &fs::read_to_string(source.join("examples/levels.c")).unwrap(),
        &options,
    );
    refuse(&mut place.command("./levels", &["s"]), &["moneta flash serve"]);
    for (erases, found) in [(1, ""), (2, "managed by the program")] {
        let server = serve(&place, &["--backend", "model"]);
        let said = succeed(&mut place.command("./levels", &["s"]));
        let expected = [
            format!("{erases} erases"),
            format!("function: found \"{found}\""),
            format!("policy: found \"{found}\", and \"\""),
        ];
        assert!(expected.iter().all(|it| said.contains(it)), "{said}");
        server.stop();
    }
}

#[test]
fn the_pagerank_example_agrees_with_a_result_in_memory() {
    let (place, program) = (Place::bare(), Path::new(MONETA).with_file_name("examples/pagerank"));
    assert!(program.exists(), "build it first: cargo build --release --examples");
    let run = |argument| place.command(program.to_str().unwrap(), &[argument]);
    fs::write(place.path("edges"), "\u{feff}# from\tto\r\n7\t90\r\n90 7\r\n\r\n5,7\r\n").unwrap();
    for (argument, size) in [("edges", "3 vertices, 3 edges"), ("20000", "160000 edges")] {
        let said = succeed(&mut run(argument));
        assert!(said.contains(size) && said.contains("Both agree"), "{said}");
    }
    fs::write(place.path("edges"), "1 2\n3\n").unwrap();
    refuse(run("edges").env("RUST_BACKTRACE", "0"), &["line 2"]);
}
