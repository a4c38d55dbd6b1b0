//! Holds a trace's requests, and gives them back in the order of their times. It is an external merge sort, so its
//! memory does not follow the trace's length. Requests with equal times keep the file's order.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::request::{Kind, Request};
use crate::{Error, Result};

/// This many are sorted in memory at a time, and this many are read back together.
const CHUNK: usize = 1 << 18;
const BLOCK: usize = 1 << 10;
const BATCH: usize = 128;
const RECORD_BYTES: usize = 24;
/// No offset reaches this bit, so the kind is stored from there.
const KIND_SHIFT: u32 = 62;

#[inline]
fn encode(&Request { time_ns, kind, device, offset, bytes }: &Request) -> [[u8; 8]; 3] {
    [time_ns, offset | (kind as u64) << KIND_SHIFT, u64::from(device) << 32 | u64::from(bytes)]
        .map(u64::to_le_bytes)
}

#[inline]
fn decode(record: &[u8; RECORD_BYTES]) -> Request {
    let [time_ns, place, rest] =
        std::array::from_fn(|index| u64::from_le_bytes(record.as_chunks().0[index]));
    let kind = [Kind::Read, Kind::Write, Kind::Trim][(place >> KIND_SHIFT).min(2) as usize];
    Request {
        time_ns,
        kind,
        device: (rest >> 32) as u32,
        offset: place % (1 << KIND_SHIFT),
        bytes: rest as u32,
    }
}

#[derive(Default)]
pub struct Spool {
    /// The last chunk. A short trace has no other.
    chunk: Vec<Request>,
    file: Option<File>,
    /// The parts of the file that are each in order.
    runs: Vec<Range<u64>>,
    last_time_ns: u64,
}

impl Spool {
    #[inline]
    pub fn push(&mut self, request: Request) -> Result<()> {
        if self.chunk.len() == CHUNK {
            self.write_chunk().map_err(Error::Spool)?;
        }
        self.chunk.push(request);
        Ok(())
    }

    /// After the last `push`.
    pub fn finish(&mut self) {
        self.chunk.sort_by_key(|request| request.time_ns);
    }

    fn write_chunk(&mut self) -> io::Result<()> {
        self.finish();
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        let end = self.runs.last().map_or(0, |run| run.end);
        if self.runs.is_empty() || self.chunk[0].time_ns < self.last_time_ns {
            self.runs.push(end..end);
        }
        for block in self.chunk.chunks(BLOCK) {
            file.write_all(
                block.iter().map(encode).collect::<Vec<_>>().as_flattened().as_flattened(),
            )?;
        }
        self.runs.last_mut().expect("there is one").end += (CHUNK * RECORD_BYTES) as u64;
        self.last_time_ns = self.chunk[CHUNK - 1].time_ns;
        self.chunk.clear();
        Ok(())
    }

    /// Calls `on_batch` with a few requests at a time, until it fails.
    pub fn for_each(&self, mut on_batch: impl FnMut(&[Request]) -> Result<()>) -> Result<()> {
        let stored = self.runs.iter().map(|run| Cursor {
            rest: run.clone(),
            block: Cow::default(),
            next: 0,
        });
        let kept = Cursor { rest: 0..0, block: Cow::Borrowed(&self.chunk), next: 0 };
        let (mut cursors, mut order) =
            (stored.chain([kept]).collect::<Vec<_>>(), BinaryHeap::new());
        for (run, cursor) in cursors.iter_mut().enumerate() {
            order.extend(cursor.peek(&self.file)?.map(|it| Reverse((it.time_ns, run))));
        }
        while let Some(Reverse((_, run))) = order.pop() {
            let (cursor, others) =
                (&mut cursors[run], order.peek().map_or((u64::MAX, usize::MAX), |it| it.0));
            while let Some(request) = cursor.peek(&self.file)? {
                let is_next = |request: &Request| (request.time_ns, run) < others;
                if !is_next(&request) {
                    order.push(Reverse((request.time_ns, run)));
                    break;
                }
                let batch = &cursor.block[cursor.next..cursor.block.len().min(cursor.next + BATCH)];
                let batch = &batch[..batch.partition_point(is_next)];
                cursor.next += batch.len();
                on_batch(batch)?;
            }
        }
        Ok(())
    }
}

/// A place in one run.
struct Cursor<'a> {
    rest: Range<u64>,
    block: Cow<'a, [Request]>,
    next: usize,
}

impl Cursor<'_> {
    #[inline(always)]
    fn peek(&mut self, file: &Option<File>) -> Result<Option<Request>> {
        if let (true, Some(file)) = (self.next == self.block.len() && !self.rest.is_empty(), file) {
            self.read_block(file).map_err(Error::Spool)?;
        }
        Ok(self.block.get(self.next).copied())
    }

    fn read_block(&mut self, file: &File) -> io::Result<()> {
        let mut records = [[0; RECORD_BYTES]; BLOCK];
        file.read_exact_at(records.as_flattened_mut(), self.rest.start)?;
        self.rest.start += size_of_val(&records) as u64;
        (self.block, self.next) = (records.iter().map(decode).collect(), 0);
        Ok(())
    }
}

#[test]
fn a_trace_of_several_chunks_comes_back_as_a_stable_sort_leaves_it() {
    for disorder in [1, 1000, 1 << 40] {
        let (mut random, mut spool) = (fastrand::Rng::with_seed(1), Spool::default());
        let mut request = |offset: u64| {
            let time_ns = offset / 4 + random.u64(..disorder);
            Request {
                time_ns,
                kind: Kind::Trim,
                device: random.u32(..),
                offset,
                bytes: random.u32(..),
            }
        };
        let mut requests: Vec<_> = (0..3 * CHUNK as u64 + 5).map(&mut request).collect();
        requests.iter().for_each(|&request| spool.push(request).unwrap());
        spool.finish();
        assert_eq!(spool.runs.len(), if disorder == 1 { 1 } else { 3 });
        requests.sort_by_key(|request| request.time_ns);
        let mut expected = requests.into_iter();
        let check = |batch: &[Request]| {
            assert!(batch.iter().copied().eq(expected.by_ref().take(batch.len())));
            Ok(())
        };
        spool.for_each(check).unwrap();
        assert_eq!(expected.next(), None);
    }
}
