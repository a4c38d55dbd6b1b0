//! The daemon's record of a lease, and of all the leases on one file.

use std::collections::{BTreeMap, HashMap};

use moneta_abi::control::Answer;
use moneta_abi::memory::{LeaseSlot, Token};
use moneta_abi::table::Rights;
use rangemap::RangeSet;

use crate::extent::format::Time;
use crate::store::{ClientKey, HandleId};

#[derive(Clone, Copy)]
pub struct Lease {
    pub client: ClientKey,
    pub pid: u32,
    pub handle: HandleId,
    pub rights: Rights,
    /// It has no rights, and only tells its client when to ask again.
    pub is_withheld: bool,
    /// Its client knows `Opened` and `Hole`, and makes the file longer only through the mailbox.
    pub is_extended: bool,
    pub slot: LeaseSlot,
    /// The set of [`Token`]s that it has been given.
    pub tokens: u64,
    /// It ends when it could have the token to append.
    pub awaits_append: bool,
    /// The end of what it was granted for writing. It cannot make the file longer than this.
    pub writable_end: u64,
    /// No write that it has yet to report can be older.
    pub quiet_until: Time,
}

impl Lease {
    pub fn has(&self, token: Token) -> bool {
        self.tokens & token as u64 != 0
    }

    pub fn answer(&self, lease: u64) -> Answer {
        let Self { slot, is_extended, is_withheld, handle: open, .. } = *self;
        match (is_extended, is_withheld) {
            (true, _) => Answer::Opened { slot, lease, is_withheld, open },
            (false, true) => Answer::Withheld { slot, lease },
            (false, false) => Answer::Leased { slot, lease },
        }
    }
}

/// One file's leases by number, and the array's blocks that each client has been granted.
#[derive(Default)]
pub struct Leases {
    pub each: BTreeMap<u64, Lease>,
    pub granted: HashMap<ClientKey, RangeSet<u32>>,
}

impl Leases {
    pub fn get(&self, number: u64) -> Option<&Lease> {
        self.each.get(&number)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Lease)> {
        self.each.iter().map(|(&number, lease)| (number, lease))
    }

    pub fn any(&self, test: impl Fn(&Lease) -> bool) -> bool {
        self.each.values().any(test)
    }

    pub fn through(&mut self, handle: HandleId) -> impl Iterator<Item = &mut Lease> {
        self.each.values_mut().filter(move |lease| lease.handle == handle)
    }
}
