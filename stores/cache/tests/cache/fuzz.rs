//! Seeded streams of requests that are nearly right.

use moneta_cache::Level;
use moneta_cache::memcached::{Service, Session};

use crate::rig::*;

const SOUND: &[&str] = &[
    "set a 1 0 3\r\n123",
    "add b 0 100 0 noreply\r\n",
    "cas a 0 0 1 5\r\nx",
    "append a 0 0 2\r\n45",
    "get a b c",
    "gats 10 a",
    "incr a 7",
    "decr a 9 noreply",
    "delete a 0",
    "touch b -1",
    "flush_all 5",
    "verbosity 1",
    "version",
    "mg a v t c f s h k O1 N5 R3 T2",
    "ms a 2 c F1 I C3 MA N1 q\r\n99",
    "md a I T3 x",
    "ma a v N0 J4 D2 MD t",
    "me a",
    "mg YQ== b k v",
    "mn",
    "stats settings",
];
const WORDS: &[&[u8]] = &[
    b" ",
    b"\r\n",
    b"\n",
    b"\r",
    b"\0",
    b"\x80",
    b"\xff",
    b"-",
    b"+",
    b"noreply",
    b"18446744073709551615",
    b"18446744073709551616",
    b"-9223372036854775808",
    b"4294967296",
    b"2147483648",
    b"40",
    &[b'k'; 251],
    b" q",
    b" b",
];

fn stream(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut stream = Vec::new();
    for _ in 0..30 {
        let mut request = [SOUND[random.usize(..SOUND.len())], "\r\n"].concat().into_bytes();
        for _ in 0..random.usize(..4).saturating_sub(1) {
            let start = random.usize(..=request.len());
            let end = request.len().min(start + random.usize(..3));
            let any = [random.u8(..)];
            request.splice(
                start..end,
                WORDS.get(random.usize(..WORDS.len() + 5)).map_or(&any[..], |it| it).to_vec(),
            );
        }
        stream.extend(request);
    }
    stream
}

/// One cache gets each stream whole, and another in pieces and with its items on the flash.
#[test]
fn replies_do_not_depend_on_how_a_stream_is_cut_or_where_the_items_are() {
    let [mut whole, mut cut] = [(); 2].map(|()| Service::from(new_cache(&small(), at(Level::Raw))));
    let (mut random, mut kinds) = (fastrand::Rng::with_seed(1), std::collections::BTreeSet::new());
    for round in 0..20_000 {
        let (stream, mut session, mut replies) = (stream(&mut random), Session::new(0), Vec::new());
        let (expected, _) = exchange(&mut whole, &mut Session::new(0), &stream);
        if round % 20 == 0 {
            push_to_flash(&mut cut.cache);
        }
        for piece in stream.chunks(random.usize(1..60)) {
            replies.extend(exchange(&mut cut, &mut session, piece).0);
        }
        // The binary protocol's refusal repeats what it has of the request, and the two caches' figures differ.
        let may_differ = stream[0] == 0x80 || expected.windows(8).any(|it| it == b"STAT pid");
        assert!(replies == expected || may_differ, "{}", stream.escape_ascii());
        let errors =
            replies.split(|&byte| byte == b'\n').filter(|line| line.starts_with(b"CLIENT_ERROR"));
        kinds.extend(errors.map(<[u8]>::to_vec));
    }
    assert!(kinds.len() >= 14 && cut.cache.stats().pages_read > 500, "{}", kinds.len());
}
