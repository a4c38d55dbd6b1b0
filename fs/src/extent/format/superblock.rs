//! The superblock: the file system's geometry, and where its current log is.
//!
//! It is the magic, then the fields as little-endian 64-bit words, then a CRC-32 of all before it.

use std::ops::{Range, RangeInclusive};

use moneta_abi::BLOCK_BYTES;
use moneta_abi::media::LINE_BYTES;
use moneta_block::raw::{self, was_written_as};
use moneta_block::{BlockDevice, BlockingIo};

use crate::Error;

/// Every version starts with these bytes and then its number.
const MAGIC: [u8; 8] = *b"MONETAFS";
/// Version 2 only adds kinds of record, so an upgrade is one commit of the superblock.
const VERSION: u64 = 2;
const KNOWN_VERSIONS: RangeInclusive<u64> = 1..=VERSION;
const BYTES: usize = MAGIC.len() + 7 * 8 + 4;
const VERSION_END: usize = MAGIC.len() + 8;
/// The end of the magic, the version, the sequence number and the two sizes.
const GEOMETRY_END: usize = MAGIC.len() + 4 * 8;
/// One is always whole while the other is written. Each has a line of the media to itself.
const COPIES: [u64; 2] = [0, LINE_BYTES];
const LOG_BLOCK: u64 = 2 * LINE_BYTES / BLOCK_BYTES;

/// Each half of the log gets this share of the array, within these numbers of blocks.
const LOG_SHARE: u64 = 32;
const LOG_BLOCKS: (u64, u64) = (64, 65_536);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub version: u64,
    /// Of two good copies, the one with the higher number is current.
    pub sequence: u64,
    /// The end of the last region.
    pub blocks: u64,
    /// In each half.
    pub log_blocks: u64,
    /// The half in use: 0 or 1.
    pub half: u64,
    /// Marks the frames of the current log.
    pub nonce: u64,
    /// The log was on stable storage up to here, so a bad frame before this is damage, not a crash.
    pub sealed_bytes: u64,
}

/// How the two copies on the device stand to the current one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copies {
    Agree,
    /// A crash came between the two writes, or inside one.
    Interrupted,
    OneIsDamaged,
}

/// The blocks at which the first region, which holds the log, and the last one end.
fn bounds(regions: &[Range<u64>]) -> (u64, u64) {
    let end = |region: Option<&Range<u64>>| region.map_or(0, |region| region.end / BLOCK_BYTES);
    (end(regions.first()), end(regions.last()))
}

impl Superblock {
    /// For an array with no log yet.
    pub fn blank(regions: &[Range<u64>]) -> Self {
        let (first, blocks) = bounds(regions);
        let all: u64 = regions.iter().map(|region| (region.end - region.start) / BLOCK_BYTES).sum();
        let log_blocks = (all / LOG_SHARE).min(first / 4).clamp(LOG_BLOCKS.0, LOG_BLOCKS.1);
        Self {
            version: VERSION,
            sequence: 0,
            blocks,
            log_blocks,
            half: 1,
            nonce: 0,
            sealed_bytes: 0,
        }
    }

    pub fn log_bytes(&self) -> u64 {
        self.log_blocks * BLOCK_BYTES
    }

    pub fn log_address(&self) -> u64 {
        LOG_BLOCK * BLOCK_BYTES + self.half * self.log_bytes()
    }

    /// What is left for files of each of the array's regions.
    pub fn data_blocks(&self, regions: &[Range<u64>]) -> Vec<Range<u32>> {
        let block = |address: u64| {
            (address / BLOCK_BYTES).clamp(LOG_BLOCK + 2 * self.log_blocks, self.blocks) as u32
        };
        regions.iter().map(|region| block(region.start)..block(region.end)).collect()
    }

    #[cfg(test)]
    pub fn first_data_block(capacity: u64) -> u32 {
        let whole = 0..capacity;
        Self::blank(std::slice::from_ref(&whole)).data_blocks(&[whole])[0].start
    }

    fn encode(&self) -> Vec<u8> {
        let fields = [
            self.version,
            self.sequence,
            self.blocks,
            self.log_blocks,
            self.half,
            self.nonce,
            self.sealed_bytes,
        ];
        let mut bytes = MAGIC.to_vec();
        bytes.extend(fields.iter().flat_map(|field| field.to_le_bytes()));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    fn decode(bytes: &[u8; BYTES], regions: &[Range<u64>]) -> Result<Self, Error> {
        let is_known = KNOWN_VERSIONS.into_iter().any(|known| was_written_as(bytes, MAGIC, known));
        let [_, version, sequence, blocks, log_blocks, half, nonce, sealed_bytes] =
            std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]));
        if !is_known && !bytes.starts_with(&MAGIC) {
            return Err(Error::Unformatted);
        }
        if !is_known && version > VERSION {
            return Err(Error::Newer(version));
        }
        let found = Self { version, sequence, blocks, log_blocks, half, nonce, sealed_bytes };
        let (first, end) = bounds(regions);
        let fits = KNOWN_VERSIONS.contains(&version)
            && blocks <= end
            && (LOG_BLOCKS.0..blocks.min(first).saturating_sub(LOG_BLOCK) / 2)
                .contains(&log_blocks)
            && log_blocks <= LOG_BLOCKS.1
            && half <= 1
            && sequence < u64::MAX / 2
            && sealed_bytes <= found.log_bytes();
        if found.encode() == bytes && fits {
            Ok(found)
        } else {
            Err(Error::Damaged("neither superblock is valid".into()))
        }
    }

    fn read_copies(device: &mut dyn BlockDevice) -> Result<[[u8; BYTES]; COPIES.len()], Error> {
        if device.geometry().capacity() < LOG_BLOCK * BLOCK_BYTES {
            return Err(Error::Unformatted);
        }
        let mut copies = [[0; BYTES]; COPIES.len()];
        for (address, bytes) in COPIES.into_iter().zip(&mut copies) {
            device.read(address, bytes)?;
        }
        Ok(copies)
    }

    pub fn read(device: &mut dyn BlockDevice) -> Result<Self, Error> {
        let copies = Self::read_copies(device)?;
        if raw::decode(&copies[0], device.geometry().capacity())?.is_some() {
            return Err(Error::Raw);
        }
        match copies.map(|bytes| Self::decode(&bytes, &device.geometry().ranges)) {
            [Err(newer @ Error::Newer(_)), _] | [_, Err(newer @ Error::Newer(_))] => Err(newer),
            [Ok(first), Ok(second)] => {
                Ok(if second.sequence > first.sequence { second } else { first })
            }
            [Ok(only), _] | [_, Ok(only)] => Ok(only),
            [Err(Error::Unformatted), Err(error)] | [Err(error), _] => Err(error),
        }
    }

    /// A write goes in order of address, so a torn copy has the start of one superblock and the end
    /// of the one before.
    pub fn compare_copies(&self, device: &mut dyn BlockDevice) -> Result<Copies, Error> {
        let ([first, second], current) = (Self::read_copies(device)?, self.encode());
        let starts_as = |copy: &[u8], sequence: u64| {
            let start = |version| Self { version, sequence, ..*self }.encode();
            // The commit may be an upgrade.
            let mut versions = if sequence == self.sequence {
                self.version..=self.version
            } else {
                KNOWN_VERSIONS
            };
            versions.any(|version| copy[..GEOMETRY_END] == start(version)[..GEOMETRY_END])
        };
        // Two checksums differ in half their bits. A single bit is damage.
        let ends_otherwise =
            |copy: &[u8]| differing_bits(&copy[BYTES - 4..], &current[BYTES - 4..]) > 1;
        let is_behind =
            starts_as(&second, self.sequence.wrapping_sub(1)) || starts_as(&second, self.sequence);
        // An upgrade can be cut after the version, before the sequence number.
        let upgraded = Self { version: VERSION, ..*self }.encode();
        let has_only_version = first[..VERSION_END] == upgraded[..VERSION_END]
            && first[VERSION_END..] == current[VERSION_END..];
        Ok(match (first[..] == current, second[..] == current) {
            (true, true) => Copies::Agree,
            (true, false) if is_behind && ends_otherwise(&second) => Copies::Interrupted,
            (false, true) if has_only_version || starts_as(&first, self.sequence + 1) => {
                Copies::Interrupted
            }
            _ => Copies::OneIsDamaged,
        })
    }

    /// Rewrites a copy that a crash left torn or behind, which the next commit would rely on.
    pub fn repair(&self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        for address in COPIES {
            let mut bytes = [0; BYTES];
            device.read(address, &mut bytes)?;
            if bytes[..] != self.encode() {
                // A torn first copy is known by its start, so that goes last. The second is known by its end.
                if address == COPIES[0] {
                    device.flush()?;
                    device.write(GEOMETRY_END as u64, &self.encode()[GEOMETRY_END..])?;
                }
                device.flush()?;
                device.write(address, &self.encode())?;
            }
        }
        device.flush()
    }

    /// Marks an older file system as one that may hold this version's records.
    pub fn upgrade(&mut self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        if std::mem::replace(&mut self.version, VERSION) == VERSION {
            Ok(())
        } else {
            self.commit(device)
        }
    }

    /// Makes everything written so far stable, and then this the current superblock.
    pub fn commit(&mut self, device: &mut dyn BlockDevice) -> moneta_block::Result<()> {
        self.sequence += 1;
        for address in COPIES {
            device.flush()?;
            device.write(address, &self.encode())?;
        }
        device.flush()
    }
}

pub fn differing_bits(one: &[u8], other: &[u8]) -> u32 {
    one.iter().zip(other).map(|(one, other)| (one ^ other).count_ones()).sum()
}
