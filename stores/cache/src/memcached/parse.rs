//! Reads one line. The error messages are memcached's, since clients match them.

use std::borrow::Cow;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::request::{Delta, Exptime, Line, Meta, Mode, Refusal, Request, Retrieval, Store};
use crate::item::MAX_KEY_BYTES;

const UNKNOWN: &str = "ERROR";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument";
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
const UNSUPPORTED: &str =
    "CLIENT_ERROR that command manages memcached's own memory or logs, which this cache lacks";
/// A value that is too large is skipped, unless it claims to be larger than this.
const MAX_DECLARED_BYTES: usize = i32::MAX as usize - 2;
const MAX_META_FLAGS: usize = 20;
const MAX_OPAQUE_BYTES: usize = 32;

type Parsed<'a> = Result<Request<'a>, Refusal>;

/// The next word of some text, and what follows it.
pub fn split_word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = &text[text.iter().position(|&byte| byte != b' ')?..];
    Some(text.split_at(memchr::memchr(b' ', text).unwrap_or(text.len())))
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(split_word(text), |(_, rest)| split_word(rest)).map(|(word, _)| word)
}

pub fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    std::str::from_utf8(word).ok()?.parse().ok()
}

fn exptime(word: &[u8]) -> Option<Exptime> {
    number(word).map(Exptime)
}

fn key(word: &[u8]) -> Result<&[u8], &'static str> {
    if word.len() <= MAX_KEY_BYTES { Ok(word) } else { Err(BAD_FORMAT) }
}

fn value_bytes(word: &[u8]) -> Result<usize, &'static str> {
    number(word).filter(|&bytes| bytes <= MAX_DECLARED_BYTES).ok_or(BAD_FORMAT)
}

/// Whether a line that starts so is a list of keys, which may be long.
pub fn is_retrieval(start: &[u8]) -> bool {
    matches!(split_word(start), Some((b"get" | b"gets" | b"gat" | b"gats", [_, ..])))
}

/// `line` is without its ending.
pub fn parse(line: &[u8]) -> Line<'_> {
    let (name, rest) = split_word(line).unwrap_or_default();
    let request = match name {
        b"get" | b"gets" => retrieval(rest, name, None),
        b"gat" | b"gats" => match split_word(rest).map(|(time, keys)| (exptime(time), keys)) {
            Some((None, _)) => Err(BAD_EXPTIME.into()),
            Some((touch, keys)) => retrieval(keys, name, touch),
            None => Err(UNKNOWN.into()),
        },
        b"mn" => Ok(Request::MetaNoOp),
        b"mg" | b"ms" | b"md" | b"ma" | b"me" => meta_command(name[1], rest),
        _ => return classic(name, &words(rest).collect::<Vec<_>>()),
    };
    Line { request, is_silent: false }
}

fn retrieval<'a>(keys: &'a [u8], name: &[u8], touch: Option<Exptime>) -> Parsed<'a> {
    split_word(keys).ok_or(UNKNOWN)?;
    words(keys).try_for_each(|word| key(word).map(drop))?;
    Ok(Request::Get { keys, how: Retrieval { with_cas: name.ends_with(b"s"), touch } })
}

fn classic<'a>(name: &[u8], words: &[&'a [u8]]) -> Line<'a> {
    let counts = match name {
        b"set" | b"add" | b"replace" | b"append" | b"prepend" => 4..=5,
        b"cas" => 5..=6,
        b"incr" | b"decr" | b"touch" => 2..=3,
        b"delete" => 1..=3,
        b"verbosity" | b"cache_memlimit" => 1..=2,
        b"flush_all" => 0..=2,
        _ => 0..=usize::MAX,
    };
    if !counts.contains(&words.len()) {
        return Line { request: Err(UNKNOWN.into()), is_silent: false };
    }
    // A key may be that word.
    let may_be_silent = *counts.end() != usize::MAX && (name != b"delete" || words.len() > 1);
    let is_silent = may_be_silent && words.last() == Some(&&b"noreply"[..]);
    Line { request: classic_request(name, words, is_silent), is_silent }
}

fn classic_request<'a>(name: &[u8], words: &[&'a [u8]], is_silent: bool) -> Parsed<'a> {
    let given = &words[..words.len() - usize::from(is_silent)];
    let store = |mode| -> Parsed<'a> {
        let store = Store {
            flags: number(words[1]).ok_or(BAD_FORMAT)?,
            exptime: exptime(words[2]).ok_or(BAD_FORMAT)?,
            compare: (name == b"cas").then(|| number(words[4]).ok_or(BAD_FORMAT)).transpose()?,
            ..Store::new(mode, value_bytes(words[3])?)
        };
        Ok(Request::Store { key: key(words[0])?, store })
    };
    let arithmetic = |direction: fn(u64) -> Delta| -> Parsed<'a> {
        let key = key(words[0])?;
        let delta = number(words[1]).ok_or("CLIENT_ERROR invalid numeric delta argument")?;
        Ok(Request::Arithmetic { key, delta: direction(delta) })
    };
    match name {
        b"set" | b"cas" => store(Mode::Set),
        b"add" => store(Mode::Add),
        b"replace" => store(Mode::Replace),
        b"append" => store(Mode::Append),
        b"prepend" => store(Mode::Prepend),
        b"incr" => arithmetic(Delta::Up),
        b"decr" => arithmetic(Delta::Down),
        b"touch" => Ok(Request::Touch {
            key: key(words[0])?,
            exptime: exptime(words[1]).ok_or(BAD_EXPTIME)?,
        }),
        // Old clients send a time of 0.
        b"delete" if matches!(given, [_] | [_, b"0"]) => {
            Ok(Request::Delete { key: key(words[0])? })
        }
        b"delete" => {
            Err("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]".into())
        }
        b"flush_all" => {
            let delay = given.first().map_or(Some(Exptime(0)), |word| exptime(word));
            Ok(Request::FlushAll { delay: delay.ok_or(BAD_EXPTIME)? })
        }
        b"verbosity" => {
            number::<u32>(words[0]).map(|_| Request::Verbosity).ok_or(BAD_FORMAT.into())
        }
        b"stats" => Ok(Request::Stats { group: words.first().copied().unwrap_or_default() }),
        b"version" => Ok(Request::Version),
        b"quit" => Ok(Request::Quit),
        b"shutdown" => Err("ERROR: shutdown not enabled".into()),
        b"cache_memlimit" | b"slabs" | b"lru" | b"lru_crawler" | b"watch" | b"extstore" => {
            Err(UNSUPPORTED.into())
        }
        _ => Err(UNKNOWN.into()),
    }
}

fn meta_command(kind: u8, text: &[u8]) -> Parsed<'_> {
    let (key_token, flags) =
        split_word(text).ok_or(if kind == b'e' { BAD_FORMAT } else { UNKNOWN })?;
    if kind == b's' {
        let (length, flags) = split_word(flags).ok_or(BAD_FORMAT)?;
        let bytes = value_bytes(length)?;
        return meta_set(key_token, flags, bytes)
            .map_err(|reply| Refusal { reply, value_bytes: Some(bytes) });
    }
    let meta = meta(key_token, flags)?;
    Ok(match (kind, meta.mode, meta.delta.unwrap_or(1)) {
        (b'g', ..) => Request::MetaGet(meta),
        (b'd', ..) => Request::MetaDelete(meta),
        (b'e', ..) => Request::MetaDebug(meta),
        (_, None | Some(b'I' | b'+'), delta) => Request::MetaArithmetic(meta, Delta::Up(delta)),
        (_, Some(b'D' | b'-'), delta) => Request::MetaArithmetic(meta, Delta::Down(delta)),
        _ => return Err("CLIENT_ERROR invalid mode for ma M token".into()),
    })
}

fn meta_set<'a>(
    key_token: &'a [u8],
    flags: &'a [u8],
    bytes: usize,
) -> Result<Request<'a>, &'static str> {
    let meta = meta(key_token, flags)?;
    let mode = match meta.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        _ => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    let store = Store {
        flags: meta.flags.unwrap_or(0),
        exptime: meta.ttl.unwrap_or_default(),
        compare: meta.compare,
        accepts_older: meta.has(b'I'),
        new_cas: meta.new_cas,
        vivify: meta.vivify,
        ..Store::new(mode, bytes)
    };
    Ok(Request::MetaSet(meta, store))
}

fn meta<'a>(key_token: &'a [u8], flags: &'a [u8]) -> Result<Meta<'a>, &'static str> {
    let mut meta = Meta { key: Cow::Borrowed(key(key_token)?), key_token, ..Meta::default() };
    for token in words(flags) {
        let (flag, argument) = (token[0], &token[1..]);
        if meta.has(flag) {
            return Err("CLIENT_ERROR duplicate flag");
        } else if meta.tokens.len() == MAX_META_FLAGS {
            return Err("CLIENT_ERROR options flags are too long");
        }
        meta.tokens.push(token);
        let (wide, time) = (
            || number(argument).map(Some).ok_or(BAD_TOKEN),
            || exptime(argument).map(Some).ok_or(BAD_TOKEN),
        );
        match flag {
            b'b' => {
                meta.key =
                    BASE64.decode(key_token).map_err(|_| "CLIENT_ERROR error decoding key")?.into()
            }
            b'C' => meta.compare = wide()?,
            b'E' => meta.new_cas = wide()?,
            b'J' => meta.initial = wide().or(Err("CLIENT_ERROR invalid numeric initial value"))?,
            b'D' => meta.delta = wide().or(Err("CLIENT_ERROR invalid numeric delta value"))?,
            b'F' => meta.flags = Some(number(argument).ok_or(BAD_FORMAT)?),
            b'T' => meta.ttl = time()?,
            b'N' => meta.vivify = time()?,
            b'R' => meta.recache = time()?,
            b'M' if argument.len() != 1 => return Err("CLIENT_ERROR incorrect length for M token"),
            b'M' => meta.mode = Some(argument[0]),
            b'O' if argument.len() > MAX_OPAQUE_BYTES => {
                return Err("CLIENT_ERROR opaque token too long");
            }
            _ if b"cfhklqstuvxILOP".contains(&flag) => {}
            _ => return Err("CLIENT_ERROR invalid flag"),
        }
    }
    Ok(meta)
}
