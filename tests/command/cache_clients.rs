//! Other people's clients, proxy and server, with `moneta cache`.

use std::fs;

use crate::cache_server::*;
use crate::support::*;

#[test]
fn memccapable_passes_at_every_level() {
    let place = Place::bare();
    for level in ["raw", "function", "policy", "baseline"] {
        let served = serve(&place, &format!("c.img --size 64M --level {level}"));
        let port = served.address.port().to_string();
        let said = succeed(
            &mut place.command("memccapable", &["-a", "-t", "60", "-h", "127.0.0.1", "-p", &port]),
        );
        assert!(said.matches("[pass]").count() > 20 && !said.contains("FAIL"), "{said}");
        served.process.stop();
    }
}

const PYMEMCACHE: &str = r#"
import os, sys
from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

client = Client(("127.0.0.1", int(sys.argv[1])), default_noreply=False, serde=serde.pickle_serde, timeout=120)
def fails(error, call):
    try:
        call()
    except error:
        return True

assert client.set("a", {"any": [1, 2]}) and client.get("a") == {"any": [1, 2]}
assert not client.add("a", b"x") and client.add("b", b"x") and not client.replace("c", b"x")
assert client.append("b", b"z") and client.prepend("b", b"w") and client.get("b") == b"wxz"
value, cas = client.gets("b")
assert client.cas("b", b"5", cas) and client.cas("b", b"6", cas) is False and client.cas("c", b"6", cas) is None
assert client.incr("b", 10) == 15 and client.decr("b", 99) == 0 and client.incr("c", 1) is None
assert fails(MemcacheClientError, lambda: client.incr("a", 1))
assert client.touch("b", -1) and client.get("b") is None and client.delete("a") and not client.delete("a")

values = {f"key{n}": os.urandom(n * 7) for n in range(1000)} | {"large": os.urandom(1 << 20)}
assert client.set_many(values, noreply=True) == [] and client.get_many(values) == values
assert fails(MemcacheServerError, lambda: client.set("large", bytes((1 << 20) + 1))) and client.get("large") is None
stats = client.stats()
assert stats[b"curr_items"] == 1000 and stats[b"flash_pages_programmed"] > 100, stats
assert client.stats("settings")[b"item_size_max"] == 1 << 20 and client.version().startswith(b"1.6.")
assert client.flush_all() and client.get_many(values) == {}
client.quit()
"#;

#[test]
fn pymemcache_works() {
    let place = Place::bare();
    let served = serve(&place, "c.img --size 64M");
    succeed(
        &mut place
            .command("/usr/bin/python3", &["-c", PYMEMCACHE, &served.address.port().to_string()]),
    );
    served.process.stop();
}

/// A request that memcached 1.6.18 and later versions answer alike. `CAS` stands for its key's present number.
fn any_request(random: &mut fastrand::Rng) -> (String, String) {
    let mut pick = |choices: &str| {
        choices.split('|').nth(random.usize(..choices.split('|').count())).unwrap().to_owned()
    };
    // memcached may pad a counter with spaces, so counters are only counted.
    let (key, counter) = (pick("a|b|c|d"), pick("m|n"));
    let value = pick("x|yz|\r\nEND\r\n|").repeat(pick("1|1|1|700|9000").parse().unwrap());
    let (length, flags, time) =
        (value.len(), pick("0|7|4294967295"), pick("0|0|9999|-1|2000000000|1000000000"));
    let (silent, cas, delta) =
        (pick("|| noreply"), pick("CAS|CAS|1|99999999"), pick("1|77|18446744073709551615"));
    let [store, mode, get, end] =
        ["set|add|replace|append|prepend", "S|E|R|A|P", "get|get|gat 9999", "\r\n|\n"]
            .map(&mut pick);
    let mut some = |flags: &str| {
        flags
            .split(' ')
            .filter(|_| pick("a|b") == "a")
            .map(|it| format!(" {it}"))
            .collect::<String>()
    };
    let requests = [
        format!("{store} {key} {flags} {time} {length}{silent}{end}{value}"),
        format!("set {key} {flags} 0 {length}{end}{value}"),
        format!("cas {key} {flags} {time} {length} {cas}{silent}{end}{value}"),
        format!("{get} {key} missing a  d"),
        format!("delete {key}{silent}"),
        format!("touch {key} {time}{silent}"),
        format!("set {counter} 0 0 2\r\n90\r\nincr {counter} {delta}{silent}"),
        format!("decr {counter} {delta}\r\nincr {key} 1\r\ndelete n"),
        format!("mg {key}{}", some("v s f N9999 T9999 R100000")),
        format!("mg {key} N9999{}", some("k Oxy q v")),
        format!("mg {key} v{}", some("q f")),
        format!(
            "ms {key} {length} M{mode}{}{end}{value}",
            some(&format!("F{flags} T{time} q k O1 C{cas} I"))
        ),
        format!("md {key}{}", some(&format!("I q k O1 C{cas}"))),
        format!("ma {counter}{}", some(&format!("v N9999 J5 D{delta} MD k O2"))),
        pick(
            "get|incr a|incr a b|set a 0 0|set a b c d|touch a b|delete a 1|delete a 0|bogus||gat x a|verbosity 1|mg a v v|mg a Y|ms a 1 Mx\r\nx|ms a 1\r\nxyz|ms a|set a 0 0 1\r\nxyz|flush_all x",
        ),
    ];
    (key, requests[random.usize(..requests.len())].clone() + "\r\n")
}

#[test]
fn random_requests_get_the_replies_that_memcached_gives() {
    let (place, address) = (Place::bare(), free_address());
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let _theirs = start_other(
        &mut place.command("memcached", &["-u", "root", "-l", &host, "-p", &port]),
        address,
    );
    let ours = serve(&place, "c.img --size 256M --media instant");
    let (mut clients, mut random) =
        ([address, ours.address].map(Client::new), fastrand::Rng::with_seed(1));
    let mut history = Vec::new();
    for _ in 0..20_000 {
        let (key, request) = any_request(&mut random);
        let [theirs, ours] = clients.each_mut().map(|client| {
            let about = client.ask(&format!("me {key}\r\n"));
            let cas = about.split(' ').find_map(|word| word.strip_prefix("cas=")).unwrap_or("1");
            client.ask(&request.replace("CAS", cas))
        });
        history.push(format!("{:?}", [&request, &theirs, &ours].map(|it| format!("{it:.70}"))));
        assert!(theirs == ours, "{}", history[history.len().saturating_sub(15)..].join("\n"));
    }
    assert!(clients[1].stats()["flash_pages_read"] > 1000);
}

#[test]
fn two_caches_shard_behind_twemproxy_while_one_stops_and_starts() {
    let (place, [front, first, second]) = (Place::bare(), [(); 3].map(|()| free_address()));
    let start = |name, address| serve(&place, &format!("{name}.img --size 64M --listen {address}"));
    let (_first, stopping) = (start("first", first), start("second", second));
    let configuration = format!(
        "pool:\n  listen: {front}\n  distribution: ketama\n  hash: murmur\n  timeout: 60000\n  servers:\n    - {first}:1 first\n    - {second}:1 second\n"
    );
    fs::write(place.path("pool.yml"), configuration).unwrap();
    let own = free_address();
    let (host, port) = (own.ip().to_string(), own.port().to_string());
    let _proxy = start_other(
        &mut place.command("/usr/sbin/nutcracker", &["-c", "pool.yml", "-a", &host, "-s", &port]),
        front,
    );

    let mut client = Client::new(front);
    for key in 0..1000 {
        client.send(format!("set k{key} 0 0 1024\r\n{}\r\n", value(key, 1)));
        assert_eq!(client.line(), "STORED\r\n");
    }
    let mut hits = || {
        let is_hit = |&key: &u32| {
            client.send(format!("get k{key}\r\n"));
            let line = client.line();
            assert!(line.starts_with("VALUE") || line.starts_with("SERVER_ERROR"), "{line}");
            line.starts_with("VALUE")
                && client.line() + &client.line() == value(key, 1) + "\r\nEND\r\n"
        };
        (0..1000).filter(is_hit).count() as u64
    };
    let held = [first, second].map(|address| Client::new(address).stats()["curr_items"]);
    assert!(held[0] + held[1] == 1000 && (300..700).contains(&held[0]) && hits() == 1000);
    stopping.process.stop();
    assert_eq!(hits(), held[0]);
    let _second = start("second", second);
    assert_eq!(hits(), 1000);
}
