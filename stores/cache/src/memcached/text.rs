//! The classic commands.

use super::operations::{NOT_A_NUMBER, Step, Turn, Verdict};
use super::request::{Delta, Exptime, Retrieval, Store};

/// One key of a retrieval.
pub fn get(turn: &mut Turn, key: &[u8], how: Retrieval) -> Step<()> {
    let found = match how.touch {
        Some(exptime) => turn.touch(key, exptime)?,
        None => {
            let found = turn.get(key, true)?;
            turn.counters().gets.note(found.is_some());
            found
        }
    };
    if let Some(item) = found {
        turn.output.extend(b"VALUE ");
        turn.output.extend(key);
        turn.write(format_args!(" {} {}", item.attributes.flags, item.value.len()));
        if how.with_cas {
            turn.write(format_args!(" {}", item.attributes.cas));
        }
        turn.line("");
        turn.line(item.value);
    }
    Ok(())
}

pub fn store(turn: &mut Turn, key: &[u8], store: Store, value: &[u8]) -> Step<()> {
    let reply = match turn.store(key, store, value)? {
        Verdict::Stored { .. } => "STORED",
        Verdict::NotStored => "NOT_STORED",
        Verdict::Exists => "EXISTS",
        Verdict::NotFound => "NOT_FOUND",
    };
    turn.line(reply);
    Ok(())
}

pub fn delete(turn: &mut Turn, key: &[u8]) -> Step<()> {
    let is_there = turn.get(key, false)?.is_some();
    turn.counters().deletes.note(is_there);
    if is_there {
        turn.cache().remove(key);
    }
    turn.line(if is_there { "DELETED" } else { "NOT_FOUND" });
    Ok(())
}

pub fn arithmetic(turn: &mut Turn, key: &[u8], delta: Delta) -> Step<()> {
    turn.reserve()?;
    let found = turn.get(key, false)?;
    match (turn.apply(found.as_ref(), delta), found) {
        (_, None) => turn.line("NOT_FOUND"),
        (None, _) => turn.line(NOT_A_NUMBER),
        (Some(number), Some(item)) => {
            let value = number.to_string();
            turn.set(key, value.as_bytes(), item.attributes, None)?;
            turn.line(value);
        }
    }
    Ok(())
}

pub fn touch(turn: &mut Turn, key: &[u8], exptime: Exptime) -> Step<()> {
    let reply = if turn.touch(key, exptime)?.is_some() { "TOUCHED" } else { "NOT_FOUND" };
    turn.line(reply);
    Ok(())
}

pub fn flush_all(turn: &mut Turn, delay: Exptime) {
    // As in memcached, a delay of n seconds ends as the last of them begins.
    let time = turn.time(delay).saturating_sub(1);
    turn.counters().flushes += 1;
    turn.cache().clear_at(time);
    turn.line("OK");
}
