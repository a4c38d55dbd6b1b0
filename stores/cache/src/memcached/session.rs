//! One client's stream of requests and replies, apart from its socket.

use super::limits::{
    MAX_LINE_BYTES, MAX_RETRIEVAL_BYTES, REQUESTS_PER_TURN, USUAL_BUFFER_BYTES, VERSION,
};
use super::operations::{Halt, Service, Step, Turn};
use super::parse::{is_retrieval, parse, split_word};
use super::request::{Line, Mode, Request, Retrieval};
use super::{meta, stats, text};
use crate::item::MAX_VALUE_BYTES;
use crate::turnstile::Client;

const ENDING: &[u8] = b"\r\n";
/// The first byte of a request and of a reply in the binary protocol, and its status for "not supported".
const BINARY_REQUEST: u8 = 0x80;
const BINARY_REPLY: u8 = 0x81;
const BINARY_UNSUPPORTED: u8 = 0x83;

/// Why a session has stopped running requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pause {
    NeedsInput,
    /// Until the cache wakes its client.
    Pending,
    /// Until its replies have been sent.
    OutputIsFull,
    /// To let other sessions run.
    TurnIsOver,
    /// For good. Its replies should still be sent.
    Ended,
}

#[derive(Clone, Copy)]
enum State {
    New,
    /// Before a line, of which this much is known to have no ending.
    Line(usize),
    /// Among a retrieval's keys, with the length of the rest of them and of the line's ending.
    Keys(Retrieval, usize, usize),
    Skipping(usize),
    Ended,
}

pub struct Session {
    client: Client,
    state: State,
    input: Vec<u8>,
    /// How much of `input` is done with, and how much of `output`.
    taken: usize,
    sent: usize,
    output: Vec<u8>,
    requests: u64,
}

/// The bytes of input that a step has taken, and what comes next. `None` if it needs more.
type Progress = Option<(usize, State)>;

impl Session {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            state: State::New,
            input: Vec::new(),
            taken: 0,
            sent: 0,
            output: Vec::new(),
            requests: 0,
        }
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.taken));
        self.input.extend(bytes);
    }

    /// The replies that have not been sent.
    pub fn output(&self) -> &[u8] {
        &self.output[self.sent..]
    }

    pub fn note_sent(&mut self, bytes: usize) {
        self.sent += bytes;
        release_if_done(&mut self.output, &mut self.sent);
    }

    pub(super) fn buffer_bytes(&self) -> usize {
        self.input.len() + self.output.len()
    }

    /// The requests and keys that it has dealt with.
    pub(super) fn requests(&self) -> u64 {
        self.requests
    }

    /// An error is the cache's, and ends the service.
    pub fn run(&mut self, service: &mut Service) -> crate::Result<Pause> {
        for _ in 0..REQUESTS_PER_TURN {
            if matches!(self.state, State::Ended) {
                return Ok(Pause::Ended);
            } else if self.output.len() >= USUAL_BUFFER_BYTES {
                return Ok(Pause::OutputIsFull);
            }
            let mut turn = Turn { service, client: self.client, output: &mut self.output };
            match step(&mut turn, &mut self.state, &self.input[self.taken..]) {
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Pending) => return Ok(Pause::Pending),
                Ok(None) => return Ok(Pause::NeedsInput),
                Ok(Some((taken, next))) => {
                    self.requests +=
                        u64::from(matches!(self.state, State::Line(_) | State::Keys(..)));
                    (self.taken, self.state) = (self.taken + taken, next);
                    release_if_done(&mut self.input, &mut self.taken);
                }
            }
        }
        Ok(Pause::TurnIsOver)
    }
}

fn release_if_done(buffer: &mut Vec<u8>, done: &mut usize) {
    if *done == buffer.len() {
        *done = 0;
        buffer.clear();
        buffer.shrink_to(USUAL_BUFFER_BYTES);
    }
}

fn step(turn: &mut Turn, state: &mut State, input: &[u8]) -> Step<Progress> {
    Ok(match *state {
        _ if input.is_empty() => None,
        State::New if input[0] == BINARY_REQUEST => {
            refuse_binary(turn.output, input);
            Some((0, State::Ended))
        }
        State::New => Some((0, State::Line(0))),
        State::Line(searched) => {
            let end = memchr::memchr(b'\n', &input[searched..]).map(|at| searched + at);
            let length = end.unwrap_or(input.len());
            *state = State::Line(length);
            if length > MAX_LINE_BYTES
                && (length > MAX_RETRIEVAL_BYTES || !is_retrieval(&input[..MAX_LINE_BYTES]))
            {
                turn.line("CLIENT_ERROR line too long");
                return Ok(Some((0, State::Ended)));
            }
            let Some(end) = end else { return Ok(None) };
            return run_line(turn, input, end);
        }
        State::Keys(how, keys, ending) => match split_word(&input[..keys]) {
            Some((key, rest)) => {
                text::get(turn, key, how)?;
                Some((keys - rest.len(), State::Keys(how, rest.len(), ending)))
            }
            None => {
                turn.line("END");
                Some((keys + ending, State::Line(0)))
            }
        },
        State::Skipping(left) if left > input.len() => {
            Some((input.len(), State::Skipping(left - input.len())))
        }
        State::Skipping(left) => Some((left, State::Line(0))),
        State::Ended => None,
    })
}

/// A client of that protocol would wait for the rest of a header if it got a line of text.
fn refuse_binary(output: &mut Vec<u8>, request: &[u8]) {
    let message = b"This cache speaks the text and meta protocols, and not the binary one";
    let mut header = [0; 24];
    // The opcode and the opaque word come back as they were sent.
    for at in [1, 12, 13, 14, 15] {
        header[at] = request.get(at).copied().unwrap_or(0);
    }
    (header[0], header[7], header[11]) = (BINARY_REPLY, BINARY_UNSUPPORTED, message.len() as u8);
    output.extend(header.iter().chain(message));
}

/// `input` has a line, whose last byte is at `end`.
fn run_line(turn: &mut Turn, input: &[u8], end: usize) -> Step<Progress> {
    let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    let (Line { request, is_silent }, start) = (parse(line), turn.output.len());
    let progress = match request {
        Ok(Request::Get { keys, how }) => {
            Some((line.len() - keys.len(), State::Keys(how, keys.len(), end + 1 - line.len())))
        }
        Ok(Request::Quit) => Some((end + 1, State::Ended)),
        // A web page can make a browser send this, with commands in its body.
        Err(_) if line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0") => {
            Some((0, State::Ended))
        }
        Ok(request) => {
            run(turn, &request, &input[end + 1..])?.map(|(value, next)| (end + 1 + value, next))
        }
        Err(refusal) => {
            turn.line(refusal.reply);
            Some((end + 1, refusal.value_bytes.map_or(State::Line(0), skipping)))
        }
    };
    if is_silent {
        turn.output.truncate(start);
    }
    Ok(progress)
}

fn skipping(value_bytes: usize) -> State {
    State::Skipping(value_bytes + ENDING.len())
}

/// `rest` is what has come after the line.
fn run(turn: &mut Turn, request: &Request, rest: &[u8]) -> Step<Progress> {
    let mut value = &rest[..0];
    let with_value = match request {
        Request::Store { key, store } => Some((*key, store)),
        Request::MetaSet(meta, store) => Some((&*meta.key, store)),
        _ => None,
    };
    let taken = with_value.map_or(0, |(_, store)| store.bytes + ENDING.len());
    if let Some((key, store)) = with_value {
        if store.bytes > MAX_VALUE_BYTES {
            // The client meant to replace the old value, so that must not be served.
            if store.mode == Mode::Set && store.compare.is_none() {
                turn.cache().remove(key);
            }
            turn.counters().too_large += 1;
            turn.line("SERVER_ERROR object too large for cache");
            return Ok(Some((0, skipping(store.bytes))));
        }
        let Some(block) = rest.get(..taken) else { return Ok(None) };
        let Some(block) = block.strip_suffix(ENDING) else {
            turn.line("CLIENT_ERROR bad data chunk");
            return Ok(Some((taken, State::Line(0))));
        };
        value = block;
    }
    match *request {
        Request::Store { key, store } => text::store(turn, key, store, value)?,
        Request::Delete { key } => text::delete(turn, key)?,
        Request::Arithmetic { key, delta } => text::arithmetic(turn, key, delta)?,
        Request::Touch { key, exptime } => text::touch(turn, key, exptime)?,
        Request::FlushAll { delay } => text::flush_all(turn, delay),
        Request::Stats { group } => stats::stats(turn, group),
        Request::Verbosity => turn.line("OK"),
        Request::Version => turn.line(format!("VERSION {VERSION}")),
        _ => run_meta(turn, request, value)?,
    }
    Ok(Some((taken, State::Line(0))))
}

fn run_meta(turn: &mut Turn, request: &Request, value: &[u8]) -> Step<()> {
    match request {
        Request::MetaGet(meta) => meta::get(turn, meta)?,
        Request::MetaSet(meta, store) => meta::set(turn, meta, *store, value)?,
        Request::MetaDelete(meta) => meta::delete(turn, meta)?,
        Request::MetaArithmetic(meta, delta) => meta::arithmetic(turn, meta, *delta)?,
        Request::MetaDebug(meta) => meta::debug(turn, meta)?,
        _ => turn.line("MN"),
    }
    turn.counters().meta += 1;
    Ok(())
}
