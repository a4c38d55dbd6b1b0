use std::ops::Range;

pub const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Trim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// From the trace's first request, once the trace has been read.
    pub time_ns: u64,
    pub kind: Kind,
    /// Devices are numbered in the order in which the file first names them.
    pub device: u32,
    pub offset: u64,
    pub bytes: u32,
}

impl Request {
    /// Its bytes, widened to whole sectors.
    #[inline]
    pub fn range(&self) -> Range<u64> {
        let start = self.offset - self.offset % SECTOR_BYTES;
        let end = (self.offset + u64::from(self.bytes)).next_multiple_of(SECTOR_BYTES);
        start..if self.bytes == 0 { start } else { end }
    }
}
