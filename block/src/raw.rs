//! The header of a raw array, which holds one disk in place of a file system.
//!
//! It is the magic, then the version and the disk's size as little-endian 64-bit words, then a
//! CRC-32 of all before it.

use std::ops::Range;

use moneta_abi::media::{LINE_BYTES, MAX_CONTROLLERS};

use crate::{BlockDevice, BlockingIo, Error, Result};

const MAGIC: [u8; 8] = *b"MONETARW";
const VERSION: u64 = 1;
const BYTES: usize = 28;
/// Where the disk starts in the array.
const DATA_START: u64 = 2 * LINE_BYTES;
/// An array that is this much larger than a disk holds it, on any number of controllers.
pub const OVERHEAD_BYTES: u64 = DATA_START + MAX_CONTROLLERS as u64 * LINE_BYTES;

fn encode(size: u64) -> Vec<u8> {
    let mut bytes = [MAGIC, VERSION.to_le_bytes(), size.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Makes a blank array a disk of `size`, or of as much as fits, in whole sectors. Returns that.
pub fn format(device: &mut dyn BlockDevice, size: u64) -> Result<u64> {
    let size = size.min(device.geometry().capacity() - DATA_START) / 512 * 512;
    device.write(0, &encode(size))?;
    device.flush()?;
    Ok(size)
}

/// The disk's size, or `None` if the array is not a raw one.
pub fn size(device: &mut dyn BlockDevice) -> Result<Option<u64>> {
    let mut bytes = [0; BYTES];
    device.read(0, &mut bytes)?;
    decode(&bytes, device.geometry().capacity())
}

/// As [`size`], from the start of the array.
pub fn decode(start: &[u8], capacity: u64) -> Result<Option<u64>> {
    let bytes = &start[..BYTES];
    let is_known = was_written_as(bytes, MAGIC, VERSION);
    let [_, version, size] =
        std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]));
    if !is_known && !bytes.starts_with(&MAGIC) {
        Ok(None)
    } else if !is_known && version > VERSION {
        Err(Error::Newer(version))
    } else if encode(size) != bytes || size.saturating_add(DATA_START) > capacity {
        Err(Error::Damaged("its raw header fails its checksum".into()))
    } else {
        Ok(Some(size))
    }
}

/// Whether a header's closing CRC-32 is right once it starts with this magic and version. If it has
/// others, they are then damage, and not another format's.
pub fn was_written_as(header: &[u8], magic: [u8; 8], version: u64) -> bool {
    let (fields, checksum) = header[16..].split_at(header.len() - 20);
    crc32fast::hash(&[&magic, &version.to_le_bytes(), fields].concat()).to_le_bytes() == checksum
}

/// The bytes that an export serves, and where they lie on the device.
#[derive(Clone, Debug)]
pub struct Disk {
    /// One after another, these addresses make up the disk.
    pub extents: Vec<Range<u64>>,
    pub read_only: bool,
}

impl Disk {
    /// A raw array's disk. An array with a file system can be had only `read_only`, and then whole.
    pub fn find(device: &mut dyn BlockDevice, read_only: bool) -> Result<Self> {
        let geometry = device.geometry();
        let (start, mut left) = match size(device)? {
            Some(size) => (DATA_START, size),
            None if read_only => (0, geometry.capacity()),
            None => return Err(Error::NotRaw),
        };
        let mut extents = geometry.ranges;
        extents[0].start = start;
        for extent in &mut extents {
            extent.end = extent.end.min(extent.start + left);
            left -= extent.end - extent.start;
        }
        Ok(Self { extents, read_only })
    }

    pub fn size(&self) -> u64 {
        self.extents.iter().map(|extent| extent.end - extent.start).sum()
    }

    /// The addresses of up to `length` bytes from `offset`, as far as they are in one extent.
    pub(crate) fn addresses(&self, mut offset: u64, length: u64) -> Range<u64> {
        for extent in &self.extents {
            match offset.checked_sub(extent.end - extent.start) {
                Some(beyond) => offset = beyond,
                None => {
                    return extent.start + offset..extent.end.min(extent.start + offset + length);
                }
            }
        }
        unreachable!("requests have been checked to lie inside the disk")
    }
}
