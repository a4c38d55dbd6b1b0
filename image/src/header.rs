//! The image's header. Numbers are little-endian.

use std::path::Path;

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::media::{LINE_BYTES, MAX_CONTROLLERS, Shape};

use crate::ImageError;
use crate::pcm::layout::file_bytes;

/// Every version starts with these bytes and then its 32-bit number.
pub const MAGIC: [u8; 8] = *b"MONETAIM";
/// In its place in a node of a cluster, whose array is of no use alone.
pub const NODE_MAGIC: [u8; 8] = *b"MONETAND";
/// An image of flash, which has a header of its own.
pub const NAND_MAGIC: [u8; 8] = *b"MONETAFL";
pub const VERSION: u32 = 1;
/// The magic, then the version, the controllers, the lines, and a CRC-32 of all before it.
pub const BYTES: usize = 24;

pub const MIN_BYTES: u64 = 4 << 20;
pub const MAX_BYTES: u64 = MAX_CAPACITY;

/// The largest array of at most `bytes` that stripes evenly over the controllers.
pub fn shape_for(bytes: u64, controllers: usize) -> Result<Shape, ImageError> {
    if !(1..=MAX_CONTROLLERS).contains(&controllers) {
        return Err(ImageError::Controllers(controllers));
    }
    if !(MIN_BYTES..=MAX_BYTES).contains(&bytes) {
        return Err(ImageError::Size(bytes));
    }
    Ok(Shape { controllers, lines: (bytes / LINE_BYTES / controllers as u64) as u32 })
}

pub fn check_shape(shape: Shape) -> Result<(), ImageError> {
    if !(1..=MAX_CONTROLLERS).contains(&shape.controllers) {
        Err(ImageError::Controllers(shape.controllers))
    } else if !(1..=MAX_BYTES).contains(&shape.capacity()) {
        Err(ImageError::Size(shape.capacity()))
    } else {
        Ok(())
    }
}

pub fn encode(magic: [u8; 8], shape: Shape) -> Vec<u8> {
    let mut header = magic.to_vec();
    header.extend(
        [VERSION, shape.controllers as u32, shape.lines]
            .iter()
            .flat_map(|field| field.to_le_bytes()),
    );
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header
}

/// `length` is the whole file's.
pub fn decode(
    magic: [u8; 8],
    header: &[u8],
    length: u64,
    path: &Path,
) -> Result<Shape, ImageError> {
    let words = header.as_chunks().0.iter().skip(MAGIC.len() / 4);
    let fields: Vec<u32> = words.map(|field| u32::from_le_bytes(*field)).collect();
    // If the checksum is right for our magic and version, then any others are damage.
    let is_known = matches!(fields[..], [_, controllers, lines, checksum]
        if encode(magic, Shape { controllers: controllers as usize, lines }).ends_with(&checksum.to_le_bytes()));
    let damaged = |what| ImageError::Damaged { path: path.to_owned(), what };
    match fields[..] {
        _ if !is_known && header.starts_with(&NAND_MAGIC) => {
            Err(ImageError::IsFlash(path.to_owned()))
        }
        _ if magic != NODE_MAGIC && header.starts_with(&NODE_MAGIC) => {
            Err(ImageError::IsNode(path.to_owned()))
        }
        _ if magic != MAGIC && header.starts_with(&MAGIC) => {
            Err(ImageError::IsNoNode(path.to_owned()))
        }
        _ if !is_known && !header.starts_with(&magic) => {
            Err(ImageError::NotAnImage(path.to_owned()))
        }
        [version, ..] if !is_known && version > VERSION => {
            Err(ImageError::Newer { path: path.to_owned(), version, newest: VERSION })
        }
        [_, controllers, lines, _] => {
            let shape = Shape { controllers: controllers as usize, lines };
            if encode(magic, shape) != header || check_shape(shape).is_err() {
                Err(damaged("its header fails its checksum"))
            } else if length != file_bytes(shape) {
                Err(damaged("its length is not what its header says"))
            } else {
                Ok(shape)
            }
        }
        _ => Err(damaged("it ends inside its header")),
    }
}
