//! The engine on a device that the test controls, and the parsers on random input.

use std::io::{Cursor, Read, Write};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;

use super::engine::{Engine, Reply, Task};
use super::negotiation::negotiate;
use super::protocol::{Features, RequestHeader};
use crate::raw::Disk;
use crate::{BlockDevice, Completion, Geometry, Operation, Request, Result};

const FUA: u32 = 1 << 16;
const WRITE: u32 = 1;
const FLUSH: u32 = 3;
const TRIM: u32 = 4;
const ZERO: u32 = 6;
const NO_HOLE: u32 = 2 << 16;
const SIZE: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Submitted(Operation),
    Ended(Operation),
    /// The reply to the request at this offset.
    Answered(u64),
}

/// Ends the oldest request at each poll. It runs on the engine's thread, so it sees each reply in order.
struct Recorder {
    in_flight: Vec<Request>,
    replies: Receiver<Reply>,
    events: Arc<Mutex<Vec<Event>>>,
}

impl Recorder {
    fn note(&self, event: Event) {
        let mut events = self.events.lock().unwrap();
        for Reply { header, outcome } in self.replies.try_iter() {
            events.push(outcome.map(|_| Event::Answered(header.offset)).unwrap());
        }
        events.push(event);
    }
}

impl BlockDevice for Recorder {
    fn geometry(&self) -> Geometry {
        Geometry::contiguous(SIZE)
    }

    fn submit(&mut self, request: Request) -> Result<()> {
        self.note(Event::Submitted(request.operation));
        self.in_flight.push(request);
        Ok(())
    }

    fn poll(&mut self, completions: &mut Vec<Completion>) -> Result<Option<Duration>> {
        if !self.in_flight.is_empty() {
            let Request { token, operation, .. } = self.in_flight.remove(0);
            self.note(Event::Ended(operation));
            completions.push(Completion {
                token,
                result: Ok(vec![]),
                started_ns: 0,
                latency_ns: 0,
            });
        }
        Ok(Some(Duration::ZERO))
    }
}

fn disk() -> Disk {
    Disk { extents: Geometry::contiguous(SIZE).ranges, read_only: false }
}

/// What happens to requests that all arrive at once. The flush at the stop is left out.
fn events_of(requests: &[(u32, u32, u32)]) -> Vec<Event> {
    let ((tasks, queue), (replies, answers)) = (mpsc::channel(), mpsc::channel());
    for &(command, offset, length) in requests {
        let wire = [0x2560_9513, command, 0, 0, 0, offset, length].map(u32::to_be_bytes).concat();
        let header = RequestHeader::read(&mut &wire[..]).unwrap();
        let command = header.check(&disk(), Features::default()).unwrap();
        let (data, replies) = (vec![7; header.payload_bytes() as usize], replies.clone());
        tasks.send(Task { header, command, data, replies, is_cancelled: Arc::default() }).unwrap();
    }
    drop(tasks);
    let events = Arc::<Mutex<Vec<Event>>>::default();
    let device = Recorder { in_flight: Vec::new(), replies: answers, events: Arc::clone(&events) };
    Engine::new(Box::new(device), disk()).unwrap().run(&queue).unwrap();
    let events = events.lock().unwrap();
    events.strip_suffix(&A_FLUSH).unwrap().to_vec()
}

const A_FLUSH: [Event; 2] = [Event::Submitted(Operation::Flush), Event::Ended(Operation::Flush)];

#[test]
fn fua_flushes_after_the_last_part_has_ended_and_is_answered_after_that() {
    for (command, operation, parts) in [
        (WRITE, Operation::Write, 7),
        (TRIM, Operation::Discard, 2),
        (ZERO, Operation::Discard, 2),
        (ZERO | NO_HOLE, Operation::Zero, 2),
    ] {
        let moved =
            [Event::Submitted(operation), Event::Ended(operation)].map(|it| vec![it; parts]);
        let (moved, answer) = (&moved.concat()[..], &[Event::Answered(5)][..]);
        assert_eq!(events_of(&[(command, 5, 100_000)]), [moved, answer].concat());
        assert_eq!(events_of(&[(command | FUA, 5, 100_000)]), [moved, &A_FLUSH, answer].concat());
    }
    assert_eq!(events_of(&[(FLUSH, 0, 0)]), [&A_FLUSH[..], &[Event::Answered(0)]].concat());
}

#[test]
fn a_small_request_overtakes_a_large_one() {
    let events = events_of(&[(WRITE, 1 << 20, 2 << 20), (WRITE, 100, 1)]);
    let answered = events.iter().position(|&event| event == Event::Answered(100)).unwrap();
    let ended = events[..answered].iter().filter(|event| matches!(event, Event::Ended(_)));
    assert_eq!(ended.count(), 2);
}

/// A client's bytes, and a sink for the server's.
struct Script(Cursor<Vec<u8>>);

impl Read for Script {
    fn read(&mut self, into: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(into)
    }
}

impl Write for Script {
    fn write(&mut self, data: &[u8]) -> std::io::Result<usize> {
        Ok(data.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn any_options_and_requests_are_refused_or_stay_inside_the_disk() {
    let (mut random, mut accepted, mut with_status) = (Rng::with_seed(1), 0, 0);
    let query = [&[0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 15][..], b"base:allocation"].concat();
    for _ in 0..100_000 {
        let mut sent = vec![0, 0, 0, 3];
        for (option, data) in [(8, &[][..]), (random.u32(..12), &query), (7, &[0; 6])] {
            let words = [option, data.len() as u32].map(u32::to_be_bytes).concat();
            sent.extend([b"IHAVEOPT", &words[..], data].concat());
        }
        let mut number = || random.u32(..) >> random.u32(..32);
        let request = [0x2560_9513, number() & 0xf_0007, 0, 0, number() >> 24, number(), number()];
        sent.extend(request.map(u32::to_be_bytes).concat());
        for _ in 0..random.usize(..3) {
            let at = random.usize(..sent.len());
            sent[at] = random.u8(..);
        }

        let mut client = Script(Cursor::new(sent));
        let Ok(Some(features)) = negotiate(&mut client, &disk(), || false) else { continue };
        assert!(features.structured_replies || !features.block_status);
        with_status += u32::from(features.block_status);
        let Ok(header) = RequestHeader::read(&mut client) else { continue };
        if header.check(&disk(), features).is_ok() {
            assert!(header.offset + u64::from(header.length) <= SIZE);
            accepted += 1;
        }
    }
    assert!(accepted > 1000 && with_status > 1000, "{accepted} and {with_status}");
}
