//! Frames as bytes, read and written in software.

use moneta_abi::media::WORD_BYTES;
use moneta_abi::network::frame::{self, Header, OVERHEAD_WORDS, envelope};
use moneta_abi::network::{JUMBO_FRAGMENT_BYTES, MAX_NODES};

use crate::Station;

const WORD: usize = WORD_BYTES as usize;
/// The preamble, the check sequence and the gap between frames.
const WIRE_OVERHEAD_BYTES: u64 = 24;
const MIN_BYTES: usize = 60;
const BITS_PER_NS: u64 = 10;

/// From the destination address to just before the check sequence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub bytes: Vec<u8>,
    /// Its check sequence is wrong.
    pub damaged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Foreign,
    Malformed,
}

impl From<Vec<u8>> for Frame {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, damaged: false }
    }
}

impl Frame {
    /// A packet to `header.node`. `data` is its range's bytes, if its kind has any.
    pub fn packet(from: Station, header: Header, data: &[u8]) -> Self {
        let mut bytes =
            frame::envelope(from.cluster, header.node, from.node).to_le_bytes().to_vec();
        bytes.extend(Header { node: from.node, ..header }.encode().to_le_bytes());
        bytes.resize(2 * WORD + header.skew as usize, 0);
        bytes.extend(data);
        bytes.resize((2 + header.payload_words() as usize) * WORD, 0);
        bytes.extend(u128::from(crc32fast::hash(&bytes)).to_le_bytes());
        bytes.into()
    }

    pub fn pause(quanta: u16) -> Self {
        let mut bytes = frame::pause_envelope(0, 0).to_le_bytes().to_vec();
        bytes.extend(quanta.to_be_bytes());
        bytes.resize(MIN_BYTES, 0);
        bytes.into()
    }

    /// How long a pause frame asks for.
    pub fn pause_ns(&self) -> Option<u64> {
        let quanta = self
            .bytes
            .strip_prefix(&frame::PAUSE_ADDRESS)?
            .get(6..)?
            .strip_prefix(&frame::PAUSE_TYPE)?;
        let quanta = u16::from_be_bytes(*quanta.first_chunk()?);
        (!self.damaged).then_some(u64::from(quanta) * frame::PAUSE_QUANTUM_BITS / BITS_PER_NS)
    }

    /// The node whose address it is sent to, in whichever cluster.
    pub fn destination(&self) -> Option<usize> {
        self.bytes.strip_prefix(&frame::MAC_PREFIX)?.get(2).map(|&node| node.into())
    }

    /// The header and the words of payload, if the frame is a sound packet to `station`.
    pub fn open(&self, station: Station) -> Result<(Header, &[u8]), Unreadable> {
        let words: Vec<u128> = self.bytes.chunks(WORD).map(word_of).collect();
        let first = words.first().copied().unwrap_or(0);
        let from = envelope::FROM_NODE.get_wide(first) as usize;
        let differences = first ^ frame::envelope(station.cluster, station.node, from);
        if self.damaged {
            return Err(Unreadable::Malformed);
        } else if from >= MAX_NODES || differences & !envelope::VERSION.put_wide(u64::MAX) != 0 {
            return Err(Unreadable::Foreign);
        }
        let header =
            words.get(1).and_then(|&word| Header::decode(word)).ok_or(Unreadable::Malformed)?;
        let covered = (words.len() - 1) * WORD;
        let is_sound = differences == 0
            && header.node == from
            && header.payload_words() * WORD_BYTES <= JUMBO_FRAGMENT_BYTES
            && words.len() as u64 == header.payload_words() + OVERHEAD_WORDS
            && words[words.len() - 1] as u32 == crc32fast::hash(&self.bytes[..covered]);
        if is_sound {
            Ok((header, &self.bytes[2 * WORD..covered]))
        } else {
            Err(Unreadable::Malformed)
        }
    }

    pub fn words(&self) -> impl ExactSizeIterator<Item = u128> {
        self.bytes.chunks(WORD).map(word_of)
    }

    /// Its time on a 10 Gbit/s wire.
    pub fn wire_ns(&self) -> u64 {
        (8 * (self.bytes.len().max(MIN_BYTES) as u64 + WIRE_OVERHEAD_BYTES)).div_ceil(BITS_PER_NS)
    }
}

fn word_of(bytes: &[u8]) -> u128 {
    let mut word = [0; WORD];
    word[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(word)
}
