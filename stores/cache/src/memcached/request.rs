//! What a line asks for.

use std::borrow::Cow;

/// As a client gives it: 0 for never, up to 30 days from now, a time since 1970, or negative for the past.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Exptime(pub i64);

impl Exptime {
    const MAX_RELATIVE: i64 = 30 * 24 * 3600;

    /// In seconds since 1970, or 0 for never.
    pub fn from(self, now: u32) -> u32 {
        match self.0 {
            ..0 => 1,
            0 => 0,
            seconds @ 1..=Self::MAX_RELATIVE => now.saturating_add(seconds as u32),
            time => time.try_into().unwrap_or(u32::MAX),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// Any command that comes with a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Store {
    pub mode: Mode,
    pub bytes: usize,
    pub flags: u32,
    pub exptime: Exptime,
    /// The CAS number that the item must have.
    pub compare: Option<u64>,
    /// A lower number stores the value too, as stale.
    pub accepts_older: bool,
    pub new_cas: Option<u64>,
    /// Appending to no item makes one, with this expiry.
    pub vivify: Option<Exptime>,
}

impl Store {
    pub fn new(mode: Mode, bytes: usize) -> Self {
        Self {
            mode,
            bytes,
            flags: 0,
            exptime: Exptime(0),
            compare: None,
            accepts_older: false,
            new_cas: None,
            vivify: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delta {
    Up(u64),
    Down(u64),
}

/// How `get`, `gets`, `gat` and `gats` treat each key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retrieval {
    pub with_cas: bool,
    pub touch: Option<Exptime>,
}

/// A meta command's key and flags.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Meta<'a> {
    pub key: Cow<'a, [u8]>,
    /// As it was sent, perhaps in base64.
    pub key_token: &'a [u8],
    /// In their order, which the reply keeps.
    pub tokens: Vec<&'a [u8]>,
    pub compare: Option<u64>,
    pub new_cas: Option<u64>,
    pub flags: Option<u32>,
    pub ttl: Option<Exptime>,
    pub vivify: Option<Exptime>,
    pub recache: Option<Exptime>,
    pub initial: Option<u64>,
    pub delta: Option<u64>,
    pub mode: Option<u8>,
}

impl Meta<'_> {
    pub fn has(&self, flag: u8) -> bool {
        self.tokens.iter().any(|token| token[0] == flag)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Request<'a> {
    /// The keys are the rest of the line.
    Get {
        keys: &'a [u8],
        how: Retrieval,
    },
    Store {
        key: &'a [u8],
        store: Store,
    },
    Delete {
        key: &'a [u8],
    },
    Arithmetic {
        key: &'a [u8],
        delta: Delta,
    },
    Touch {
        key: &'a [u8],
        exptime: Exptime,
    },
    FlushAll {
        delay: Exptime,
    },
    Stats {
        group: &'a [u8],
    },
    Verbosity,
    Version,
    Quit,
    MetaGet(Meta<'a>),
    MetaSet(Meta<'a>, Store),
    MetaDelete(Meta<'a>),
    MetaArithmetic(Meta<'a>, Delta),
    MetaDebug(Meta<'a>),
    MetaNoOp,
}

/// A line that cannot be done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Refusal {
    pub reply: &'static str,
    /// The length of a value that follows, and is to be skipped.
    pub value_bytes: Option<usize>,
}

impl From<&'static str> for Refusal {
    fn from(reply: &'static str) -> Self {
        Self { reply, value_bytes: None }
    }
}

#[derive(Debug, PartialEq)]
pub struct Line<'a> {
    pub request: Result<Request<'a>, Refusal>,
    /// It ended with `noreply`.
    pub is_silent: bool,
}
