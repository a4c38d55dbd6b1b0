//! Replies that a comparison with Debian's memcached cannot check: those that depend on the time, on a limit of ours,
//! or on flags that came later.

use moneta_cache::memcached::{Service, Session};
use moneta_cache::{Level, MAX_VALUE_BYTES};

use crate::rig::*;

/// Each step is a request and its reply, with `|` for a line's ending. A request of `+N` lets N seconds pass. The
/// script runs with its items in RAM, and again with them on the flash.
fn converse(script: &[(&str, &str)]) {
    for is_on_flash in [false, true] {
        let (mut service, mut session) =
            (Service::from(new_cache(&small(), at(Level::Raw))), Session::new(0));
        for &(request, expected) in script {
            if let Some(seconds) = request.strip_prefix('+') {
                service.cache.set_now(service.cache.now() + seconds.parse::<u32>().unwrap());
                continue;
            } else if is_on_flash {
                push_to_flash(&mut service.cache);
            }
            let (reply, _) =
                exchange(&mut service, &mut session, request.replace('|', "\r\n").as_bytes());
            let reply = String::from_utf8_lossy(&reply).replace("\r\n", "|");
            assert!(reply == expected, "{request:.100} gave {reply:.300}");
        }
    }
}

#[test]
fn expiry_is_relative_up_to_30_days_and_absolute_beyond() {
    converse(&[
        ("set a 0 10 1|a|set b 0 2592000 1|b|set c 0 2592001 1|c|", "STORED|STORED|STORED|"),
        (
            &format!("set d 0 {} 1|d|set e 0 0 1|e|set e 0 -1 1|e|", NOW + 20),
            "STORED|STORED|STORED|",
        ),
        ("mg a t|mg b t|mg c t|mg d t|mg e t|", "HD t10|HD t2592000|EN|HD t20|EN|"),
        ("+9", ""),
        ("get a|append a 0 0 1|x|", "VALUE a 0 1|a|END|STORED|"),
        ("+1", ""),
        (
            "get a|touch a 5|delete a|incr a 1|replace a 0 0 1|x|",
            "END|NOT_FOUND|NOT_FOUND|NOT_FOUND|NOT_STORED|",
        ),
        ("touch d 100|gats 5 b|", "TOUCHED|VALUE b 0 1 2|b|END|"),
        ("+50", ""),
        ("get b d|gat -1 d|get d|", "VALUE d 0 1|d|END|VALUE d 0 1|d|END|END|"),
    ]);
}

#[test]
fn a_delayed_flush_takes_what_is_stored_before_its_time() {
    converse(&[
        ("set a 0 0 1|a|flush_all 10|", "STORED|OK|"),
        ("+8", ""),
        ("set b 0 0 1|b|mg a|", "STORED|HD|"),
        ("+1", ""),
        ("set c 0 0 1|c|mg a|mg b|", "STORED|EN|EN|"),
        ("+100", ""),
        ("mg c|flush_all noreply|mg c|", "HD|EN|"),
    ]);
}

#[test]
fn one_client_wins_the_right_to_fetch_a_value_again() {
    converse(&[
        ("mg a v N30 t|mg a v N30 t|", "VA 0 t30 W||VA 0 t30 Z||"),
        ("ms a 1 T100 c|x|mg a R30 h|", "HD c2|HD h0|"),
        ("+80", ""),
        ("mg a R30 h|mg a R30|", "HD h1 W|HD Z|"),
        ("md a I T5|mg a c t v|mg a|", "HD|VA 1 c3 t5 X W|x|HD Z X|"),
        ("ms a 1 C2|y|ms a 1 C2 I T99|y|mg a t v|", "EX|HD|VA 1 t5 Z X|y|"),
    ]);
}

#[test]
fn the_flags_of_later_versions_work() {
    converse(&[
        ("ms a 1 E70 c s|1|ma a E71 c v|mg a C71 v|mg a C70 v|", "HD c70 s1|VA 1 c71|2|HD|VA 1|2|"),
        ("ms b 2 MA|xy|ms b 2 MA N9 s|xy|ms b 1 MP s|w|mg b t v|", "NS|HD s2|HD s3|VA 3 t9|wxy|"),
        ("md b x E5|mg b s c|mg nothing k O7|", "HD|HD s0 c5|EN knothing O7|"),
        (
            "ms AAEC 1 b k|z|me AAEC b|",
            "HD kAAEC b|ME AAEC exp=-1 la=0 cas=3 fetch=no cls=1 size=24|",
        ),
    ]);
}

#[test]
fn a_value_may_have_a_mebibyte_and_no_more() {
    let (value, key) = ("v".repeat(MAX_VALUE_BYTES), "k".repeat(250));
    converse(&[
        (
            &format!("set {key} 4294967295 0 1048576|{value}|append {key} 0 0 1|v|"),
            "STORED|NOT_STORED|",
        ),
        (&format!("get {key}|"), &format!("VALUE {key} 4294967295 1048576|{value}|END|")),
        (
            &format!("set {key} 0 0 1048577|{value}v|get {key}|"),
            "SERVER_ERROR object too large for cache|END|",
        ),
    ]);
}

#[test]
fn what_cannot_be_followed_ends_the_session() {
    let mut service = Service::from(new_cache(&small(), at(Level::Raw)));
    let mut send = |input: &[u8]| exchange(&mut service, &mut Session::new(0), input);
    let too_long = (b"CLIENT_ERROR line too long\r\n".to_vec(), true);
    assert_eq!(send(&[b'x'; 2049]), too_long);
    assert_eq!(
        send(format!("get{}\r\n", " k".repeat(500_000)).as_bytes()),
        (b"END\r\n".to_vec(), false)
    );
    assert_eq!(send(format!("get{}", " k".repeat(600_000)).as_bytes()), too_long);
    assert_eq!(send(b"POST / HTTP/1.1\r\n\r\nflush_all\r\n"), (Vec::new(), true));
    let (reply, has_ended) = send(&[0x80, 0x0b]);
    assert_eq!(
        (&reply[..2], reply[7], reply.len() - 24, has_ended),
        (&[0x81, 0x0b][..], 0x83, reply[11].into(), true)
    );
}
