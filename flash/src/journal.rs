//! A small record that is replaced whole or not at all. Two blocks each have a log of its versions, so one of them
//! survives a cut during the other's erase, or damage to the other.
//!
//! An entry is a magic; the format's version, a sequence number and the body's length as little-endian 64-bit words;
//! the body; and a CRC-32 of all before it. It is cut into pages, each of which starts with a byte that says whether it
//! is the entry's first. So no body can pass for an entry.

use moneta_abi::nand::{BlockState, Fault, Geometry, Outcome, Request};

use crate::{Error, Result};

const VERSION: u64 = 1;
const FIRST_PAGE: u8 = 1;
const LATER_PAGE: u8 = 2;
const HEADER_BYTES: usize = 32;
const CHECKSUM_BYTES: usize = 4;

/// Flash whose commands run one at a time.
pub trait Commands {
    fn geometry(&self) -> Geometry;
    /// A command that does not succeed gives `Error::Failed`.
    fn run(&mut self, request: Request, data: &[u8]) -> Result<Vec<u8>>;
    fn flush(&mut self) -> Result<()>;

    fn state(&mut self, block: u32) -> Result<BlockState> {
        let request = Request::State { block };
        BlockState::from_bytes(&self.run(request, &[])?).ok_or(Error::Impossible(request))
    }
}

#[derive(Default)]
pub struct Journal {
    magic: [u8; 8],
    sequence: u64,
    /// Each block, and the sequence number of its last entry or 0. A write needs two.
    pub copies: Vec<(u32, u64)>,
}

impl Journal {
    /// Also returns the record, unless none has been written.
    pub fn open(
        flash: &mut impl Commands,
        magic: [u8; 8],
        blocks: &[u32],
    ) -> Result<(Self, Option<Vec<u8>>)> {
        let mut journal = Self { magic, ..Self::default() };
        let (mut newest, mut programmed) = (None, 0);
        for &block in blocks {
            let state = flash.state(block)?;
            let pages = if state.is_erasing { 0 } else { state.write_pointer };
            programmed += u32::from(pages > 0);
            let (sequence, body) = journal.last_entry(flash, block, pages)?.unwrap_or_default();
            journal.copies.push((block, sequence));
            if sequence > journal.sequence {
                (journal.sequence, newest) = (sequence, Some(body));
            }
        }
        // A cut can tear the first entry of one block, but not of both.
        if newest.is_none() && programmed > 1 {
            return Err(damaged("neither copy of a record on its flash can be read"));
        }
        Ok((journal, newest))
    }

    fn last_entry(
        &self,
        flash: &mut impl Commands,
        block: u32,
        pages: u32,
    ) -> Result<Option<(u64, Vec<u8>)>> {
        let (length, mut tail) = (flash.geometry().page_bytes, Vec::new());
        for page in (0..pages).rev() {
            let data = match flash.run(Request::Read { block, page, column: 0, length }, &[]) {
                Err(Error::Failed(_, Outcome::Fault(Fault::Uncorrectable))) => Vec::new(),
                read => read?,
            };
            let (mark, part) = data.split_first().unwrap_or((&0, &[]));
            let entry = [part, &std::mem::take(&mut tail)].concat();
            if *mark == LATER_PAGE {
                tail = entry;
            } else if let (FIRST_PAGE, Some((sequence, body))) =
                (*mark, decode(self.magic, &entry)?)
            {
                return Ok(Some((sequence, body.into())));
            }
        }
        Ok(None)
    }

    /// Whether two blocks have the newest record.
    pub fn is_mirrored(&self) -> bool {
        self.copies.iter().filter(|&&(_, sequence)| sequence == self.sequence).count() >= 2
    }

    /// Once this returns, the record survives a power cut and a crash of the host.
    pub fn write(&mut self, flash: &mut impl Commands, body: &[u8]) -> Result<()> {
        let Geometry { page_bytes: length, pages, .. } = flash.geometry();
        let entry = encode(self.magic, self.sequence + 1, body);
        let parts = entry.chunks(length as usize - 1);
        let needed = parts.len() as u32;
        if needed > pages {
            return Err(Error::Refused(format!(
                "a record of {} bytes does not fit in a block. Store less in it, or use flash with larger blocks",
                body.len()
            )));
        }
        self.sequence += 1;
        // The copy that is behind goes first, since the other may be the only one.
        self.copies.sort_by_key(|&(_, sequence)| sequence);
        for (block, sequence) in &mut self.copies {
            let (block, state) = (*block, flash.state(*block)?);
            let mut first = state.write_pointer;
            if state.is_erasing || first + needed > pages {
                (*sequence, first) = (0, 0);
                flash.run(Request::Erase { block }, &[])?;
            }
            for (page, part) in (first..).zip(parts.clone()) {
                let mut data =
                    [&[if page == first { FIRST_PAGE } else { LATER_PAGE }], part].concat();
                data.resize(length as usize, 0xff);
                flash.run(Request::Program { block, page, length }, &data)?;
            }
            flash.flush()?;
            *sequence = self.sequence;
        }
        Ok(())
    }
}

pub fn damaged(what: &str) -> Error {
    moneta_block::Error::Damaged(what.into()).into()
}

fn encode(magic: [u8; 8], sequence: u64, body: &[u8]) -> Vec<u8> {
    let words = [VERSION, sequence, body.len() as u64].map(u64::to_le_bytes);
    let mut entry = [&magic, words.as_flattened(), body].concat();
    entry.extend(crc32fast::hash(&entry).to_le_bytes());
    entry
}

/// The sequence number and the body of the entry that `bytes` start with, if they start with a whole one.
fn decode(magic: [u8; 8], bytes: &[u8]) -> Result<Option<(u64, &[u8])>> {
    let Some(&[found, version, sequence, length]) = bytes.as_chunks::<8>().0.first_chunk() else {
        return Ok(None);
    };
    let [version, sequence, length] = [version, sequence, length].map(u64::from_le_bytes);
    if found == magic && version > VERSION {
        return Err(moneta_block::Error::Newer(version).into());
    }
    let checked = || {
        let end = usize::try_from(length).ok()?.checked_add(HEADER_BYTES)?;
        let (entry, rest) = bytes.split_at_checked(end)?;
        let checksum = rest.first_chunk::<CHECKSUM_BYTES>()?;
        (found == magic && *checksum == crc32fast::hash(entry).to_le_bytes())
            .then(|| (sequence, &entry[HEADER_BYTES..]))
    };
    Ok(checked())
}

#[test]
fn an_entry_that_is_changed_or_cut_short_is_never_taken() {
    let (magic, mut random) = (*b"TESTTEST", fastrand::Rng::with_seed(1));
    let sound = encode(magic, 7, b"a record");
    assert_eq!(decode(magic, &sound).unwrap(), Some((7, &b"a record"[..])));
    for _ in 0..20_000 {
        let (mut entry, at) = (sound.clone(), random.usize(..sound.len()));
        assert_eq!(decode(magic, &entry[..at]).unwrap(), None);
        entry[at] ^= random.u8(1..);
        match decode(magic, &entry) {
            Ok(found) => assert_eq!(found, None),
            Err(error) => assert!((8..16).contains(&at) && error.to_string().contains("newer")),
        }
    }
}
