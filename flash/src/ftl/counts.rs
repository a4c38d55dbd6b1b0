use serde::Serialize;

/// What an FTL has done. The same requests give the same counts on every back end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// The logical pages that requests touched, whole or in part.
    pub host_pages_read: u64,
    pub host_pages_written: u64,
    pub pages_trimmed: u64,
    /// Every command that the flash ran, for any reason.
    pub pages_read: u64,
    pub pages_programmed: u64,
    pub erases: u64,
    /// Pages that were moved by cleaning, merges and wear levelling.
    pub pages_copied: u64,
    /// Reads of a page's old data, for a write of part of it.
    pub read_modify_writes: u64,
    /// Blocks that were cleaned or merged in idle time, and those that static wear levelling moved.
    pub idle_cleanings: u64,
    pub levelling_moves: u64,
    pub switch_merges: u64,
    pub partial_merges: u64,
    /// One for each data block that was rebuilt.
    pub full_merges: u64,
    pub map_cache_hits: u64,
    pub map_cache_misses: u64,
    pub translation_reads: u64,
    pub translation_writes: u64,
    pub write_buffer_hits: u64,
    /// Blocks that failed, and were replaced.
    pub blocks_retired: u64,
}

impl Counts {
    /// Pages programmed for each that the host wrote. It is 0 if the host wrote none.
    pub fn write_amplification(&self) -> f64 {
        match self.host_pages_written {
            0 => 0.0,
            written => self.pages_programmed as f64 / written as f64,
        }
    }
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { pages_read, pages_programmed, erases, .. } = self;
        write!(f, "{pages_read} pages read, {pages_programmed} programmed, {erases} blocks erased")
    }
}
