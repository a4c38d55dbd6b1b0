//! The log: frames, each of which holds the records of one transaction.
//!
//! A frame is the log's nonce, the payload's length, a CRC-32, and the payload. A torn frame fails
//! its checksum and ends the log. The nonce keeps out frames left from the half's earlier use. Each
//! checksum continues the previous frame's, which keeps out a frame that outlived a lost one.
//!
//! A sync is followed by a receipt: two empty frames. No crash leaves a bad frame before one.

use std::iter::successors;

use moneta_abi::media::WORD_BYTES;
use moneta_block::{BlockDevice, BlockingIo};

use super::superblock::differing_bits;
use super::{Record, Superblock};
use crate::Error;

const HEADER_BYTES: usize = 16;
pub const MAX_FRAME_BYTES: usize = 48 << 10;
/// A checkpoint's frames end at the first record past this.
const CHECKPOINT_FRAME_BYTES: usize = 32 << 10;
/// Replay reads this much at first, and twice as much each time up to a mebibyte.
const FIRST_READ_BYTES: usize = 8 << 10;
/// The second frame's checksum can be verified from the first, whatever has become of those before.
const RECEIPT_BYTES: usize = 2 * HEADER_BYTES;
/// The search beyond the log's end gives up this far from the last frame that it found.
const SEARCH_BYTES: u64 = (MAX_FRAME_BYTES + RECEIPT_BYTES) as u64;
/// The least that the host's disk writes or loses.
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Copy)]
pub struct Log {
    superblock: Superblock,
    length: u64,
    checksum: u32,
    /// Up to here, the superblock or a receipt says that the log was stable.
    vouched: u64,
    dropped: u64,
}

impl Log {
    fn empty(superblock: Superblock) -> Self {
        Self { superblock, length: 0, checksum: 0, vouched: 0, dropped: 0 }
    }

    /// A log that is not on the device until its first checkpoint.
    pub fn blank(regions: &[std::ops::Range<u64>]) -> Self {
        Self::empty(Superblock::blank(regions))
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn upgrade(&mut self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        self.superblock.upgrade(device)
    }

    /// The transactions that replay found beyond the end, the torn one included.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    /// Gives `apply` the records of every whole transaction, oldest first. It writes nothing.
    pub fn replay(
        device: &mut dyn BlockDevice,
        superblock: Superblock,
        mut apply: impl FnMut(&Record) -> Result<(), &'static str>,
    ) -> Result<Self, Error> {
        let mut log = Self::empty(superblock);
        let mut reader =
            Reader { superblock, start: 0, bytes: Vec::new(), next_read: FIRST_READ_BYTES };
        while let Some(header) = reader.get(device, log.length, HEADER_BYTES)? {
            let length = HEADER_BYTES + header_words(header)[2] as usize;
            if header[..8] != superblock.nonce.to_le_bytes() || length > MAX_FRAME_BYTES {
                break;
            }
            let Some(frame) = reader.get(device, log.length, length)? else { break };
            let (mut payload, mut after) = (&frame[HEADER_BYTES..], log);
            if after.frame(payload) != frame {
                break;
            }
            while !payload.is_empty() {
                let damaged =
                    |what| Error::Damaged(format!("at byte {} of its log, {what}", log.length));
                let (record, rest) = postcard::take_from_bytes(payload)
                    .map_err(|_| damaged("a record is malformed"))?;
                apply(&record).map_err(damaged)?;
                payload = rest;
            }
            log = after;
        }
        if log.length < superblock.sealed_bytes {
            return Err(log.damaged(""));
        }
        Ok(Self { vouched: superblock.sealed_bytes, dropped: log.search(device, reader)?, ..log })
    }

    fn damaged(&self, evidence: &str) -> Error {
        Error::Damaged(format!("its log fails its checksum at byte {}{evidence}", self.length))
    }

    /// Counts the transactions of this log beyond its end, and fails if no crash can have left them so.
    fn search(&self, device: &mut dyn BlockDevice, mut reader: Reader) -> Result<u64, Error> {
        let (mut at, mut last, mut found) = (self.length, self.length, 0);
        while at - last <= SEARCH_BYTES {
            reader.next_read = reader.next_read.min(FIRST_READ_BYTES);
            let Some(bytes) = reader.get(device, at, RECEIPT_BYTES)? else { break };
            let wrong_bits = differing_bits(&bytes[..8], &self.superblock.nonce.to_le_bytes());
            if wrong_bits <= u32::from(at == self.length) {
                let [.., length, checksum] = header_words(bytes);
                let is_receipt =
                    length == 0 && Self { checksum, ..*self }.frame(&[]) == bytes[HEADER_BYTES..];
                if is_receipt && at > self.length {
                    return Err(self.damaged(", which had been synced"));
                }
                if last == self.length && self.has_one_wrong_bit(device, at)? {
                    return Err(self.damaged(", where one bit is wrong"));
                }
                (last, found) = (at, found + u64::from(length > 0));
            }
            at += 1;
        }
        Ok(found)
    }

    /// Whether the bytes from the log's end to `next`, where a frame starts, are a frame but for one bit.
    fn has_one_wrong_bit(&self, device: &mut dyn BlockDevice, next: u64) -> Result<bool, Error> {
        let mut found = vec![0; (next - self.length) as usize];
        if found.len() < HEADER_BYTES {
            return Ok(false);
        }
        device.read(self.superblock.log_address() + self.length, &mut found)?;
        let expected = { *self }.frame(&found[HEADER_BYTES..]);
        let byte = if differing_bits(&found, &expected) == 1 {
            found.iter().zip(&expected).position(|(found, expected)| found != expected)
        } else if found[..HEADER_BYTES - 4] == expected[..HEADER_BYTES - 4] {
            // A wrong bit changes a CRC by an amount that depends only on its distance from the end.
            const POLYNOMIAL: u32 = 0xedb8_8320;
            let change = header_words(&found)[3] ^ header_words(&expected)[3];
            successors(Some(POLYNOMIAL), |it| Some((it >> 1) ^ ((it & 1) * POLYNOMIAL)))
                .take(8 * (found.len() - HEADER_BYTES))
                .position(|it| it == change)
                .map(|bits| found.len() - 1 - bits / 8)
        } else {
            None
        };
        // A crash of the host can lose just a sector's last word, and that may change a single bit.
        let column = |byte| (self.length + byte as u64) % SECTOR_BYTES;
        Ok(byte.is_some_and(|byte| column(byte) < SECTOR_BYTES - WORD_BYTES))
    }

    /// The next frame. The log counts it as written.
    fn frame(&mut self, payload: &[u8]) -> Vec<u8> {
        let mut frame = self.superblock.nonce.to_le_bytes().to_vec();
        frame.extend((payload.len() as u32).to_le_bytes());
        let mut checksum = crc32fast::Hasher::new_with_initial(self.checksum);
        checksum.update(&frame);
        checksum.update(payload);
        self.checksum = checksum.finalize();
        frame.extend(self.checksum.to_le_bytes());
        frame.extend(payload);
        self.length += frame.len() as u64;
        frame
    }

    /// Adds a transaction, which survives a power cut once this returns. The caller leaves room for
    /// a frame of the largest size.
    pub fn append(
        &mut self,
        device: &mut dyn BlockDevice,
        records: &[Record],
    ) -> moneta_block::Result<()> {
        self.append_payload(device, &records.iter().fold(Vec::new(), encode))
    }

    pub fn append_payload(
        &mut self,
        device: &mut dyn BlockDevice,
        payload: &[u8],
    ) -> moneta_block::Result<()> {
        let mut after = *self;
        let frame = after.frame(payload);
        assert!(frame.len() <= MAX_FRAME_BYTES && after.length <= self.superblock.log_bytes());
        device.write(self.superblock.log_address() + self.length, &frame)?;
        *self = after;
        Ok(())
    }

    /// Writes a receipt, if the log has grown. The caller has just flushed the device.
    pub fn note_stable(&mut self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        let mut after = *self;
        let receipt = [after.frame(&[]), after.frame(&[])].concat();
        if self.length > self.vouched && after.length <= self.superblock.log_bytes() {
            device.write(self.superblock.log_address() + self.length, &receipt)?;
            *self = Self { vouched: after.length, ..after };
        }
        Ok(())
    }

    /// Starts a new log in the other half with `records`, and switches to it once they are stable.
    pub fn checkpoint(
        &mut self,
        device: &mut dyn BlockDevice,
        records: impl Iterator<Item = Record>,
    ) -> moneta_block::Result<()> {
        let superblock = Superblock {
            half: 1 - self.superblock.half,
            nonce: crate::random::random(),
            ..self.superblock
        };
        let mut new = Self::empty(superblock);
        let (mut frames, mut payload) = (Vec::new(), Vec::new());
        for record in records {
            if payload.len() >= CHECKPOINT_FRAME_BYTES {
                frames.extend(new.frame(&std::mem::take(&mut payload)));
            }
            payload = encode(payload, &record);
        }
        frames.extend(new.frame(&payload));
        assert!(new.length <= superblock.log_bytes(), "the volume limits its metadata");
        device.write(superblock.log_address(), &frames)?;
        (new.superblock.sealed_bytes, new.vouched) = (new.length, new.length);
        new.superblock.commit(device)?;
        *self = new;
        Ok(())
    }

    /// Notes in the superblock that the whole log is stable.
    pub fn seal(&mut self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        if std::mem::replace(&mut self.superblock.sealed_bytes, self.length) == self.length {
            return device.flush();
        }
        self.superblock.commit(device)
    }
}

/// The nonce's two halves, the payload's length, and the checksum.
fn header_words(frame: &[u8]) -> [u32; 4] {
    std::array::from_fn(|index| u32::from_le_bytes(frame.as_chunks().0[index]))
}

fn encode(bytes: Vec<u8>, record: &Record) -> Vec<u8> {
    postcard::to_extend(record, bytes).expect("a vector has room for any record")
}

/// Reads the log forwards. Each byte costs device time, so it reads little more than is asked.
struct Reader {
    superblock: Superblock,
    start: u64,
    bytes: Vec<u8>,
    next_read: usize,
}

impl Reader {
    /// `None` if the range runs past the log's half.
    fn get(
        &mut self,
        device: &mut dyn BlockDevice,
        offset: u64,
        length: usize,
    ) -> Result<Option<&[u8]>, Error> {
        if offset + length as u64 > self.superblock.log_bytes() {
            return Ok(None);
        }
        let end = self.start + self.bytes.len() as u64;
        if offset + length as u64 > end {
            self.bytes.drain(..(offset - self.start) as usize);
            self.start = offset;
            let (kept, left) = (self.bytes.len(), (self.superblock.log_bytes() - end) as usize);
            self.bytes.resize(kept + self.next_read.max(length).min(left), 0);
            device.read(self.superblock.log_address() + end, &mut self.bytes[kept..])?;
            self.next_read = (2 * self.next_read).min(1 << 20);
        }
        Ok(Some(&self.bytes[(offset - self.start) as usize..][..length]))
    }
}
