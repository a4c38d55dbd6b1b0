//! The log's records, encoded with postcard. The order of variants and fields is the format.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

use crate::store::Ino;

/// A time since 1970. `nanoseconds` counts forwards also when `seconds` is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// Type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// Blocks up to here were asked for with `fallocate`, and stay even beyond the size.
    pub reserved_end: u64,
    /// Bytes from the size up to here may have been written, though the size never grew over them.
    /// They are zeroed before the file can be extended without a write.
    pub unsettled_end: u64,
}

/// One change to the metadata. Blocks are 4 KiB.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// Makes an inode, or replaces its attributes.
    Inode {
        ino: Ino,
        attributes: Attributes,
    },
    /// Removes an inode that has no name, and frees its blocks.
    Forget {
        ino: Ino,
    },
    Link {
        directory: Ino,
        name: Vec<u8>,
        ino: Ino,
    },
    Unlink {
        directory: Ino,
        name: Vec<u8>,
    },
    /// Fills a hole in a file with blocks of the array: those preallocated there, if there are any.
    Map {
        ino: Ino,
        file_block: u64,
        array_block: u32,
        blocks: u32,
    },
    /// Frees whatever a file has in these blocks.
    Unmap {
        ino: Ino,
        file_block: u64,
        blocks: u64,
    },
    /// Sets a symbolic link's target.
    Target {
        ino: Ino,
        target: Vec<u8>,
    },
    /// Gives a hole blocks that are still unwritten. It reads as zeros, whatever they hold. Since version 2.
    Preallocate {
        ino: Ino,
        file_block: u64,
        array_block: u32,
        blocks: u32,
    },
    /// Sets or removes an extended attribute. Since version 2.
    Xattr {
        ino: Ino,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
}

impl Record {
    /// The most bytes that a record of each kind takes, without its name, target or value.
    pub const INODE_BYTES: u64 = 96;
    pub const LINK_BYTES: u64 = 24;
    pub const MAP_BYTES: u64 = 32;
    pub const TARGET_BYTES: u64 = 16;
    pub const XATTR_BYTES: u64 = 16;
}

impl Attributes {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    /// These attributes after a change to the contents.
    #[must_use]
    pub fn touched(self, now: Time) -> Self {
        Self { modified: now, changed: now, ..self }
    }
}

const NANOSECONDS: i128 = 1_000_000_000;

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn from_nanoseconds(total: i128) -> Self {
        Self {
            seconds: total.div_euclid(NANOSECONDS) as i64,
            nanoseconds: total.rem_euclid(NANOSECONDS) as u32,
        }
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::from_nanoseconds(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 {
            UNIX_EPOCH.checked_sub(whole)
        } else {
            UNIX_EPOCH.checked_add(whole)
        };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(record: &Record) -> Vec<u8> {
        postcard::to_stdvec(record).unwrap()
    }

    #[test]
    fn the_encoding_is_frozen() {
        let time = |seconds| Time { seconds, nanoseconds: 1 };
        let attributes = Attributes {
            mode: 0o100644,
            uid: 2,
            gid: 3,
            rdev: 4,
            size: 5,
            accessed: time(-1),
            modified: time(6),
            changed: time(7),
            reserved_end: 8,
            unsettled_end: 9,
        };
        let cases: [(Record, &[u8]); 10] = [
            (
                Record::Inode { ino: 1, attributes },
                &[0, 1, 0xa4, 0x83, 2, 2, 3, 4, 5, 1, 1, 12, 1, 14, 1, 8, 9],
            ),
            (Record::Forget { ino: 300 }, &[1, 0xac, 2]),
            (Record::Link { directory: 1, name: b"ab".into(), ino: 2 }, &[2, 1, 2, b'a', b'b', 2]),
            (Record::Unlink { directory: 1, name: b"a".into() }, &[3, 1, 1, b'a']),
            (Record::Map { ino: 2, file_block: 3, array_block: 4, blocks: 5 }, &[4, 2, 3, 4, 5]),
            (Record::Unmap { ino: 2, file_block: 3, blocks: 4 }, &[5, 2, 3, 4]),
            (Record::Target { ino: 2, target: b"/".into() }, &[6, 2, 1, b'/']),
            (
                Record::Preallocate { ino: 2, file_block: 3, array_block: 4, blocks: 5 },
                &[7, 2, 3, 4, 5],
            ),
            (
                Record::Xattr { ino: 2, name: b"n".into(), value: Some(vec![9]) },
                &[8, 2, 1, b'n', 1, 1, 9],
            ),
            (Record::Xattr { ino: 2, name: b"n".into(), value: None }, &[8, 2, 1, b'n', 0]),
        ];
        for (record, bytes) in cases {
            assert_eq!(encoded(&record), bytes, "{record:?}");
        }
    }

    #[test]
    fn the_size_bounds_hold_for_the_largest_values() {
        let (ino, far, time) =
            (u64::MAX, 1 << 44, Time { seconds: i64::MIN, nanoseconds: 999_999_999 });
        let attributes = Attributes {
            mode: 0o177777,
            uid: u32::MAX,
            gid: u32::MAX,
            rdev: u32::MAX,
            size: far,
            accessed: time,
            modified: time,
            changed: time,
            reserved_end: far,
            unsettled_end: far,
        };
        for (record, bound) in [
            (Record::Inode { ino, attributes }, Record::INODE_BYTES),
            (Record::Link { directory: ino, name: vec![0; 255], ino }, Record::LINK_BYTES + 255),
            (
                Record::Map { ino, file_block: far, array_block: u32::MAX, blocks: u32::MAX },
                Record::MAP_BYTES,
            ),
            (Record::Target { ino, target: vec![0; 4095] }, Record::TARGET_BYTES + 4095),
            (
                Record::Xattr { ino, name: vec![0; 255], value: Some(vec![0; 8192]) },
                Record::XATTR_BYTES + 255 + 8192,
            ),
        ] {
            assert!(encoded(&record).len() as u64 <= bound, "{record:?}");
        }
    }

    #[test]
    fn times_before_1970_survive() {
        let time = UNIX_EPOCH - Duration::from_millis(1500);
        assert_eq!(Time::from(time), Time { seconds: -2, nanoseconds: 500_000_000 });
        assert_eq!(SystemTime::from(Time::from(time)), time);
    }
}
