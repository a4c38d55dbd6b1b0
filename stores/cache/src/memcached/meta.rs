//! The meta commands.

use super::operations::{NOT_A_NUMBER, Step, Turn, Verdict};
use super::request::{Delta, Meta, Store};
use crate::item::{Attributes, Item};

/// Writes what a flag asks for of the request itself.
fn echo(turn: &mut Turn, meta: &Meta, token: &[u8]) {
    match token[0] {
        b'O' => turn.output.extend(b" ".iter().chain(token)),
        b'k' => {
            turn.output.extend(b" k".iter().chain(meta.key_token));
            turn.output.extend(meta.has(b'b').then_some(b" b").into_iter().flatten());
        }
        _ => {}
    }
}

/// A reply that says nothing of an item.
fn status(turn: &mut Turn, meta: &Meta, code: &str) {
    turn.output.extend(code.as_bytes());
    meta.tokens.iter().for_each(|token| echo(turn, meta, token));
    turn.line("");
}

fn seconds_left(turn: &mut Turn, expires: u32) -> i64 {
    if expires == 0 { -1 } else { expires.saturating_sub(turn.cache().now()).into() }
}

/// A new item with no flags, which `N` makes on a miss.
fn vivified(turn: &mut Turn, meta: &Meta, value: Vec<u8>) -> Item {
    let cas = meta.new_cas.unwrap_or_else(|| turn.cache().new_cas());
    let attributes = Attributes { cas, ..Attributes::default() };
    turn.counters().stored += 1;
    Item { attributes, value, was_read: false, used_at: turn.cache().now() }
}

/// Writes the first line of a reply about an item, without its ending. Flags take effect in their order, so a `t`
/// before a `T` gives the old time. Returns whether the client is to fetch a new value.
fn describe(turn: &mut Turn, meta: &Meta, item: &mut Item, is_new: bool, with_value: bool) -> bool {
    let (attributes, mut wins) = (&mut item.attributes, false);
    if with_value {
        turn.write(format_args!("VA {}", item.value.len()));
    } else {
        turn.output.extend(b"HD");
    }
    for token in &meta.tokens {
        match (token[0], meta.ttl, meta.vivify, meta.recache) {
            (b'T', Some(ttl), ..) => attributes.expires = turn.time(ttl),
            (b'N', _, Some(ttl), _) if is_new => {
                (attributes.expires, wins) = (turn.time(ttl), true)
            }
            (b'R', .., Some(ttl)) if !is_new && !attributes.is_claimed => {
                wins |= (1..turn.time(ttl)).contains(&attributes.expires);
            }
            (b'c', ..) => turn.write(format_args!(" c{}", attributes.cas)),
            (b'f', ..) => turn.write(format_args!(" f{}", attributes.flags)),
            (b's', ..) => turn.write(format_args!(" s{}", item.value.len())),
            (b'h', ..) => turn.write(format_args!(" h{}", u8::from(item.was_read))),
            (b'l', ..) => {
                let idle = turn.cache().now().saturating_sub(item.used_at);
                turn.write(format_args!(" l{idle}"));
            }
            (b't', ..) => {
                let left = seconds_left(turn, attributes.expires);
                turn.write(format_args!(" t{left}"));
            }
            _ => echo(turn, meta, token),
        }
    }
    wins
}

pub fn get(turn: &mut Turn, meta: &Meta) -> Step<()> {
    if meta.ttl.or(meta.vivify).or(meta.recache).is_some() {
        turn.reserve()?;
    }
    let found = turn.get(&meta.key, !meta.has(b'u'))?;
    let before = found.as_ref().map(|item| item.attributes);
    let found = found.or_else(|| meta.vivify.map(|_| vivified(turn, meta, Vec::new())));
    let counters = turn.counters();
    (if meta.ttl.is_some() && found.is_some() {
        &mut counters.touches
    } else {
        &mut counters.gets
    })
    .note(found.is_some());
    let Some(mut item) = found else {
        if !meta.has(b'q') {
            status(turn, meta, "EN");
        }
        return Ok(());
    };

    let with_value = meta.has(b'v') && meta.compare != Some(item.attributes.cas);
    let wins = describe(turn, meta, &mut item, before.is_none(), with_value);
    let Attributes { is_stale, is_claimed, .. } = item.attributes;
    let wins = wins || is_stale && !is_claimed;
    for (is_set, flag) in [(is_claimed, b" Z"), (is_stale, b" X"), (wins, b" W")] {
        turn.output.extend(is_set.then_some(flag).into_iter().flatten());
    }
    turn.line("");
    item.attributes.is_claimed |= wins;
    if before != Some(item.attributes) {
        turn.cache().update(&meta.key, &item)?;
    }
    if with_value {
        turn.line(item.value);
    }
    Ok(())
}

pub fn set(turn: &mut Turn, meta: &Meta, store: Store, value: &[u8]) -> Step<()> {
    let (code, cas, bytes) = match turn.store(&meta.key, store, value)? {
        Verdict::Stored { .. } if meta.has(b'q') => return Ok(()),
        Verdict::Stored { cas, bytes } => ("HD", cas, bytes),
        Verdict::NotStored => ("NS", 0, value.len()),
        Verdict::Exists => ("EX", 0, value.len()),
        Verdict::NotFound => ("NF", 0, value.len()),
    };
    turn.output.extend(code.as_bytes());
    for token in &meta.tokens {
        match token[0] {
            b'c' => turn.write(format_args!(" c{cas}")),
            b's' => turn.write(format_args!(" s{bytes}")),
            _ => echo(turn, meta, token),
        }
    }
    turn.line("");
    Ok(())
}

pub fn delete(turn: &mut Turn, meta: &Meta) -> Step<()> {
    let (invalidates, empties) = (meta.has(b'I'), meta.has(b'x'));
    if invalidates || empties {
        turn.reserve()?;
    }
    let found = turn.get(&meta.key, false)?;
    let is_allowed = |item: &Item| meta.compare.is_none_or(|cas| cas == item.attributes.cas);
    turn.counters().deletes.note(found.as_ref().is_some_and(is_allowed));
    let code = match found {
        None => "NF",
        Some(item) if !is_allowed(&item) => "EX",
        Some(_) if !invalidates && !empties => {
            turn.cache().remove(&meta.key);
            "HD"
        }
        Some(mut item) => {
            let attributes = &mut item.attributes;
            if empties {
                item.value.clear();
                *attributes = Attributes {
                    flags: meta.flags.unwrap_or(0),
                    cas: attributes.cas,
                    ..Attributes::default()
                };
            }
            attributes.expires = meta.ttl.map_or(attributes.expires, |ttl| turn.time(ttl));
            attributes.cas = meta.new_cas.unwrap_or_else(|| turn.cache().new_cas());
            (attributes.is_stale, attributes.is_claimed) = (invalidates, false);
            turn.cache().update(&meta.key, &item)?;
            "HD"
        }
    };
    if code != "HD" || !meta.has(b'q') {
        status(turn, meta, code);
    }
    Ok(())
}

pub fn arithmetic(turn: &mut Turn, meta: &Meta, delta: Delta) -> Step<()> {
    turn.reserve()?;
    let found = turn.get(&meta.key, false)?;
    // memcached takes 0 for no comparison here.
    if found.as_ref().is_some_and(|item| {
        meta.compare.is_some_and(|cas| ![0, item.attributes.cas].contains(&cas))
    }) {
        status(turn, meta, "EX");
        return Ok(());
    }
    let is_new = found.is_none();
    let mut item = match (turn.apply(found.as_ref(), delta), found) {
        (Some(number), Some(old)) => {
            let cas = meta.new_cas.unwrap_or_else(|| turn.cache().new_cas());
            Item {
                value: number.to_string().into(),
                attributes: Attributes { cas, ..old.attributes },
                ..old
            }
        }
        (_, None) if meta.vivify.is_some() => {
            vivified(turn, meta, meta.initial.unwrap_or(0).to_string().into())
        }
        (_, found) => {
            if found.is_some() {
                turn.line(NOT_A_NUMBER)
            } else {
                status(turn, meta, "NF")
            }
            return Ok(());
        }
    };
    let start = turn.output.len();
    describe(turn, meta, &mut item, is_new, meta.has(b'v'));
    turn.line("");
    turn.cache().update(&meta.key, &item)?;
    if meta.has(b'q') {
        turn.output.truncate(start);
    } else if meta.has(b'v') {
        turn.line(item.value);
    }
    Ok(())
}

pub fn debug(turn: &mut Turn, meta: &Meta) -> Step<()> {
    let Some(Item { attributes, value, was_read, used_at }) = turn.get(&meta.key, false)? else {
        turn.line("EN");
        return Ok(());
    };
    let (left, idle) =
        (seconds_left(turn, attributes.expires), turn.cache().now().saturating_sub(used_at));
    let (cas, fetched) = (attributes.cas, if was_read { "yes" } else { "no" });
    let size = crate::item::Stored { key: &meta.key, value: &value, attributes }.bytes();
    turn.output.extend(b"ME ".iter().chain(meta.key_token));
    turn.line(format!(" exp={left} la={idle} cas={cas} fetch={fetched} cls=1 size={size}"));
    Ok(())
}
