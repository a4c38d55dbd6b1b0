//! What is in a page: its data, and a tag in its spare area from which a scan rebuilds the map.

use super::layout::Lpn;

pub const TAG_BYTES: usize = 16;
const VERSION_BITS: u32 = 48;
const MAX_COPIES: u16 = (1 << 15) - 1;

/// A padding page has none, which reads as an erased spare area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub page: Lpn,
    /// The number of the command that first wrote this data. A copy keeps it.
    pub version: u64,
    pub copies: u16,
    /// The data could not be read when it was copied.
    pub is_lost: bool,
    /// Every version below this had been flushed to the host's disk when this one was written.
    pub flushed: u64,
}

impl Tag {
    fn encode(self) -> [u8; TAG_BYTES] {
        let lag = (self.version - self.flushed).min(u32::MAX.into());
        let marks = u64::from(self.copies) | u64::from(self.is_lost) << 15;
        let middle = self.version | marks << VERSION_BITS;
        (u128::from(self.page) | u128::from(middle) << 32 | u128::from(lag) << 96).to_le_bytes()
    }

    pub fn decode(spare: &[u8]) -> Option<Self> {
        let word = u128::from_le_bytes(*spare.first_chunk()?);
        let version = (word >> 32) as u64 % (1 << VERSION_BITS);
        let marks = (word >> (32 + VERSION_BITS)) as u16;
        (word as u32 != u32::MAX).then_some(Self {
            page: word as u32,
            version,
            copies: marks & MAX_COPIES,
            is_lost: marks > MAX_COPIES,
            flushed: version.saturating_sub((word >> 96) as u64),
        })
    }
}

/// The data of a page that was read with its spare area, if it is `page`'s and sound.
pub fn data_of(raw: Option<Vec<u8>>, page: Lpn, page_bytes: usize) -> Option<Vec<u8>> {
    let mut raw = raw?;
    Tag::decode(&raw[page_bytes..]).filter(|tag| tag.page == page && !tag.is_lost)?;
    raw.truncate(page_bytes);
    Some(raw)
}

/// How a page that is programmed differs from the one that was read for it, or from zeros.
pub enum Change {
    Nothing,
    Bytes {
        offset: usize,
        data: Vec<u8>,
    },
    /// Each is the index of a 32-bit entry, and its value.
    Entries(Vec<(u32, u32)>),
}

/// What a program will store, once the page that it builds on has been read.
pub enum Contents {
    Tagged(Tag, Change),
    /// The label, a checkpoint's page, or padding. It has no tag.
    Plain(Vec<u8>),
}

impl Contents {
    /// `source` is `None` if nothing was read, and `Some(None)` if the read failed.
    pub fn build(self, source: Option<Option<Vec<u8>>>, page_bytes: usize, raw: usize) -> Vec<u8> {
        let (mut page, tag) = match self {
            Self::Plain(data) => (data, None),
            Self::Tagged(mut tag, change) => {
                let old = source.iter().flatten().find_map(|raw| Tag::decode(&raw[page_bytes..]));
                let data = source.map(|raw| data_of(raw, tag.page, page_bytes));
                tag.is_lost = data == Some(None);
                let mut data = data.flatten().unwrap_or_else(|| vec![0; page_bytes]);
                match (change, old) {
                    (Change::Nothing, Some(old)) if !tag.is_lost => {
                        tag = Tag { copies: (old.copies + 1) & MAX_COPIES, ..old }
                    }
                    (Change::Nothing, _) => {}
                    (Change::Bytes { offset, data: new }, _) => {
                        data[offset..][..new.len()].copy_from_slice(&new)
                    }
                    (Change::Entries(entries), _) => {
                        for (index, value) in entries {
                            data.as_chunks_mut().0[index as usize] = value.to_le_bytes();
                        }
                    }
                }
                (data, Some(tag))
            }
        };
        page.resize(page_bytes, 0);
        page.extend(tag.into_iter().flat_map(Tag::encode));
        page.resize(raw, 0xff);
        page
    }
}

#[test]
fn any_spare_area_is_padding_or_a_tag_that_can_be_written_again() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let word = random.u128(..) >> random.u32(..128) << random.u32(..64);
        let tag = Tag::decode(&word.to_le_bytes()).filter(|tag| tag.flushed <= tag.version);
        assert_eq!(tag.is_none(), word as u32 == u32::MAX);
        assert_eq!(tag.and_then(|tag| Tag::decode(&tag.encode())), tag);
    }
}
