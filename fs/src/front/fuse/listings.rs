//! Open directories. A listing leaves out the names that were added after it began, so it ends.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileType, INodeNo, ReplyDirectory};

use super::describe::kind;
use crate::store::{HandleId, Ino};
use crate::{Fault, Outcome, Store};

/// `.` and `..` come first.
const DOTS: u64 = 2;
/// A store's handles are below this.
const FIRST_HANDLE: HandleId = 1 << 63;

#[derive(Default)]
pub struct Listings {
    /// The position at which each ends.
    ends: HashMap<HandleId, u64>,
    opened: u64,
}

impl Listings {
    pub fn open(&mut self, store: &dyn Store, directory: Ino) -> Outcome<HandleId> {
        let handle = FIRST_HANDLE + self.opened;
        self.ends.insert(handle, store.next_position(directory)?);
        self.opened += 1;
        Ok(handle)
    }

    pub fn release(&mut self, handle: HandleId) {
        self.ends.remove(&handle);
    }

    /// Adds as many entries as fit. Each carries the offset of the next, and offset 0 starts again.
    pub fn fill(
        &mut self,
        store: &dyn Store,
        (directory, handle): (Ino, HandleId),
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Outcome<()> {
        let end = self.ends.get_mut(&handle).ok_or(Fault::BADF)?;
        if offset == 0 {
            *end = store.next_position(directory)?;
        }
        for (next, name, ino) in [(1, ".", directory), (DOTS, "..", store.parent(directory)?)] {
            if next > offset && reply.add(INodeNo(ino), next, FileType::Directory, name) {
                return Ok(());
            }
        }
        store.list(directory, offset.saturating_sub(DOTS)..*end, &mut |entry| {
            let (next, name) = (entry.position + DOTS + 1, OsStr::from_bytes(entry.name));
            !reply.add(INodeNo(entry.ino), next, kind(entry.mode), name)
        })
    }
}
