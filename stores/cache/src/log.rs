//! Appends items to slabs, and reads them back. A slab stays in RAM until its write has ended.
//!
//! Items follow each other with no size classes, and one that does not fit goes on in the next slab.

use foldhash::HashMap;

use crate::Result;
use crate::contents::Contents;
use crate::index::{Entry, Extent};
use crate::item::Stored;
use crate::levels::{Done, SlabStore};
use crate::recent::Place;
use crate::slabs::{SlabId, Spill};

pub type ReadId = u64;

/// A write's token is this bit and its slab. A read's is its number, and where in its bytes this part goes.
const WRITE: u64 = 1 << 62;
const OFFSET_BITS: u32 = 21;

struct Read {
    /// `None` once a part has been lost.
    data: Option<Vec<u8>>,
    bytes: u32,
    parts: u32,
}

/// Each fills slabs of its own, since an item that has been copied will probably outlast a new one.
#[derive(Clone, Copy)]
pub enum Stream {
    Clients,
    Cleaner,
}

pub enum Reading {
    FromRam(Vec<u8>),
    Started(ReadId),
}

pub enum Event {
    Written,
    /// The data is `None` if the flash has lost it.
    Read(ReadId, Option<Vec<u8>>),
}

pub struct Log {
    pub store: Box<dyn SlabStore>,
    pub contents: Contents,
    /// In seconds since 1970.
    pub now: u32,
    /// For each stream, the slab that is being filled.
    open: [Option<SlabId>; 2],
    buffers: HashMap<SlabId, Vec<u8>>,
    reads: HashMap<ReadId, Read>,
    next_read: ReadId,
    /// Of the reads that have not ended.
    pub reading_bytes: u64,
    pub slabs_opened: u64,
    /// Items that were live when their slab was freed.
    pub evictions: u64,
}

impl Log {
    pub fn new(store: Box<dyn SlabStore>, contents: Contents) -> Self {
        Self {
            store,
            contents,
            now: 0,
            open: [None; 2],
            buffers: HashMap::default(),
            reads: HashMap::default(),
            next_read: 0,
            reading_bytes: 0,
            slabs_opened: 0,
            evictions: 0,
        }
    }

    pub fn free_slabs(&self) -> u32 {
        self.store.capacity().saturating_sub(self.contents.slabs.in_use())
    }

    pub fn buffered_slabs(&self) -> u32 {
        self.buffers.len() as u32
    }

    /// The free slabs that appending this many bytes takes.
    pub fn slabs_for(&self, stream: Stream, bytes: usize) -> u32 {
        let slab_bytes = self.contents.slabs.slab_bytes as usize;
        let room = self.open[stream as usize].map_or(0, |id| slab_bytes - self.buffers[&id].len());
        bytes.saturating_sub(room).div_ceil(slab_bytes) as u32
    }

    fn open_slab(&mut self, stream: Stream) -> SlabId {
        let id = self.contents.slabs.open(self.now);
        self.buffers.insert(id, Vec::with_capacity(self.contents.slabs.slab_bytes as usize));
        self.slabs_opened += 1;
        *self.open[stream as usize].insert(id)
    }

    /// The item replaces any with the same hash. There must be free slabs for it.
    pub fn append(
        &mut self,
        stream: Stream,
        hash: u64,
        item: Stored,
        was_read: bool,
    ) -> Result<Place> {
        let (slab_bytes, first) = (
            self.contents.slabs.slab_bytes as usize,
            self.open[stream as usize].unwrap_or_else(|| self.open_slab(stream)),
        );
        let address = self.contents.slabs.address(first, self.buffers[&first].len() as u32);
        let (mut id, mut filled) = (first, Vec::new());
        item.encode(|mut part| {
            loop {
                let buffer = self.buffers.get_mut(&id).expect("the open slab has a buffer");
                let fitting = part.len().min(slab_bytes - buffer.len());
                buffer.extend(part.split_off(..fitting).unwrap_or_default());
                if part.is_empty() {
                    break;
                }
                filled.push(id);
                id = self.open_slab(stream);
            }
        });

        let (spill, end) = (Some(Spill { hash, address }), self.buffers[&id].len());
        let slabs = &mut self.contents.slabs;
        for (&full, &next) in filled.iter().zip(filled.iter().skip(1).chain([&id])) {
            slabs.get_mut(full).next = next;
            slabs.get_mut(next).spills[0] = spill;
        }
        if id != first {
            slabs.get_mut(first).spills[1] = spill;
            slabs.get_mut(id).interior.start = end as u32;
        }
        slabs.get_mut(id).interior.end = end as u32;
        self.contents.insert(Entry {
            hash,
            extent: Extent { address, bytes: item.bytes() as u32 },
            was_read,
        });
        filled.into_iter().try_for_each(|full| self.write(full))?;
        if end == slab_bytes {
            self.seal(stream)?;
        }
        Ok((address, self.contents.slabs.get_mut(first).serial))
    }

    /// Starts to write a stream's slab, full or not.
    pub fn seal(&mut self, stream: Stream) -> Result<()> {
        self.open[stream as usize].take().map_or(Ok(()), |id| self.write(id))
    }

    fn write(&mut self, id: SlabId) -> Result<()> {
        let slot = self.store.write(self.buffers[&id].clone(), WRITE | u64::from(id))?;
        self.contents.slabs.get_mut(id).slot = Some(slot);
        Ok(())
    }

    /// Frees a slab that is on the flash. Its live items are lost.
    pub fn free(&mut self, id: SlabId) -> Result<()> {
        let (before, slab) = (self.contents.items, self.contents.release(id));
        self.evictions += before - self.contents.items;
        Ok(slab.slot.map_or(Ok(()), |slot| self.store.free(slot))?)
    }

    pub fn read(&mut self, extent: Extent) -> Result<Reading> {
        let (id, slabs) = (self.next_read, &self.contents.slabs);
        let (mut data, mut parts, mut at) = (Vec::new(), 0, 0);
        for (slab, piece) in slabs.pieces(extent) {
            let length = piece.len();
            if let Some(buffer) = self.buffers.get(&slab) {
                data.resize(at, 0);
                data.extend(&buffer[piece.start as usize..piece.end as usize]);
            } else if let Some(slot) = slabs.get(slab).and_then(|slab| slab.slot) {
                self.store.read(slot, piece, id << OFFSET_BITS | at as u64)?;
                parts += 1;
            }
            at += length;
        }
        if parts == 0 {
            return Ok(Reading::FromRam(data));
        }
        self.next_read = (id + 1) % (WRITE >> OFFSET_BITS);
        self.reading_bytes += u64::from(extent.bytes);
        self.reads.insert(id, Read { data: Some(data), bytes: extent.bytes, parts });
        Ok(Reading::Started(id))
    }

    /// With `waits`, it gives `None` only if the flash has no work.
    pub fn next_event(&mut self, waits: bool) -> Result<Option<Event>> {
        while let Some(Done { token, data }) = self.store.next(waits)? {
            if token & WRITE != 0 {
                let id = token as SlabId;
                self.buffers.remove(&id);
                match data {
                    Some(_) => self.contents.slabs.offer(id),
                    None => self.free(id)?,
                }
                return Ok(Some(Event::Written));
            }
            let (id, at) = (token >> OFFSET_BITS, (token % (1 << OFFSET_BITS)) as usize);
            let read = self.reads.get_mut(&id).expect("each part ends once");
            read.data = read.data.take().zip(data).map(|(whole, part)| with_part(whole, at, part));
            read.parts -= 1;
            if read.parts == 0 {
                self.reading_bytes -= u64::from(read.bytes);
                return Ok(self.reads.remove(&id).map(|read| Event::Read(id, read.data)));
            }
        }
        Ok(None)
    }
}

fn with_part(mut whole: Vec<u8>, at: usize, part: Vec<u8>) -> Vec<u8> {
    if whole.is_empty() && at == 0 {
        return part;
    }
    whole.resize(whole.len().max(at + part.len()), 0);
    whole[at..][..part.len()].copy_from_slice(&part);
    whole
}
